"""Both engines against brute force, event by event, for every part of the model."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from likelihood import plain
from scipy.interpolate import CubicSpline

from fastsiren import Analysis
from fastsiren.catalogue.event import Search
from fastsiren.simulation.selection import detection_probability

TRUTH = {"H0": 70.0, "beta1": 110.0, "beta2": 100.0}


def event_logs(events, engine, values, **sections):
    config = {"selection": {"network": "O4"}, "likelihood": {"engine": engine}, **sections}
    analysis = Analysis.from_events(events, config)
    analysis._problem.selection = None  # So that the event terms stand alone.
    point = np.array([[values[name] for name in analysis.parameter_names]])
    return analysis._build().likelihood.event_logs(point)[:, 0]


def compare(events, values, sections=None, engines=("tables", "samples"), **options):
    """Samples err by their finite draws. Tables err by their bins, the more so the further the
    edge cuts into an event's tail; ``test_engines`` shows that this does not move H0."""
    exact = np.array([plain.event_log(event, values, **options) for event in events])
    uncut = np.array([plain.event_log(e, values, **options | {"reach": None}) for e in events])
    assert np.isfinite(exact).all()
    allowed = {"samples": 0.02, "tables": 0.01 + 0.04 * (uncut - exact)}
    for engine in engines:
        error = event_logs(events, engine, values, **(sections or {})) - exact
        assert (np.abs(error) < allowed[engine]).all(), (engine, error)


@pytest.fixture(autouse=True)
def _many_draws(monkeypatch):
    monkeypatch.setattr("fastsiren.likelihood.pairing._LEAST_PAIRS", 40_000)


@settings(max_examples=8)
@given(
    seed=st.integers(0, 2**32),
    h0=st.floats(62, 78),
    beta1=st.floats(90, 130),
    beta2=st.floats(95, 115),
    scale=st.floats(0.7, 5),
    snr=st.floats(9, 20),
    alpha=st.sampled_from([0.0, 2.0]),
    width=st.just(0.0) | st.floats(0.01, 0.3),
)
def test_cos_squared_law(seed, h0, beta1, beta2, scale, snr, alpha, width):
    events = plain.make_catalogue(np.random.default_rng(seed), scale=scale, snr=snr, alpha=alpha)
    values = {"H0": h0, "beta1": beta1 * scale, "beta2": beta2 * scale, "edge_width": width}
    compare(events, values, {"counterparts": {"edge": "sigmoid" if width else "step"}})


@pytest.mark.parametrize("points", [3, 40], ids=["one batch", "two"])
@pytest.mark.parametrize("engine", ["tables", "samples"])
def test_every_event_is_divided_by_the_detected_fraction(engine, points):
    events = plain.make_catalogue(np.random.default_rng(12))
    chosen = [TRUTH | {"H0": h0} for h0 in (60.0, 70.0, 80.0)]
    detected = detection_probability("O5")
    fractions = []
    for values in chosen:
        distance, _, density = plain.universe(plain.DEFAULTS | values)
        fractions.append(np.trapezoid(density * detected(distance, 1.4, 1.4), plain.REDSHIFTS))
    terms = [event_logs(events, engine, values).sum() for values in chosen]
    expected = np.diff(terms - len(events) * np.log(fractions))

    config = {"selection": {"network": "O5"}, "likelihood": {"engine": engine}}
    batch = np.resize([list(values.values()) for values in chosen], (points, 3))
    whole = Analysis.from_events(events, config).log_likelihood(batch)
    # One event's share of the change in ln ξ is 0.04.
    assert np.diff(whole[:3]) == pytest.approx(expected, abs=1e-3)


def test_reach_that_is_greater_edge_on():
    events = plain.make_catalogue(np.random.default_rng(1))
    compare(events, {"H0": 70.0, "beta1": -50.0, "beta2": 200.0})


def test_isotropic_reach():
    events = plain.make_catalogue(np.random.default_rng(2))
    compare(events, {"H0": 72.0, "beta2": 163.0}, {"counterparts": {"reach": "isotropic"}})


def test_ignoring_the_selection():
    events = plain.make_catalogue(np.random.default_rng(3))[:3]
    compare(events, {"H0": 66.0}, {"counterparts": {"reach": "ignore"}}, reach=None)


