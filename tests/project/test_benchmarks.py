"""The speed benchmark's check that its contenders compute one likelihood. Nothing is timed."""

import importlib

import numpy as np
import pytest


@pytest.fixture(scope="module")
def agrees(root):
    """Judges our likelihood and NumPy's after a term in H0 has been added to either."""
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(root / "benchmarks")
        workload, agreement, peer_numpy = (
            importlib.import_module(f"speed.{name}")
            for name in ("workload", "agreement", "peer_numpy")
        )
    events = workload.simulate_events(200, 5000, seed=1)
    problem = workload.peers_problem(events)
    ours = workload.analysis(events, "tables").log_likelihood
    peer = next(iter(peer_numpy.forms(problem).values()))
    points = workload.batches(list(workload.TRUTH), len(events))[0][:12]

    def tilted(function, power):
        return lambda points: function(points) + power * np.log(points[:, 0])

    return lambda our_power=0, peer_power=0: agreement.check_agreement(
        problem, points, {"ours": tilted(ours, our_power)}, {"peer": tilted(peer, peer_power)}
    )


def test_the_textbook_sum_in_numpy_is_our_likelihood(agrees):
    assert agrees()


def test_one_lost_power_of_h0_an_event_is_noticed(agrees):
    assert not agrees(our_power=200)
    assert not agrees(peer_power=200)
