"""Time one likelihood point beside tuned NumPy, gwpopulation and JAX, on the same single core.

Needs the "benchmark" extra. The exit status is 1 if the contenders compute different likelihoods
or a ratio misses its target.
"""

import argparse
import functools
import importlib
import sys
from importlib import metadata

from speed import stopwatch

# Before NumPy and JAX size their thread pools.
stopwatch.use_cores(1)

from speed import limits, workload  # noqa: E402
from speed.agreement import check_agreement  # noqa: E402
from speed.sampling import report_sampling  # noqa: E402

PEERS = {"NumPy": "peer_numpy", "gwpopulation": "peer_gwpopulation", "JAX": "peer_jax"}
ENGINES = ("samples", "tables")
STEP = "cos2, step"
# By (events, samples an event): how many times faster than each peer an engine must be.
TARGETS = {
    (200, 5000): {
        "samples": {"NumPy": 12, "gwpopulation": 15, "JAX": 5},
        "tables": {"NumPy": 200, "gwpopulation": 300, "JAX": 100},
    },
    (2000, 5000): {"tables": {"gwpopulation": 1000}},
}
LARGEST_SPLINE_COST = 20


def parse_arguments():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--events", type=int, default=200)
    parser.add_argument("--samples", type=int, default=5000, help="an event")
    parser.add_argument("--seed", type=int, default=1, help="of the catalogue")
    parser.add_argument("--rounds", type=int, default=7, help="the best of which counts")
    parser.add_argument(
        "--clock",
        choices=stopwatch.CLOCKS,
        default="wall",
        help="cpu serves on a busy machine, but cannot time two threads",
    )
    parser.add_argument("--no-peers", action="store_true", help="time the engines alone")
    parser.add_argument("--sampling", action="store_true", help="also time whole runs")
    arguments = parser.parse_args()
    if arguments.sampling and arguments.no_peers:
        parser.error("--sampling needs the peers")
    return arguments


class Race:
    """The contenders, each with its points and the seconds that its first call took."""

    def __init__(self, events, clock):
        self.events, self.clock = events, clock
        self.functions, self.turns, self.set_up = {}, {}, {}
        self.points = workload.batches(list(workload.TRUTH), len(events))

    def enter_engine(self, name, engine, model):
        # A few events first, so that compiling and importing do not count as building.
        for events in (self.events[:20], self.events):
            analysis = workload.analysis(events, engine, model)
            points = workload.batches(analysis.parameter_names, len(self.events))
            self._enter(name, analysis.log_likelihood, points)

    def enter_peer(self, name, problem):
        """Try every form of the peer, and keep the fastest."""
        module = importlib.import_module(f"speed.{PEERS[name]}")
        loading, forms = stopwatch.seconds_for(lambda: module.forms(problem), self.clock)
        trials = Race(self.events, self.clock)
        for form, function in forms.items():
            trials._enter(form, function, self.points)
        times = stopwatch.best_times(trials.turns, rounds=2)
        best = min(times, key=times.get)
        for form, seconds in times.items():
            print(f"  {name:14}{form:32}{1e3 * seconds:8.3f} ms{'  fastest' * (form == best)}")
        self.functions[name], self.turns[name] = forms[best], trials.turns[best]
        self.set_up[name] = loading + trials.set_up[best]

    def _enter(self, name, function, points):
        self.set_up[name], _ = stopwatch.seconds_for(lambda: function(points[0]), self.clock)
        self.functions[name] = function
        self.turns[name] = functools.partial(
            stopwatch.seconds_a_point, function, points, self.clock
        )


def judged(met, target):
    return f"({target}: {'met' if met else 'MISSED'})"


