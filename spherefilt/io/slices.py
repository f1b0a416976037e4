"""Choosing maps along the leading axes of an array: time, level, frequency."""

import math
from collections.abc import Sequence

import numpy as np

from spherefilt.io.dataset import Reading
from spherefilt.io.input_file import checked_index
from spherefilt.io.layers import check_room
from spherefilt.runtime.errors import InputError

JOINT_HINT = "To denoise them together, give --joint."
_LEAST_MAP = 64  # values that cost as much memory as it takes to describe a layer


class ManyMaps(InputError):
    """A file holds `count` maps, and none was chosen."""

    def __init__(self, message: str, count: int = 0) -> None:
        super().__init__(message)
        self.count = count


def takes_all(reading: Reading) -> bool:
    return bool(reading.stack) and reading.index is None


def choose_slices(
    names: Sequence[str], lengths: Sequence[int], reading: Reading, source: object
) -> tuple[list[tuple[int, ...]], list[str]]:
    """Every position for a stack, or else the one that is chosen; and notes."""
    if takes_all(reading) and all(lengths):
        check_room(reading, _LEAST_MAP * math.prod(lengths), source)
        return list(np.ndindex(*lengths)), []
    position, notes = choose_slice(names, lengths, reading.index, source)
    return [position], notes


def choose_slice(
    names: Sequence[str], lengths: Sequence[int], index: int | None, source: object
) -> tuple[tuple[int, ...], list[str]]:
    """The position along each axis, and notes. `index` counts with the last axis fastest."""
    count = math.prod(lengths)
    if not count:
        raise InputError(f"{source} has an empty axis, so it holds no map; get a fresh copy.")
    long = [axis for axis, length in enumerate(lengths) if length > 1]
    if index is None and long:
        axes = " × ".join(f"{lengths[axis]} along {names[axis]}" for axis in long)
        order = f", which runs fastest along {names[long[-1]]}" if len(long) > 1 else ""
        raise ManyMaps(
            f"{source} holds {count} maps ({axes}); give --index from 0 to {count - 1}{order}. "
            f"{JOINT_HINT}",
            count,
        )
    flat = checked_index(index or 0, count, source)
    position = tuple(map(int, np.unravel_index(flat, tuple(lengths))))
    taken = ", ".join(f"{position[axis]} along {names[axis]}" for axis in long)
    return position, [f"Read entry {taken}, counting from 0."] if long else []