@pytest.mark.parametrize("edge", ["step", "sigmoid"])
def test_spline_that_rises_and_falls(edge):
    knots = [120.0, 90.0, 150.0, 200.0, 170.0, 190.0]
    curve = CubicSpline(np.linspace(0, 1, 6), np.log(knots), bc_type="natural")
    values = {"H0": 70.0, "edge_width": 0.05 * (edge == "sigmoid")}
    values |= {f"knot{number + 1}": knot for number, knot in enumerate(knots)}
    events = plain.make_catalogue(np.random.default_rng(4))
    sections = {"counterparts": {"reach": "spline", "edge": edge}}
    compare(events, values, sections, reach=lambda _, cos_iota: np.exp(curve(cos_iota)))


def test_own_function():
    def linear(cos_iota, rise, base):
        return base + rise * cos_iota

    sections = {
        "counterparts": {"reach": "custom", "function": linear},
        "priors": {"rise": [0, 300], "base": 80},
    }
    events = plain.make_catalogue(np.random.default_rng(5))
    compare(events, {"H0": 70.0, "rise": 120.0}, sections, reach=lambda _, c: 80 + 120 * c)


def test_known_curve(tmp_path):
    (tmp_path / "reach.csv").write_text("cos_iota,reach_mpc\n0,80\n0.5,140\n1,200\n")
    sections = {"counterparts": {"reach": "known", "curve": str(tmp_path / "reach.csv")}}
    events = plain.make_catalogue(np.random.default_rng(5))
    compare(events, {"H0": 70.0}, sections, reach=lambda _, c: 80 + 120 * c)


@pytest.mark.parametrize(
    "search",
    [Search("", 0.4), Search("", 1.0, 21.37), Search("", 0.7, 20.8)],
    ids=["fraction", "depth", "both"],
)
def test_coverage_and_depth(search):
    events = plain.make_catalogue(np.random.default_rng(6), [search])
    compare(events, TRUTH, {"counterparts": {"reference_magnitude": 21.0}})


@pytest.mark.parametrize("footprints", [(), ("a",), ("a", "b")])
@pytest.mark.parametrize("edge", ["step", "sigmoid"])
def test_two_searches_whose_reaches_cross(footprints, edge):
    searches = [Search("a", 1.0, 21.1), Search("b", 1.0 if "b" in footprints else 0.6)]
    events = plain.make_catalogue(np.random.default_rng(7), searches, footprints=footprints)
    values = {"H0": 70.0, "beta1_a": 110.0, "beta2_a": 100.0, "beta1_b": 10.0, "beta2_b": 160.0}
    values |= {"edge_width_a": 0.1, "edge_width_b": 0.04} if edge == "sigmoid" else {}
    compare(events, values, {"counterparts": {"reference_magnitude": 21.0, "edge": edge}})


@pytest.mark.parametrize("free", [True, False])
def test_cosmology(free):
    shape = {"Om0": 0.5, "w0": -0.7, "wa": 0.4, "Xi0": 1.6, "Xi_n": 2.5, "rate_slope": 3.0}
    priors = dict.fromkeys(shape, "free") if free else shape
    events = plain.make_catalogue(np.random.default_rng(8), scale=4)
    values = {"H0": 75.0, "beta1": 400.0, "beta2": 380.0} | shape
    compare(events, values, {"priors": priors})


@pytest.mark.parametrize("error", [1e-4, 1e-3, 3e-3])
def test_sharp_and_vague_redshifts(error):
    events = plain.make_catalogue(np.random.default_rng(9), error=error, size=4000)[:3]
    compare(events, TRUTH)


def test_source_frame_masses():
    events = plain.make_catalogue(np.random.default_rng(10), scale=3)
    values = {"H0": 66.0, "beta1": 330.0, "beta2": 300.0}
    compare(events, values, {"population": {"masses": "gaussian"}}, masses=True)


@pytest.mark.parametrize("edge", ["step", "sigmoid"])
def test_reach_that_depends_on_mass(edge):
    events = plain.make_catalogue(np.random.default_rng(11), scale=2)
    values = {"H0": 70.0, "beta1": 220.0, "beta2": 200.0, "edge_width": 0.1 * (edge == "sigmoid")}
    values |= {"mass_slope1": 1.5, "mass_slope2": -0.5, "mass_cut": 1.44}
    sections = {
        "population": {"masses": "gaussian"},
        "counterparts": {"reach": "mass", "edge": edge},
        "priors": {"mass_cut": "free"},
    }
    compare(events, values, sections, ["samples"], masses=True)
