"""Timing that a busy machine disturbs little, in this process and of whole ones."""

import os
import subprocess
import sys
import timeit
from typing import NamedTuple

# A process starts with its parent's peak memory, so a small one stands in between.
_WATCHER = """
import os, subprocess, sys, time
start = time.perf_counter()
_, status, usage = os.wait4(subprocess.Popen(sys.argv[1:], stdout=subprocess.DEVNULL).pid, 0)
print(time.perf_counter() - start, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024))
sys.exit(bool(status))
"""


class Cost(NamedTuple):
    seconds: float
    peak_bytes: float


def best_times(*jobs, repeats=15, budget=10.0):
    """The least seconds for each job. They take turns, until `budget` seconds are spent."""
    rounds = []
    while len(rounds) < repeats and sum(map(sum, rounds)) < budget:
        rounds.append([timeit.timeit(job, number=1) for job in jobs])
    return [min(times) for times in zip(*rounds, strict=True)]


def process_cost(words, threads, repeats=7, budget=8.0, output=None):
    """The quickest of several runs of a command. Its `output` is removed before each."""
    environment = {**os.environ, "OMP_NUM_THREADS": str(threads)}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
    watched, costs = [sys.executable, "-c", _WATCHER, *map(str, words)], []
    while len(costs) < repeats and sum(cost.seconds for cost in costs) < budget:
        if output:
            output.unlink(missing_ok=True)
        costs.append(Cost(*map(float, subprocess.check_output(watched, env=environment).split())))
    return min(costs)
