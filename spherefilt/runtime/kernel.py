"""What Linux says of this process in /proc and /sys. On other systems it says nothing."""

from collections.abc import Iterator
from pathlib import Path

_PROC = Path("/proc")
_CGROUPS = Path("/sys/fs/cgroup")


def groups(controller: str) -> Iterator[Path]:
    """The folders of this process's cgroup and of each above it, whose limits all apply.

    A container may see its own group as the root, so some of them may not exist.
    """
    for line in text(_PROC / "self/cgroup").splitlines():
        _, controllers, name = line.split(":", 2)  # version 2 lists no controllers
        if not controllers or controller in controllers.split(","):
            root, group = _CGROUPS / (controllers and controller), Path(name.lstrip("/"))
            yield from (root / part for part in (group, *group.parents))


def text(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""


def numbers(path: Path | str) -> dict[str, int]:
    """A file's lines of a name and a number. A relative path is taken from /proc."""
    rows = (line.split() for line in text(_PROC / path).splitlines())
    return {row[0]: int(row[1]) for row in rows if len(row) > 1 and row[1].isdecimal()}
