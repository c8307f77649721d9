"""Each warning appears when it should, names its cause, and is otherwise silent."""

import dataclasses

import numpy as np
import pytest

import fastsiren
from fastsiren import Analysis
from fastsiren.files.injections import write_injections
from fastsiren.model.detections import Injections
from fastsiren.simulation.selection import detection_probability

REACH = {"beta1": 110, "beta2": 100}


def simulate(events=120, samples=1500, **changes):
    settings = {"counterparts": REACH, "pe": {"samples": samples}} | changes
    return fastsiren.simulate_events(fastsiren.Scenario(events=events, **settings))


def run(events, **sections):
    return Analysis.from_events(events, {"selection": {"network": "O4"}} | sections).run()


def warned(result, *words):
    return any(all(word in warning for word in words) for warning in result.warnings)


@pytest.fixture(scope="module")
def events():
    return simulate()


@pytest.fixture(scope="module")
def sound(events):
    return run(events)


def test_a_sound_run_has_no_warning(sound):
    assert sound.warnings == []
    assert sound.uncorrected["median"] < sound.interval("H0")["median"]
    counts = sound.tables["fit"]
    by_distance = counts["axis"] == "distance"
    found = np.sum(sound.tables["events"]["counterpart"] == "found")
    assert counts["found"][by_distance].sum() == pytest.approx(found)
    assert counts["missed"][by_distance].sum() == pytest.approx(120 - found)


def test_the_listed_shift_is_what_leaving_an_event_out_does(events):
    sections = {"counterparts": {"reach": "ignore"}, "sampler": {"steps": 1500}}
    whole = run(events, **sections)
    table = whole.tables["events"]
    row = np.argmax(np.abs(table["h0_shift"]))
    without = run([event for event in events if event.name != table["name"][row]], **sections)
    shift = without.draws("H0").mean() - whole.draws("H0").mean()
    assert shift == pytest.approx(table["h0_shift"][row], rel=0.15)


def test_too_few_samples(events):
    def thinned(event):
        samples = event.load().take(np.arange(8))
        return dataclasses.replace(event, load=lambda: samples)

    result = run([thinned(events[0]), *events[1:]], counterparts={"edge": "sigmoid"})
    assert warned(result, "effective samples", events[0].name, "more samples")
    result = run([thinned(event) for event in events], counterparts={"reach": "ignore"})
    assert warned(result, "Monte Carlo error", "samples")


def test_the_euclidean_law_warns_of_the_shift_that_it_makes(events):
    sections = {"sampler": {"steps": 1500}}
    exact = run(events, **sections).draws("H0")
    result = run(events, selection={"model": "euclidean"}, **sections)
    assert warned(result, "too far", "injections")
    shift = (result.draws("H0").mean() - exact.mean()) / exact.std()
    assert result.diagnostics["euclidean_shift_sigma"] == pytest.approx(shift, rel=0.25)


def test_prior_edges(events, sound):
    result = run(events, priors={"H0": [20, sound.interval("H0")["upper"]]})
    assert warned(result, "H0", "upper edge", "[priors]")
    assert not warned(result, "beta")


@pytest.mark.parametrize(("count", "farthest"), [(40_000, 900.0), (40_000, 200.0), (12, 900.0)])
def test_injections(events, tmp_path, count, farthest):
    rng = np.random.default_rng(0)
    distance = rng.uniform(1, farthest, count)
    distance = distance[rng.random(count) < detection_probability("O4", 12)(distance, 1.4, 1.4)]
    injections = Injections(distance, np.full(len(distance), 1 / farthest), count)
    write_injections(tmp_path / "injections.h5", injections, "plain")
    result = run(events, selection={"injections": tmp_path / "injections.h5"})
    assert warned(result, "injections span") == (farthest < 900 or count < 100)
    assert (result.diagnostics["injections_log_likelihood_error"] > 0.01) == (count < 100)


def test_the_check_of_fit_flags_a_wrong_reach():
    events = simulate(events=300, samples=600)
    assert warned(run(events, counterparts={"reach": "isotropic"}), "does not describe", "spline")


def test_partial_coverage_does_not_upset_the_counts():
    result = run(simulate(events=300, samples=600, counterparts=REACH | {"covered_fraction": 0.5}))
    counts = result.tables["fit"]
    by_distance = counts["axis"] == "distance"
    spread = np.linalg.norm(counts["expected_sigma"][by_distance])
    assert abs(np.sum((counts["found"] - counts["expected_found"])[by_distance])) < 3 * spread
    assert not warned(result, "does not describe")
