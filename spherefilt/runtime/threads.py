"""How many threads to use."""

import math
import os
import re
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from spherefilt.runtime import kernel

_POOLS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "DUCC0_NUM_THREADS",
)

_blas_lock = threading.Lock()
_blas_limit = ExitStack()
_blas_users = 0


def affinity() -> set[int]:
    """The cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))


def cores() -> int:
    """The cores that this process and its children have between them."""
    return _capped(min([len(affinity()), *_quotas()]), "SLURM_CPUS_PER_TASK")


def available() -> int:
    """The threads that one process may use."""
    return _capped(cores(), "OMP_NUM_THREADS")


def limit_libraries(count: int) -> None:
    """Size the pools of BLAS and ducc0, where they are not loaded yet and in any new process."""
    os.environ.update(dict.fromkeys(_POOLS, str(count)))


def granted() -> int:
    """The count that `limit_libraries` has set, here or in the process that started this one."""
    return int(os.environ[_POOLS[0]])


@contextmanager
def single_blas() -> Iterator[None]:
    """Hold BLAS to one thread.

    The setting is the whole process's, so of blocks that overlap the first makes it and the last
    restores what the first found.
    """
    from threadpoolctl import threadpool_limits

    global _blas_users
    with _blas_lock:
        if not _blas_users:
            _blas_limit.enter_context(threadpool_limits(1, "blas"))
        _blas_users += 1
    try:
        yield
    finally:
        with _blas_lock:
            _blas_users -= 1
            if not _blas_users:
                _blas_limit.close()


def _quotas() -> Iterator[int]:
    """The cores' worth of time that a container allows, rounded up. "max" and -1 set no limit."""
    for folder in kernel.groups("cpu"):
        for files in (["max"], ["cfs_quota_us", "cfs_period_us"]):  # versions 2 and 1
            words = " ".join(kernel.text(folder / f"cpu.{file}") for file in files)
            if found := re.fullmatch(r"([1-9]\d*)\s+([1-9]\d*)\s*", words):
                yield math.ceil(int(found[1]) / int(found[2]))


def _capped(count: int, variable: str) -> int:
    setting = re.match(r"\s*([1-9]\d*)", os.environ.get(variable, ""))
    return min(count, int(setting[1])) if setting else count
