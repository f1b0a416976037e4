"""Pixel-by-pixel work in pieces that stay in the cache, shared among threads."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from typing import TypeVar

from spherefilt.runtime import progress

T = TypeVar("T")

_FEWEST = 2**15  # pixels to a thread: with fewer, starting it costs more than it saves
_BATCHES = 64  # to a thread: enough to even out the load, and too few to cost anything


def in_chunks(
    work: Callable[[slice], T],
    size: int,
    step: int,
    *,
    threads: int,
    pixels: int = 1,
    description: str | None = None,
) -> list[T]:
    """`work` on each run of `step` indices. The runs do not depend on the number of threads.

    Each index stands for about so many `pixels`. With a `description`, progress is shown.
    """
    chunks = [slice(start, start + step) for start in range(0, size, step)]
    count = max(1, min(threads, len(chunks), size * pixels // _FEWEST))
    length = 1 + len(chunks) // (_BATCHES * count)
    batches = [chunks[start : start + length] for start in range(0, len(chunks), length)]
    results: list[T] = []
    with ExitStack() as stack:
        update = description and stack.enter_context(progress.task(description, len(chunks)))
        each = stack.enter_context(ThreadPoolExecutor(count)).map if count > 1 else map
        for found in each(lambda batch: [work(chunk) for chunk in batch], batches):
            results += found
            if update:
                update(len(results))
    return results
