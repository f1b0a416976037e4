"""Noise that is not white: its spectrum from its power in some bands, or from a header's beam."""

import math
from typing import Literal

import numpy as np

from spherefilt.covariance.base import Covariance
from spherefilt.covariance.uncorrelated import Diagonal, Isotropic
from spherefilt.geometry import alm
from spherefilt.geometry.arrays import Array, ratio
from spherefilt.geometry.fields import Map
from spherefilt.geometry.flat import FlatGrid
from spherefilt.geometry.seen import SeenField
from spherefilt.noise.correlated import CorrelatedNoise
from spherefilt.noise.inference.bands import Bands
from spherefilt.noise.model import Noise, Standing

_OVAL = 1.1  # a beam's axes differ by more than this before its direction matters to a filter


def by_degree(powers: Array, bands: Bands) -> Array:
    """A smooth spectrum with these mean powers in the bands.

    Its log is linear in ℓ² between their middles, as that of a Gaussian beam is everywhere.
    """
    size = bands.weights.shape[1] - 1
    if not np.ptp(powers):
        return np.full(size, powers[0])
    beyond = math.sqrt((size**2 + bands.grid.size) / 2) if bands.grid else size
    squares = np.append(np.arange(size), beyond) ** 2
    middles, logs = bands.weights @ squares, np.log(powers)
    order = np.argsort(middles)
    for _ in range(3):
        spectrum = np.exp(np.interp(squares, middles[order], logs[order]))
        logs = np.maximum.accumulate(logs + np.log(powers / (bands.weights @ spectrum)))
    return spectrum[:size]


def name(powers: Array, data: SeenField) -> Literal["white", "beam-shaped", "correlated"]:
    """Noise is beam-shaped if it has under half its power where a stated beam passes half."""
    if not np.ptp(powers):
        return "white"
    return "beam-shaped" if data.stated_beam and powers[-1] > 2 * powers[1] else "correlated"


def of_beam(data: SeenField) -> Array:
    """The power that the stated beam passes, at each degree."""
    waves = np.arange(data.bandlimit) / math.sqrt(math.pi * data.pixel_count)
    return np.exp(-((math.pi * data.beam_width * waves) ** 2) / math.log(4))


def along_beam(powers: Array, most: Array, bands: Bands, data: SeenField) -> Array:
    """The powers of beam-shaped noise, carried on by the beam into bands where the sky hides it.

    They go on from the coarsest band in which at least half of `most` is proved.
    """
    passed = bands.weights[:, :-1] @ of_beam(data)[: bands.weights.shape[1] - 1]
    proved = np.flatnonzero((powers > most / 2) & (powers > 2 * powers[1]))
    if not len(proved):
        return powers
    last, floor = proved[-1], powers[0]
    continued = np.minimum(floor + (powers[last] - floor) * ratio(passed, passed[last]), most)
    return np.maximum.accumulate(
        np.where(passed > passed[last], np.maximum(powers, continued), powers)
    )


def model(data: SeenField, colour: Array, level: Array, standings: tuple[Standing, ...]) -> Noise:
    """Noise of the power `colour` (components, L) times `level` (components, pixels or 1)."""
    kind, grid = data.kind, data.data.grid if isinstance(data.data, Map) else None
    areas = grid.areas if grid and level.shape[1] > 1 else None
    mean = np.average(level, axis=1, weights=areas, keepdims=True)
    power = colour * mean * kind.support(data.bandlimit)
    covariance: Covariance = Isotropic(power, kind)
    if data.patch and data.stated_beam and standings[0].colour == "beam-shaped":
        major, minor, _ = data.stated_beam
        if major > _OVAL * minor:
            covariance = Diagonal(alm.spread(power) * _directions(data, power[0]), kind)
    if grid is None or np.allclose(level, mean, atol=0):
        return CorrelatedNoise(covariance, standings)
    return CorrelatedNoise(covariance, standings, level=Map(ratio(level, mean), grid, kind))


def _directions(data: SeenField, power: Array) -> Array:
    """Each coefficient's variance over its degree's, for an oval beam over the noise's floor."""
    assert data.patch and data.stated_beam
    grid, (major, minor, angle) = data.patch, data.stated_beam
    sine, cosine = math.sin(angle), math.cos(angle)
    # Cycles in each FWHM along the beam's axes, for a cycle down the image and one across it.
    cycles = np.array([[major * cosine, major * sine], [-minor * sine, minor * cosine]])
    cycles = cycles @ np.linalg.inv(_north_and_east(grid)).T
    down, across = np.indices(grid.shape) / 2
    # A cosine mode is two plane waves, which are each other's mirror images.
    squares = [np.sum(np.tensordot(cycles, [down, s * across], 1) ** 2, axis=0) for s in (1, -1)]
    passed = np.exp(-(math.pi**2) * np.array(squares) / math.log(4)).mean(axis=0)
    variance = grid.by_coefficient(passed + power[-1] / power.max(), data.bandlimit)[None]
    return ratio(variance, alm.spread(alm.degree_mean(variance)))


def _north_and_east(grid: FlatGrid) -> Array:
    """The radians north and east (rows) that the image spans downward and across (columns)."""
    assert grid.projection
    step = 0.01
    theta, phi = grid.projection.angles(*(0.5 + step * np.array([[0, 1, 0], [0, 0, 1]])))
    east = np.sin(theta[1:]) * np.sin(phi[1:] - phi[0])
    north = np.cos(theta[1:]) * np.sin(theta[0])
    north -= np.sin(theta[1:]) * np.cos(theta[0]) * np.cos(phi[1:] - phi[0])
    return np.array([north, east]) / step
