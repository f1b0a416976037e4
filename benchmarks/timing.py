"""Timing that a busy machine disturbs little."""

import time


def best_time(job, repeats=5, budget=10.0):
    """The least of several timings in seconds; fewer are taken once `budget` seconds are spent."""
    times = []
    while len(times) < repeats and sum(times) < budget:
        start = time.perf_counter()
        job()
        times.append(time.perf_counter() - start)
    return min(times)
