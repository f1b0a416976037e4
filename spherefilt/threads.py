"""How many threads to use."""

import os
import re

_POOLS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "DUCC0_NUM_THREADS")


def available() -> int:
    """The cores that this process may use: the least of its affinity and its job's settings."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    settings = (os.environ.get(name, "") for name in ("SLURM_CPUS_PER_TASK", "OMP_NUM_THREADS"))
    limits = [int(match[1]) for text in settings if (match := re.match(r"\s*([1-9]\d*)", text))]
    return min([cores or 1, *limits])


def limit_libraries(count: int) -> None:
    """Size the pools of BLAS and ducc0. It acts on libraries that are not loaded yet."""
    os.environ.update(dict.fromkeys(_POOLS, str(count)))
