"""Weighted averages of a map with holes, and a smooth continuation into the holes."""

import math

import numpy as np

from spherefilt.geometry import alm, transforms
from spherefilt.geometry.arrays import Array, ratio
from spherefilt.geometry.fields import Map
from spherefilt.geometry.grids import Grid, HealpixGrid
from spherefilt.geometry.squares import FACES, square
from spherefilt.runtime import progress
from spherefilt.runtime.chunks import in_chunks

REACH = 4.0  # a Gaussian of standard deviation σ is taken to end at the degree REACH/σ
_FAINT = 0.02  # of the mean weight: with less nearby, a scale leaves a place to coarser ones
_SMALL_NSIDE = 128  # finer scales than this grid's are cheaper in pixels than by transforms
_MARGIN = 2  # pixels that the binomial kernel reaches


def filled(data: Map, mask: Array, bandlimit: int, threads: int) -> Map:
    """The map with its holes filled, from coarse to fine, so that no edge is left to ring.

    With weights w, each halving of a kernel K adds K(w·(map − fill))/(K(w) + ε) to the fill.
    The result is linear in the seen pixels, and a constant is continued exactly.
    """
    values = data.values.copy()
    for group, spin in data.kind.groups:
        weights = mask[min(group.start, len(mask) - 1)]
        fill = _fill(data.values[group], weights, data.grid, bandlimit, spin, threads)
        np.copyto(values[group], fill, where=weights <= 0, casting="unsafe")
    return Map(values, data.grid, data.kind)


def _fill(
    pixels: Array, weights: Array, grid: Grid, bandlimit: int, spin: int, threads: int
) -> Array:
    """A smooth map that follows the pixels where they have weight."""
    if not isinstance(grid, HealpixGrid) or grid.nside <= _SMALL_NSIDE or grid.nside % 2:
        return _fill_by_transforms(pixels, weights, grid, bandlimit, spin, threads)
    # Q and U pass for scalars over a few pixels, since their axes turn quickly only at a pole.
    nside, cells = grid.nside, HealpixGrid(grid.nside // 2)
    means, shares = _halved(pixels, weights, nside, threads)
    coarse = _fill(means, shares, cells, min(bandlimit, cells.bandlimit), spin, threads)
    fill, inner = np.empty(pixels.shape, means.dtype), np.s_[_MARGIN:-_MARGIN, _MARGIN:-_MARGIN]

    def refine(faces: slice) -> None:
        own, above = (square(each, faces.start, _MARGIN) for each in (nside, cells.nside))
        seen = weights[own].astype(fill.dtype, copy=False)
        nearby = _blurred(seen) + _FAINT
        for given, known, out in zip(pixels, coarse, fill, strict=True):
            image = _doubled(known[above])[1:-1, 1:-1]
            if bandlimit > 2 * nside:
                image[inner] += _blurred(seen * (given[own] - image)) / nearby
            out[own[inner]] = image[inner]

    in_chunks(refine, FACES, 1, threads=threads)
    return fill


def _halved(pixels: Array, weights: Array, nside: int, threads: int) -> tuple[Array, Array]:
    """The weighted means over 2×2 pixels of HEALPix, and the mean weights."""
    means = np.empty((len(pixels), len(weights) // 4), np.result_type(pixels, np.float32))
    shares = np.empty_like(means[0])

    def summed(image: Array) -> Array:
        image = image[::2] + image[1::2]
        return image[:, ::2] + image[:, 1::2]

    def halve(faces: slice) -> None:
        own, above = square(nside, faces.start), square(nside // 2, faces.start)
        seen = weights[own].astype(means.dtype, copy=False)
        total = summed(seen)
        shares[above] = total / 4
        for given, out in zip(pixels, means, strict=True):
            out[above] = ratio(summed(seen * given[own]), total)

    in_chunks(halve, FACES, 1, threads=threads)
    return means, shares


def _doubled(image: Array) -> Array:
    """Linear interpolation to pixels half as wide, all but the outermost."""
    step = np.diff(image, axis=1) / 4
    image = np.stack([image[:, :-1] + step, image[:, 1:] - step], axis=2).reshape(len(image), -1)
    step = np.diff(image, axis=0) / 4
    return np.stack([image[:-1] + step, image[1:] - step], axis=1).reshape(-1, image.shape[1])


def _blurred(image: Array) -> Array:
    """An image without its margin, under a binomial kernel with a deviation of one pixel."""
    for _ in range(2 * _MARGIN):
        image = image[1:] + image[:-1]
        image = image[:, 1:] + image[:, :-1]
    return image / 16**_MARGIN


def _fill_by_transforms(
    pixels: Array, weights: Array, grid: Grid, bandlimit: int, spin: int, threads: int
) -> Array:
    if not weights.any():
        return np.zeros_like(pixels)
    mean = 0 if spin else np.average(pixels[0], weights=weights * grid.areas)
    fill = np.full(pixels.shape, mean, float)
    for level in progress.steps("Filling holes", math.ceil(math.log2(2 * bandlimit / REACH))):
        width = 0.5**level
        gain = np.exp(-((np.arange(min(bandlimit, int(REACH / width) + 1)) * width) ** 2) / 2)
        total, weight = local_sums(pixels - fill, weights, grid, gain, spin, threads)
        fill += total / (np.maximum(weight, 0) + _FAINT)
    return fill.astype(np.result_type(pixels, np.float32), copy=False)


def local_sums(
    pixels: Array, weights: Array, grid: Grid, gain: Array, spin: int, threads: int
) -> tuple[Array, Array]:
    """weights·pixels and the weights alone, each convolved with a kernel."""

    def convolved(values: Array, spin: int) -> Array:
        values = np.ascontiguousarray(values, np.float64)
        sums = transforms.adjoint(
            values, grid, len(gain), spin=spin, threads=threads, integrate=True
        )
        return transforms.synthesis(alm.scaled(sums, gain), grid, spin=spin, threads=threads)

    return convolved(weights * pixels, spin), convolved(weights[None], 0)
