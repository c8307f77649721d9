"""Effective samples of H0 a second, from samples in memory to a converged chain."""

import emcee
import numpy as np

from . import workload
from .stopwatch import seconds_for

_PEER_SECONDS = 10.0


def report_sampling(events, peer_name, peer, peer_set_up, clock):
    """The peer would take minutes to hours, so its run is timed in part and scaled.

    It is credited with our moves: as few steps as we take, for as many effective samples.
    """
    print("\nEffective samples of H0 a second, with set-up and burn-in")
    runs = {}
    for engine in ("tables", "samples"):
        runs[engine] = seconds_for(lambda engine=engine: _run(events, engine), clock)
        seconds, chain = runs[engine]
        state = "" if chain.converged else ", NOT CONVERGED"
        print(f"  {engine:14}{_rate(chain, seconds)}{state}")

    our_seconds, chain = runs["tables"]
    steps = chain.burn_in + len(chain.paths)
    timed, step_seconds = _time_steps(peer, chain.paths[-1], clock)
    seconds = peer_set_up + steps * step_seconds
    print(f"  {peer_name:14}{_rate(chain, seconds)}, scaled from {timed} emcee steps to {steps}")
    print(f"  tables is {seconds / our_seconds:.0f} times as fast")


def _run(events, engine):
    return workload.analysis(events, engine).run(diagnose=False).chain


def _rate(chain, seconds):
    effective = chain.effective_samples[chain.names.index("H0")]
    return f"{effective / seconds:8.1f} ({effective:.0f} in {seconds:.1f} s)"


def _time_steps(log_likelihood, walkers, clock):
    sampler = emcee.EnsembleSampler(*walkers.shape, log_likelihood, vectorize=True)
    # Giving ln L spares the peer a compilation for the whole ensemble at once.
    state = emcee.State(walkers, log_prob=np.full(len(walkers), np.finfo(float).min))
    start = clock()
    for _ in sampler.sample(state, iterations=1000):
        if clock() - start > _PEER_SECONDS:
            break
    return sampler.iteration, (clock() - start) / sampler.iteration
