"""Analysis and synthesis of one scale of one real field.

The coefficient at the rotation (φ, θ, γ) is Σ f_ℓm·conj(Ψ_ℓn)·conj(D^ℓ_mn). Its part with orders
±n is one spin-n transform without curl, so the N orientations γ = kπ/N are N maps (one for n = 0,
two for each pair) mixed by a small steering matrix. No Wigner-D matrix is formed.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from spherefilt.geometry import alm as harmonic
from spherefilt.geometry import transforms
from spherefilt.geometry.arrays import Array
from spherefilt.geometry.grids import Grid
from spherefilt.runtime.chunks import in_chunks
from spherefilt.wavelets.kernels import Scale

_CHUNK = 8192  # pixels steered at a time, so that they stay in the cache


def normalisation(scale: Scale) -> float:
    """1 for coefficients on the sphere; 1/√(2π) on SO(3), whose measure also runs over γ."""
    return 1.0 if scale.directions == 1 else 1 / math.sqrt(2 * math.pi)


def analyse(
    alm: Array, scale: Scale, grid: Grid, *, threads: int, out: Array | None = None
) -> Array:
    """The coefficients (directions, grid.size) of the field with harmonic coefficients `alm`."""
    if out is None:
        out = np.empty((scale.directions, grid.size), alm.real.dtype)
    for order, rows in _rows(scale):
        part = harmonic.scaled(alm[None], scale.gain(order))
        transforms.synthesis(part, grid, spin=order, threads=threads, out=out[rows])
    return _mix(_steering(scale), out, out, threads)


def synthesise(
    maps: Array, scale: Scale, grid: Grid, *, threads: int, spoil: bool = False
) -> Array:
    """What the coefficients `maps` add to the field. With `spoil` they serve as scratch space."""
    total = None
    for order, part in _by_order(maps, scale, grid, threads, spoil):
        harmonic.scaled(part, scale.gain(order), out=part)
        total = part if total is None else np.add(total, part, out=total)
    assert total is not None
    return total


def convolve(
    maps: Array,
    scale: Scale,
    grid: Grid,
    operator: Callable[[Array], Array],
    *,
    threads: int,
    onto: Grid | None = None,
) -> Array:
    """Convolve the coefficients (components, directions, grid.size) with a filter on SO(3).

    Such a filter mixes the orders m of a degree, alike for every n: `operator` does that to
    harmonic coefficients (components, ·). The result is on `onto`, or else on `grid`.
    """
    onto = onto or grid
    out = np.empty((*maps.shape[:-1], onto.size), maps.dtype)
    components = [_by_order(component, scale, grid, threads) for component in maps]
    for order, rows in _rows(scale):
        filtered = operator(np.stack([next(component)[1] for component in components]))
        for alm, target in zip(filtered, out, strict=True):
            transforms.synthesis(alm[None], onto, spin=order, threads=threads, out=target[rows])
    for target in out:
        _mix(_steering(scale), target, target, threads)
    return out


def _by_order(
    maps: Array, scale: Scale, grid: Grid, threads: int, spoil: bool = False
) -> Iterator[tuple[int, Array]]:
    """Each order of the coefficients `maps`, with its harmonic coefficients."""
    unsteered = _mix(np.linalg.inv(_steering(scale)), maps, maps if spoil else None, threads)
    for order, rows in _rows(scale):
        alm = transforms.analysis(
            unsteered[rows], grid, scale.bandlimit, spin=order, threads=threads, curl=False
        )
        yield order, alm[0]


def _rows(scale: Scale) -> list[tuple[int, slice]]:
    """Each order, with the rows that its maps take before steering."""
    return [(n, slice(max(n - 1, 0), n + 1)) for n in scale.orders]


def _steering(scale: Scale) -> Array:
    """The matrix from the maps of each order to the orientations γ = kπ/N."""
    gamma = np.pi * np.arange(scale.directions) / scale.directions
    matrix = np.ones((scale.directions, scale.directions))
    for order, rows in _rows(scale):
        if order:
            phase = -math.sqrt(2) * (1j if order % 2 else 1) * np.exp(-1j * order * gamma)
            matrix[:, rows] = np.column_stack([phase.real, -phase.imag])
    return matrix * normalisation(scale)


def _mix(matrix: Array, maps: Array, out: Array | None, threads: int) -> Array:
    """matrix·maps; `out` may be `maps` itself."""
    if len(matrix) == 1:
        return maps
    mixed, matrix = np.empty_like(maps) if out is None else out, matrix.astype(maps.dtype)

    def mix(chunk: slice) -> None:
        np.matmul(matrix, maps[:, chunk], out=mixed[:, chunk])

    in_chunks(mix, maps.shape[1], _CHUNK, threads=threads)
    return mixed
