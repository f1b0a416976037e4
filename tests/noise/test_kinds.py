"""Every kind of noise answers the same questions, and its draws bear the answers out."""

import numpy as np
import pytest
from reference import random_field

from spherefilt.covariance.pixelwise import PixelVariances
from spherefilt.covariance.samples import Samples
from spherefilt.covariance.uncorrelated import Diagonal, Isotropic
from spherefilt.geometry import alm, conversion
from spherefilt.geometry.fields import Harmonics
from spherefilt.geometry.grids import HealpixGrid
from spherefilt.noise.correlated import CorrelatedNoise
from spherefilt.noise.independent import PixelNoise

GRID, L = HealpixGrid(8), 16
HEIGHT = np.cos(GRID.angles()[0])[None]
KINDS = {
    "white": PixelNoise(PixelVariances(np.full((1, 1), 4.0), GRID, L)),
    "uneven": PixelNoise(PixelVariances(10**HEIGHT, GRID, L)),
    "coloured": CorrelatedNoise(Isotropic(1.0 + np.arange(L)[None])),
    "anisotropic": CorrelatedNoise(Diagonal(1.0 + alm.degrees_and_orders(L)[1][None])),
    "sampled": CorrelatedNoise(
        Samples(np.stack([random_field(L, seed=i).values for i in range(40)]))
    ),
}
each_kind = pytest.mark.parametrize("noise", KINDS.values(), ids=KINDS)


@each_kind
def test_draws_have_the_energy_stated_for_the_seen_pixels(noise):
    rng, seen, found = np.random.default_rng(0), HEIGHT > 0.01, []
    for _ in range(100):
        draw = noise.scaled(3).covariance.draw(rng)
        draw = conversion.to_map(draw, GRID, threads=1) if isinstance(draw, Harmonics) else draw
        found.append((draw.values**2 * seen) @ GRID.areas)
    assert np.mean(found) == pytest.approx(3 * noise.energies(GRID, seen)[0], rel=0.07)


@each_kind
def test_probes_and_the_two_parts_have_the_spectrum(noise):
    probes = noise.probes(np.random.default_rng(0), 40, 1)
    assert np.mean(alm.spectrum(probes) / noise.spectrum()) == pytest.approx(1, rel=0.05)
    pixels, on_top = noise.split(GRID)
    assert pixels.spectrum() + on_top == pytest.approx(noise.spectrum(), rel=0.01)
