"""Small models in each format, all of one kilonova whose reach has a closed form."""

import itertools
from types import SimpleNamespace

import numpy as np
import pytest

BANDS = {"g_LSST": 4790, "r_LSST": 6210, "i_LSST": 7550, "z_LSST": 8670, "J_2MASS": 12360}
DAYS = np.arange(0.25, 3, 0.5)


def magnitude(wavelength, days, cos_iota):
    """Absolute AB, for f_ν ∝ λ (4 - t) (1 + |cos ι|)."""
    return -15 - 2.5 * np.log10(wavelength / 6000 * (4 - days) * (1 + np.abs(cos_iota)))


def f_lambda(wavelength, days, cos_iota):
    return 10 ** (-0.4 * (magnitude(wavelength, days, cos_iota) + 48.6)) * 2.998e18 / wavelength**2


def row(*values):
    return " ".join(f"{value:.5e}" for value in np.hstack(values)) + "\n"


def possis(bins):
    wavelengths = np.geomspace(2000, 16000, bins)
    return f"3\n{bins}\n{len(DAYS)} 0.0 3.0\n" + "".join(
        row(each, f_lambda(each, DAYS, cosine)) for cosine in (0, 0.5, 1) for each in wavelengths
    )


def lanl_spectra(bins):
    edges, cosines = np.geomspace(2000, 16000, bins + 1), np.array([0.75, 0.25, -0.25, -0.75])
    text = "# Columns:\n"
    for index, days in enumerate(DAYS):
        text += f"# it= {index:5}  time[d]= {days:6.3f}\n"
        for low, high in itertools.pairwise(edges):
            text += row(low / 1e8, high / 1e8, f_lambda((low + high) / 2, days, cosines) / 4)
        text += "\n\n"
    return text


def lanl_magnitudes(_bins):
    cosines = np.array([0.75, 0.25, -0.25, -0.75])
    text = (
        "# 3-6:bolometric luminosity\n0 0.25 1e40 1e40 1e40 1e40\n\n# 1:iteration 2:time bin[s]\n"
    )
    for name, pivot in BANDS.items():
        text += f"# {name[0]}-band (filter: {name}.dat)\n"
        text += "".join(row(i, t, magnitude(pivot, t, cosines)) for i, t in enumerate(DAYS)) + "\n"
    return text


@pytest.fixture(params=[possis, lanl_spectra, lanl_magnitudes], ids=lambda write: write.__name__)
def model(request, tmp_path):
    """The file, a coarse form of its text, and the magnitude that it describes."""
    path = tmp_path / "model.dat"
    path.write_text(request.param(150))
    return SimpleNamespace(path=path, coarse=request.param(6), magnitude=magnitude)


@pytest.fixture
def top_hat(tmp_path):
    def write(blue=6000, red=7000):
        path = tmp_path / "filter.dat"
        path.write_text(f"wavelength[AA] transmission\n{blue} 1\n{red} 1\n")
        return path

    return write
