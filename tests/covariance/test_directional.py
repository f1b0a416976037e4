"""The power of each cosine mode, against the power that the noise was drawn with."""

import numpy as np
import pytest

from spherefilt.covariance.directional import fit_modes
from spherefilt.geometry.flat import FlatGrid

GRID = FlatGrid(150, 200, 0.15, 0.2)
DOWN, ACROSS = np.mgrid[:150, :200]


def fitted(power, count):
    squares = power * np.random.default_rng(0).chisquare(count, power.shape) / count
    return fit_modes(squares, count, GRID)


@pytest.mark.parametrize("count", [1, 8])
@pytest.mark.parametrize(
    "power",
    [
        1 + 50.0 * (ACROSS == 0),
        1 + 30 * np.exp(-((DOWN * np.cos(0.5) - ACROSS * np.sin(0.5)) ** 2) / 2),
        0.05 + np.exp(-((DOWN / 40) ** 2) - (ACROSS / 150) ** 2),
    ],
    ids=["rows", "oblique", "oval"],
)
def test_a_direction_is_followed(power, count):
    errors = np.log(fitted(power, count) / power)
    assert np.std(errors) < 0.25 and abs(np.average(errors, weights=power)) < 0.3


@pytest.mark.parametrize("count", [1, 8])
def test_noise_without_a_direction_gets_none(count):
    assert fitted(1 / (10 + np.hypot(DOWN / 0.15, ACROSS / 0.2)), count) is None
