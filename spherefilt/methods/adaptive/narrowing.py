"""Lower band limits for large maps, whose finest degrees are quicker left in the pixels."""

import numpy as np

from spherefilt.covariance.pixelwise import share_outside
from spherefilt.geometry import alm, transforms
from spherefilt.geometry.arrays import ratio
from spherefilt.geometry.fields import Map
from spherefilt.methods.adaptive import finer, learnt
from spherefilt.methods.problem import Problem
from spherefilt.noise import estimation, whiteness
from spherefilt.noise.independent import PixelNoise

_CHECKERED = 0.5  # of the remainder's power: a checkerboard has more, if the noise is white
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
    quick = problem.up_to(size)
    cores, patchy = finer.texture(quick, noise)
    gated = np.delete(patchy, learnt.components(problem) if network else [])
    white = _CHECKERED * cores[:, None] / share_outside(data.grid, size)
    needs_fit = (
        gated.any()
        or whiteness.lacks_finest(data, problem.seen, white)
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
