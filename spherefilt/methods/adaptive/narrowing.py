"""Lower band limits for large maps, whose finest degrees are quicker left in the pixels."""

import numpy as np

from spherefilt.covariance.pixelwise import share_outside
from spherefilt.geometry import alm, transforms
from spherefilt.geometry.arrays import ratio
from spherefilt.geometry.fields import Map
from spherefilt.methods.adaptive import learnt
from spherefilt.methods.problem import Problem
from spherefilt.noise import estimation, whiteness
from spherefilt.noise.independent import PixelNoise
from spherefilt.noise.pixel_tests import core_variance

_SAMPLE = 2**18  # pixels
_CHECKERED = 0.5  # of the remainder's power: a checkerboard has more, if the noise is white
_PATCHY = 1.1  # the remainder's power over its Gaussian core's, from which it needs gates
_FAINT, _POOLED = 0.03, 32  # of the noise: a signal that is as good as none, over so many degrees
_WORTH = 0.9  # of the band limit: one that is no lower than this saves too little


def without_fit(problem: Problem, *, network: bool) -> Problem:
    """On a large HEALPix grid, the problem up to where one transform gives the coefficients.

    Above that it takes a fit of twenty-five. That is still needed to tell noise that ends at the
    band limit, and to gate fine detail that is patchy where the network does not run.
    """
    data, noise = problem.data, problem.noise or problem.noise_pattern
    if not isinstance(data, Map) or not (noise is None or isinstance(noise, PixelNoise)):
        return problem
    size = transforms.quick_bandlimit(data.grid)
    if (
        not problem.keep_below < size < data.bandlimit == problem.bandlimit
        or problem.beam is not None
    ):
        return problem
    quick, step = problem.up_to(size), 1 + data.grid.size // _SAMPLE
    assert quick.remainder is not None
    rms = np.sqrt(noise.pixel_variance(data.grid)[:, ::step]) if noise else np.ones((1, 1))
    scaled = ratio(quick.remainder.values[:, ::step], rms)
    rows = [
        row[seen].astype(float) for row, seen in zip(scaled, problem.seen[:, ::step], strict=True)
    ]
    cores = np.array([core_variance(row)[0] for row in rows])
    gated = set(range(len(rows))) - set(learnt.components(problem) if network else [])
    white = _CHECKERED * cores[:, None] * np.mean(rms**2, axis=1, keepdims=True)
    needs_fit = (
        any(np.sum(rows[i] ** 2) > _PATCHY * cores[i] * len(rows[i]) for i in gated)
        or whiteness.lacks_finest(data, problem.seen, white / share_outside(data.grid, size))
        or estimation.to_its_end(quick) is not quick
    )
    return problem if needs_fit else quick


def to_signal(problem: Problem, noise: PixelNoise, least: int) -> Problem:
    """A narrowed problem, with the degrees that hold only noise left in its remainder too."""
    if not problem.narrowed or noise.variance_map is not None:
        return problem
    loudness = ratio(problem.power, noise.spectrum() * problem.seen_share).max(axis=0)
    smooth = np.convolve(loudness - 1, np.full(_POOLED, 1 / _POOLED), "same")
    size = max(least, problem.keep_below, int(np.flatnonzero(smooth > _FAINT).max(initial=0)))
    if size > _WORTH * problem.bandlimit:
        return problem
    lower = problem.up_to(size)
    vars(lower).update(whole=problem.whole, alm=alm.resized(problem.alm, size))  # they are cached
    return lower
