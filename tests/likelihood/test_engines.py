"""Limits that must agree, and results that must not depend on how the work is split."""

import dataclasses
import itertools

import numpy as np
import pytest
from likelihood import plain
from scipy.special import logsumexp

import fastsiren
from fastsiren import Analysis
from fastsiren.catalogue.event import Search

pytestmark = pytest.mark.parametrize("engine", ["tables", "samples"])
POINTS = np.array([70.0, 110.0, 100.0]) * np.exp(
    0.03 * np.random.default_rng(0).normal(size=(40, 3))
)


@pytest.fixture(scope="module")
def events():
    scenario = fastsiren.Scenario(
        events=150,
        counterparts={"beta1": 110, "beta2": 100},
        hostless_fraction=0.1,
        unobserved_fraction=0.1,
        pe={"samples": 1500},
    )
    return fastsiren.simulate_events(scenario)


def analysis(events, engine, **sections):
    config = {"selection": {"network": "O4"}, "likelihood": {"engine": engine}, **sections}
    return Analysis.from_events(events, config)


def searched_by(events, choose):
    return [
        dataclasses.replace(event, searches=choose(number)) if event.searches else event
        for number, event in enumerate(events)
    ]


def same(one, other, atol=0.0):
    assert np.isfinite(one).sum() > len(one) / 2
    np.testing.assert_allclose(one, other, rtol=0, atol=atol)


MODELS = {
    "step": ({}, []),
    "sigmoid": ({"counterparts": {"edge": "sigmoid"}}, [0.05]),
    "cosmology": ({"priors": {"Om0": "free", "Xi0": "free"}}, [0.3, 1.1]),
}


@pytest.mark.parametrize("model", MODELS)
def test_no_split_of_the_work_changes_a_bit(events, engine, model, monkeypatch):
    sections, extra = MODELS[model]
    extra = np.array(extra) * np.random.default_rng(1).uniform(0.5, 1.5, (len(POINTS), len(extra)))
    order = [POINTS[:, :1], extra, POINTS[:, 1:]] if model == "cosmology" else [POINTS, extra]
    points = np.hstack(order)
    monkeypatch.setattr("fastsiren.likelihood.shard.thread_count", lambda: 1)
    alone = analysis(events, engine, **sections)
    expected = alone.log_likelihood(points)
    same(np.concatenate([alone.log_likelihood(point[None]) for point in points]), expected)
    same(alone.log_likelihood(points[::-1])[::-1], expected)

    monkeypatch.setattr("fastsiren.likelihood.shard._LEAST_THREAD_SECONDS", 1e-12)
    monkeypatch.setattr("fastsiren.likelihood.shard.thread_count", lambda: 3)
    threaded = analysis(events[::-1], engine, **sections)
    same(threaded.log_likelihood(points), expected)
    assert len(threaded._build().likelihood._terms._engines) == 3


def test_a_very_sharp_sigmoid_is_the_step(events, engine):
    sharp = analysis(events, engine, counterparts={"edge": "sigmoid"}, priors={"edge_width": 1e-6})
    # Tables trim the blur of a step more than that of a sigmoid.
    same(sharp.log_likelihood(POINTS), analysis(events, engine).log_likelihood(POINTS), atol=0.05)


@pytest.mark.parametrize("shared", [True, False])
def test_two_tied_searches_are_one(events, engine, shared):
    a, b = Search("a"), Search("b")
    two = searched_by(events, lambda number: (a, b) if shared else ((a,), (b,))[number % 2])
    tied = analysis(two, engine, searches={"a": {}, "b": {"same_as": "a"}})
    assert tied.parameter_names == ["H0", "beta1", "beta2"]
    # With two looks an event leaves the samples engine's kernel for steps.
    atol = 0.05 if shared and engine == "samples" else 0.0
    same(tied.log_likelihood(POINTS), analysis(events, engine).log_likelihood(POINTS), atol)


def test_a_footprint_over_the_whole_sky_is_no_footprint(events, engine):
    def covered(event):
        samples = event.load()
        everywhere = {"": np.ones(len(samples.cos_iota), bool)}
        return dataclasses.replace(
            event, load=lambda: dataclasses.replace(samples, covered=everywhere)
        )

    full = analysis([covered(event) for event in events], engine).log_likelihood(POINTS)
    same(full, analysis(events, engine).log_likelihood(POINTS), 0.05 * (engine == "samples"))


def test_no_coverage_is_unobserved(events, engine):
    def changed(**changes):
        missed = [dataclasses.replace(e, **changes) for e in events if e.counterpart == "missed"]
        rest = [event for event in events if event.counterpart != "missed"]
        return analysis(rest + missed, engine).log_likelihood(POINTS)

    same(changed(searches=(Search("", 0.0),)), changed(searches=(), counterpart="unobserved"))


def test_no_mass_dependence_is_cos_squared(engine):
    events = plain.make_catalogue(np.random.default_rng(0), size=4000)
    # At a step, rounding could move a whole sample across the edge.
    shared = {"population": {"masses": "gaussian"}, "priors": {"edge_width": 0.02}}
    flat = shared | {"priors": shared["priors"] | {"mass_slope1": 0, "mass_slope2": 0}}
    by_mass = analysis(events, engine, counterparts={"reach": "mass", "edge": "sigmoid"}, **flat)
    assert by_mass._problem.engine == "samples"
    assert any("samples engine" in note for note in by_mass._problem.notes) == (engine == "tables")
    cos_squared = analysis(events, "samples", counterparts={"edge": "sigmoid"}, **shared)
    same(by_mass.log_likelihood(POINTS), cos_squared.log_likelihood(POINTS), atol=1e-4)


def posterior_of_h0(analysis):
    """Its mean and standard deviation, by quadrature."""
    axes = np.linspace(62, 78, 21), np.linspace(70, 150, 17), np.linspace(80, 125, 17)
    grid = analysis.log_likelihood(list(itertools.product(*axes))).reshape(21, -1)
    weight = np.exp(logsumexp(grid - grid.max(), axis=1))
    mean = np.average(axes[0], weights=weight)
    return mean, np.sqrt(np.average((axes[0] - mean) ** 2, weights=weight))


def test_engines_and_kernels_agree_on_h0(events, engine):
    def without_snr(event):
        samples = dataclasses.replace(event.load(), optimal_snr=None, matched_filter_snr=None)
        return dataclasses.replace(event, load=lambda: samples)

    mean, sigma = posterior_of_h0(analysis(events, "tables"))
    others = {0.3: analysis([without_snr(event) for event in events], engine)}
    others |= {0.2: analysis(events, engine)} if engine == "samples" else {}
    for allowed, other in others.items():
        other_mean, other_sigma = posterior_of_h0(other)
        assert abs(other_mean - mean) < allowed * sigma
        assert other_sigma == pytest.approx(sigma, rel=0.1)
