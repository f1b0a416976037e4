"""Pixel-by-pixel work in pieces that stay in the cache, shared among threads."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

T = TypeVar("T")

_CHUNKS_PER_THREAD = 4  # with fewer, starting a thread costs more than it saves


def in_chunks(work: Callable[[slice], T], size: int, step: int, *, threads: int) -> list[T]:
    """`work` on each run of `step` indices. The runs do not depend on the number of threads."""
    chunks = [slice(start, start + step) for start in range(0, size, step)]
    count = min(threads, len(chunks) // _CHUNKS_PER_THREAD)
    if count < 2:
        return [work(chunk) for chunk in chunks]
    shares = [
        chunks[i * len(chunks) // count : (i + 1) * len(chunks) // count] for i in range(count)
    ]
    with ThreadPoolExecutor(count) as pool:
        results = pool.map(lambda share: [work(chunk) for chunk in share], shares)
        return [result for share in results for result in share]
