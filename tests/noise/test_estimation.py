"""The level of white noise, from the data alone."""

import numpy as np
import pytest

from spherefilt.geometry import alm
from spherefilt.noise.plateau import FloorFit


@pytest.mark.parametrize("slope", [-1.1, -1.5, -1.9])
@pytest.mark.parametrize("bumps", [0, 0.3])
def test_a_large_spectrum_shows_a_floor_only_if_it_has_one(slope, bumps):
    """Slopes between those of the fit's laws, and a plateau that is not at the end."""
    degrees, rng = np.arange(1024), np.random.default_rng(0)
    signal = (1 + degrees) ** slope * np.exp(bumps * np.cos(4 * np.log((1 + degrees) / 150)))
    modes, level = alm.multiplicity(1024), 10 * signal[-1]
    clean, noisy = (
        FloorFit((signal + noise) * rng.chisquare(modes) / modes, modes).floor()
        for noise in (0, level)
    )
    assert not clean.visible
    assert noisy.visible and noisy.level == pytest.approx(level, rel=0.1)
