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
_MOST_RIDGES = 3
_SURE = 6.0  # standard deviations: some hundreds of lines are tried, and the squares are skewed
_POOLED = 400  # squares behind each value of the smooth factor, which fix it to 7%
_COARSE = 128  # modes on a side, among which every line is tried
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
    while len(lines) < _MOST_RIDGES:
        if (line := _loudest_line(ratio(squares, even * ridges), count)) is None:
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
    left[0, 0] = 1  # the mean is no wave
    found = gaussian_filter(left, width)
    if (scatter := found.var()) > 4 * (chance := 2 / _POOLED):
        smooth += (found - 1) * (1 - chance / scatter)
    elif not lines:
        return None
    return even * ridges * smooth


def _loudest_line(excess: Array, count: float) -> Array | None:
    """Each mode's distance from the line whose modes most exceed 1, if they surely do."""
    side, angles = _COARSE, np.linspace(0, np.pi / 2, 2 * _COARSE + 1)
    excess = excess - 1
    excess[0, 0] = 0
    while True:  # a longer line needs a finer angle
        corner = excess[:side, :side]
        near = (_distances(corner.shape, angle) < _RIDGE[0] for angle in angles)
        heights = [corner[each].sum() * math.sqrt(count / 2 / each.sum()) for each in near]
        best = angles[np.argmax(heights)]
        if side >= max(excess.shape):
            sure = max(heights) > _SURE * max(1, corner.std() * math.sqrt(count / 2))
            return _distances(excess.shape, best) if sure else None
        side, angles = 2 * side, (best + np.linspace(-1, 1, 9) / side).clip(0, np.pi / 2)


def _distances(shape: tuple[int, ...], angle: float) -> Array:
    down, across = np.ogrid[: shape[0], : shape[1]]
    return np.abs(down * math.cos(angle) - across * math.sin(angle))