def report_times(race, times):
    print(f"\n{'':28}{'ms a point':>12}{'set-up, s':>12}")
    for name, seconds in times.items():
        label = name if name in PEERS else f"{name[0]}: {name[1]}"
        print(f"  {label:26}{1e3 * seconds:12.5f}{race.set_up[name]:12.2f}")
    cost = times["tables", "spline, sigmoid"] / times["tables", STEP]
    met = cost <= LARGEST_SPLINE_COST
    verdict = judged(met, f"at most {LARGEST_SPLINE_COST}")
    print(f"On tables, the spline with a sigmoid costs {cost:.1f} times the step {verdict}")
    return met


def report_ratios(times, targets):
    print("\nTimes faster, with cos2 and a step")
    all_met = True
    for engine in ENGINES:
        for peer in PEERS:
            ratio, target = times[peer] / times[engine, STEP], targets.get(engine, {}).get(peer)
            verdict = judged(ratio >= target, f"at least {target}") if target else ""
            print(f"  {engine:8} than {peer:14}{ratio:8.1f}  {verdict}")
            all_met &= not target or ratio >= target
    return all_met


def report_limit(problem, seconds, clock):
    """A found sample needs an exponential at each point; every sample is read once a call."""
    exponentials, bandwidth = limits.exponentials_a_second(clock), limits.bytes_a_second(clock)
    events, samples = problem.distance.shape
    columns = 5 * problem.found + 3 * (events - problem.found)
    floors = {
        "an exponential for every sample": events * samples / exponentials,
        "one for each found event's sample": problem.found * samples / exponentials,
        "reading the columns once a call": (
            4 * columns * samples / bandwidth / workload.POINTS_A_CALL
        ),
    }
    print(f"\nThis core: {exponentials:.2g} exponentials and {bandwidth / 1e9:.0f} GB a second")
    for name, floor in floors.items():
        print(f"  {name:36}{1e3 * floor:9.5f} ms; samples takes {seconds / floor:.2f} times that")


def report_two_threads(race, rounds):
    stopwatch.use_cores(2)
    for engine in ENGINES:
        race.enter_engine((engine, 2), engine, STEP)
    names = [(engine, kind) for engine in ENGINES for kind in (STEP, 2)]
    times = stopwatch.best_times({name: race.turns[name] for name in names}, rounds)
    print("\nAllowed two threads")
    for engine in ENGINES:
        one, two = times[engine, STEP], times[engine, 2]
        print(f"  {engine:8}{1e3 * two:10.5f} ms a point, {one / two:.2f} times as fast as one")


def main():
    arguments = parse_arguments()
    clock, peers = stopwatch.CLOCKS[arguments.clock], [] if arguments.no_peers else list(PEERS)
    events = workload.simulate_events(arguments.events, arguments.samples, arguments.seed)
    problem, race = workload.peers_problem(events), Race(events, clock)
    packages = ["numba", "numpy", *(["jax", "gwpopulation"] if peers else [])]
    print(
        f"{arguments.events} events ({problem.found} found) × {arguments.samples} samples, "
        f"{workload.POINTS_A_CALL} points a call, best of {arguments.rounds}, "
        f"{arguments.clock} time\nOne core of: {stopwatch.processor()}; "
        + ", ".join(f"{name} {metadata.version(name)}" for name in packages)
    )
    for peer in peers:
        race.enter_peer(peer, problem)
    for engine in ENGINES:
        for model in workload.MODELS:
            race.enter_engine((engine, model), engine, model)

    ours = {engine: race.functions[engine, STEP] for engine in ENGINES}
    theirs = {peer: race.functions[peer] for peer in peers}
    passed = check_agreement(problem, race.points[0], ours, theirs)
    times = stopwatch.best_times(race.turns, arguments.rounds)
    passed &= report_times(race, times)
    if peers:
        passed &= report_ratios(times, TARGETS.get((arguments.events, arguments.samples), {}))
    report_limit(problem, times["samples", STEP], clock)
    if arguments.sampling:
        peer = "gwpopulation"
        report_sampling(events, peer, theirs[peer], race.set_up[peer], clock)
    if arguments.clock == "wall" and len(stopwatch.CORES) > 1:
        report_two_threads(race, arguments.rounds)
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
