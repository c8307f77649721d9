"""Known answers: a catalogue with an exact posterior, and GW170817."""

import json
import tomllib

import pytest

from fastsiren import Analysis, InputError


@pytest.mark.parametrize("name", ["naive", "mitigated"])
def test_o4_200_on_both_engines(reference, name):
    case = reference / "cases" / "o4-200"
    expected = json.loads((case / "expected.json").read_text())[name]
    settings = tomllib.loads((case / f"{name}.toml").read_text())
    tables, samples = (
        Analysis.from_dict(settings | {"likelihood": {"engine": engine}}, case).run(diagnose=False)
        for engine in ("tables", "samples")
    )
    assert (tables.engine, samples.engine) == ("tables", "samples")
    for parameter, exact in expected.items():
        sigma = (exact["upper"] - exact["lower"]) / 2
        for result in (tables, samples):
            ours = result.interval(parameter)
            shift, width = ours["median"] - exact["median"], (ours["upper"] - ours["lower"]) / 2
            print(
                f"{name} {result.engine} {parameter}: {shift / sigma:+.2f} σ, × {width / sigma:.3f}"
            )
            assert result.converged
            assert abs(shift) < 0.3 * sigma
            assert width == pytest.approx(sigma, rel=0.1)
        medians = [result.interval(parameter)["median"] for result in (tables, samples)]
        assert medians[0] == pytest.approx(medians[1], abs=0.2 * sigma)


def one_event(folder, samples, label="", reach="ignore", engine="tables"):
    (folder / "events.csv").write_text(
        "name,samples,label,counterpart,redshift,redshift_error\n"
        f"GW170817,{samples},{label},found,0.0100636,0.0005537\n"
    )
    settings = {
        "catalogue": {"events": "events.csv", "distance_prior": "euclidean"},
        "selection": {"model": "euclidean"},
        "counterparts": {"reach": reach},
        "likelihood": {"engine": engine},
        # The upper quantile lies in a long tail, so the default chain would be off by 0.8.
        "sampler": {"steps": 2500},
    }
    return Analysis.from_dict(settings, folder)


@pytest.mark.parametrize("engine", ["tables", "samples"])
def test_gw170817(reference, tmp_path, engine):
    samples = reference / "data" / "posteriors" / "GW170817_GWTC-1.hdf5"
    result = one_event(tmp_path, samples, "IMRPhenomPv2NRT_lowSpin_posterior", engine=engine).run()
    print(result.interval("H0"))
    published = {"lower": 67.3, "median": 79.0, "upper": 103.1}
    assert result.interval("H0") == pytest.approx(published, abs=1.5)
    assert not any("euclidean" in warning for warning in result.warnings)


def test_three_layouts_of_gw170817_agree(reference, tmp_path):
    names = ("bilby282_result.json", "bilby282_result.hdf5", "pesummary181.h5")
    points = [[55.0], [70.0], [90.0], [130.0]]
    first, *others = (
        one_event(tmp_path, reference / "data/posteriors" / f"GW170817_{name}").log_likelihood(
            points
        )
        for name in names
    )
    assert first[1] > max(first[0], first[2]) > first[3]
    for other in others:
        assert other == pytest.approx(first, abs=1e-3)


def test_a_fixed_inclination_is_refused_where_it_matters(reference, tmp_path):
    samples = reference / "data" / "posteriors" / "bilby_example_result.json"
    with pytest.raises(InputError, match=r"GW170817.*inclination.*isotropic"):
        one_event(tmp_path, samples, reach="cos2").check()
    assert one_event(tmp_path, samples, reach="isotropic").check()
