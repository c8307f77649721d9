"""The parts of the likelihood benchmarks: the workload, the peers and the stopwatch."""
