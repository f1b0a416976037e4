"""The power of each cosine mode of a patch, for noise that has a direction.

It is fitted as a product: a spectrum, a smooth factor for such things as an oval beam, and a ridge
for each set of stripes, whose modes lie along one line through the origin.
"""

import math

import numpy as np

from spherefilt.covariance.fitting import fit_spectrum
from spherefilt.geometry.arrays import Array, ratio
from spherefilt.geometry.flat import FlatGrid

_RIDGE = np.array([0.5, 1.5, 2.5, 4, 6, 9, 14])  # in modes: the steps of a ridge's profile
MOST_RIDGES = 3
_SURE = 6.0  # standard deviations: some hundreds of lines are tried, and the squares are skewed
_POOLED = 400  # squares behind each value of the smooth factor, which fix it to 7%
_STEEP = 0.25  # the variance of a smooth factor that blurring flattens, so that it is fitted again
_ROUNDS = 3  # of fitting each factor to what the others leave


def fit_modes(squares: Array, count: float, grid: FlatGrid) -> Array | None:
    """The power (rows, columns), from the mean of `count` squares of each mode.

    None if it shows no direction.
    """
    from scipy.ndimage import gaussian_filter

    degrees = np.minimum(grid.degrees_of_modes(), grid.bandlimit - 1)
    modes = np.bincount(degrees.ravel())

    def spectrum(values: Array) -> Array:
        means = np.bincount(degrees.ravel(), values.ravel()) / modes
        return fit_spectrum(means, count * modes * (np.arange(len(modes)) > 0))[degrees]

    ridges, smooth, lines = np.ones(grid.shape), np.ones(grid.shape), list[Array]()
    even = spectrum(squares)
    while len(lines) < MOST_RIDGES:
        excess = ratio(squares, even * ridges)
        excess[0, 0] = 1  # the mean is no wave
        for _ in range(_ROUNDS):  # the crest of an oval beam is broad, and no ridge
            excess = ratio(excess, gaussian_filter(excess, _RIDGE[-1] / 2))
        excess -= 1
        if (line := loudest_line(excess, max(math.sqrt(2 / count), excess.std()))) is None:
            break
        lines.append(np.digitize(line, _RIDGE).ravel())
        for _ in range(_ROUNDS):
            for steps in lines:
                means = ratio(
                    np.bincount(steps, ratio(squares, even * ridges).ravel()), np.bincount(steps)
                )
                ridges = np.maximum(ridges * (means / means[-1])[steps].reshape(grid.shape), 1)
            even = spectrum(squares / ridges)
    width = math.sqrt(_POOLED / count / (4 * math.pi))
    left = ratio(squares, even * ridges)
    left[0, 0] = 1
    found = gaussian_filter(left, width)
    if (scatter := found.var()) > 4 * (chance := 2 / _POOLED):
        smooth += (found - 1) * (1 - chance / scatter)
        for _ in range(_ROUNDS * (scatter > _STEEP)):
            even = spectrum(squares / (ridges * smooth))
            left = ratio(squares, even * ridges * smooth)
            left[0, 0] = 1
            smooth *= gaussian_filter(left, width)
    elif not lines:
        return None
    return even * ridges * smooth


def loudest_line(excess: Array, chance: float) -> Array | None:
    """Each mode's distance from the line through the origin that has most `excess`, if surely any.

    `excess` (rows, columns) has a mean of 0 and scatters by `chance`; NaN leaves a mode out. The
    lines that are tried end half a mode apart on the two far edges.
    """
    best, direction = _SURE * chance, None
    for values, order in (excess, 1), (excess.T, -1):
        slopes = np.arange(2 * values.shape[1] - 1) / 2 / max(len(values) - 1, 1)
        sums, counts = np.zeros((2, len(slopes)))
        for step, row in enumerate(values):
            crossed = row[np.rint(step * slopes).astype(int)]
            sums += np.where(known := np.isfinite(crossed), crossed, 0)
            counts += known
        heights = ratio(sums, np.sqrt(counts))
        if heights.max() > best:
            best, direction = heights.max(), (1, slopes[heights.argmax()])[::order]
    if direction is None:
        return None
    down, across = np.ogrid[: len(excess), : excess.shape[1]]
    return np.abs(down * direction[1] - across * direction[0]) / math.hypot(*direction)
