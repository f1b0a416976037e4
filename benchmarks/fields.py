"""Clean fields of different kinds, as coefficients."""

import os
from pathlib import Path

import ducc0
import numpy as np

from spherefilt.geometry import alm, conversion
from spherefilt.geometry.fields import Harmonics, Map
from spherefilt.geometry.grids import fast_grid
from spherefilt.io import formats

_REAL = {"mars": "gtm090aa_sha.txt", "wmap": "wmap_band_iqumap_r9_7yr_W_v4_udgraded32.fits"}


def available(name):
    return name not in (*_REAL, "cmb") or "SPHEREFILT_TEST_DATA" in os.environ


def field(name, bandlimit):
    if name == "earth":
        return formats.read(f"earth:{bandlimit}").field
    if name in _REAL:
        data = formats.read(Path(os.environ["SPHEREFILT_TEST_DATA"], _REAL[name])).field
        values = conversion.to_harmonics(data, bandlimit, threads=1).values[:1].astype(complex)
        if name == "mars":
            values[0, 0] = 0  # the mean radius would be all but the whole signal
        return Harmonics(values)
    return {"points": points, "edges": _edges}[name](np.random.default_rng(1), bandlimit)


def gaussian(rng, power):
    return Harmonics(alm.scaled(alm.white(rng, 1, len(power)), np.sqrt(power)))


def points(rng, bandlimit, count=100):
    """Sources of lognormal flux, seen through a beam."""
    where = np.column_stack(
        [np.arccos(rng.uniform(-1, 1, count)), rng.uniform(0, 2 * np.pi, count)]
    )
    values = ducc0.sht.adjoint_synthesis_general(
        map=rng.lognormal(size=(1, count)), spin=0, lmax=bandlimit - 1, loc=where, epsilon=1e-10
    )
    return Harmonics(alm.scaled(values, np.exp(-4 * (np.arange(bandlimit) / bandlimit) ** 2)))


def _edges(rng, bandlimit, count=12):
    """Overlapping discs, each of one height."""
    grid = fast_grid(4 * bandlimit)
    directions = ducc0.healpix.ang2vec(np.column_stack(grid.angles()))
    centres = rng.standard_normal((3, count))
    centres /= np.linalg.norm(centres, axis=0)
    inside = directions @ centres > np.cos(rng.uniform(0.1, 0.9, count))
    pixels = Map((inside @ rng.standard_normal(count))[None], grid)
    return conversion.to_harmonics(pixels, bandlimit, threads=1)
