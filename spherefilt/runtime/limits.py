"""Sizes that are refused before anything large is allocated."""

import os
import sys
from collections.abc import Iterator

from spherefilt.runtime import kernel
from spherefilt.runtime.errors import InputError

MAX_NSIDE = 8192
MAX_BANDLIMIT = 32768

_LESS_MEMORY = "use a lower resolution or band limit, or ask for more memory"
# In cgroups of versions 2 and 1: the files of the limit and the use, and the statistics' prefix.
_MEMORY_FILES = {("max", "current"): "", ("limit_in_bytes", "usage_in_bytes"): "total_"}


def check_bandlimit(bandlimit: int, source: object) -> None:
    """Refuse a band limit above `MAX_BANDLIMIT`. `source` names its file or option."""
    if bandlimit > MAX_BANDLIMIT:
        raise InputError(
            f"{source}: the band limit L = {bandlimit} is above the largest supported, "
            f"{MAX_BANDLIMIT}; use a lower one."
        )


def check_nside(nside: int, source: object) -> None:
    """Refuse a HEALPix resolution above `MAX_NSIDE`."""
    if nside > MAX_NSIDE:
        raise InputError(
            f"{source}: nside {nside} is above the largest supported, {MAX_NSIDE}; use a lower one."
        )


def check_memory(nbytes: float, what: str, remedy: str = _LESS_MEMORY) -> None:
    """Refuse a job that cannot fit. `what` is the subject of the message: "Reading map.fits"."""
    if nbytes > (available := available_memory()):
        raise InputError(
            f"{what} needs about {_size(nbytes)} of memory, but {_size(available)} is available; "
            f"{remedy}."
        )


def available_memory() -> int:
    """The bytes that this process can still take, under the machine's and the job's limits."""
    return max(0, min([_machine_room(), *_cgroup_room(), *_address_room()]))


def _machine_room() -> int:
    if (kilobytes := kernel.numbers("meminfo").get("MemAvailable:")) is not None:
        return 1024 * kilobytes
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, OSError, ValueError):
        return sys.maxsize


def _cgroup_room() -> Iterator[int]:
    """The room in this process's cgroup and in each above it. Cached files count as room."""
    for folder in kernel.groups("memory"):
        for files, prefix in _MEMORY_FILES.items():
            limit, used = (kernel.text(folder / f"memory.{file}").strip() for file in files)
            if limit.isdecimal() and used.isdecimal():
                stats = kernel.numbers(folder / "memory.stat")
                cache = sum(stats.get(f"{prefix}{age}_file", 0) for age in ("active", "inactive"))
                yield int(limit) - max(0, int(used) - cache)


def _address_room() -> Iterator[int]:
    if sys.platform != "win32":
        import resource

        limit, _ = resource.getrlimit(resource.RLIMIT_AS)
        if limit != resource.RLIM_INFINITY:
            yield limit - 1024 * kernel.numbers("self/status").get("VmSize:", 0)


def _size(nbytes: float) -> str:
    return f"{nbytes / 1e9:,.1f} GB" if nbytes >= 1e9 else f"{nbytes / 1e6:.0f} MB"
