"""How many threads to use."""

import os
import re

_POOLS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "DUCC0_NUM_THREADS",
)


def affinity() -> set[int]:
    """The cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))


def cores() -> int:
    """The cores that this process and its children have between them."""
    return _capped(len(affinity()), "SLURM_CPUS_PER_TASK")


def available() -> int:
    """The threads that one process may use."""
    return _capped(cores(), "OMP_NUM_THREADS")


def limit_libraries(count: int) -> None:
    """Size the pools of BLAS and ducc0, where they are not loaded yet and in any new process."""
    os.environ.update(dict.fromkeys(_POOLS, str(count)))


def granted() -> int:
    """The count that `limit_libraries` has set, here or in the process that started this one."""
    return int(os.environ[_POOLS[0]])


def _capped(count: int, variable: str) -> int:
    setting = re.match(r"\s*([1-9]\d*)", os.environ.get(variable, ""))
    return min(count, int(setting[1])) if setting else count
