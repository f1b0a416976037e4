"""What the estimator of the noise is shown of a generated observation, and the right answers."""

from typing import Any, NamedTuple

import numpy as np

from spherefilt.geometry import alm
from spherefilt.geometry.arrays import Array, ratio
from spherefilt.geometry.fields import Map
from spherefilt.geometry.flat import FlatGrid
from spherefilt.noise.independent import PixelNoise
from spherefilt.noise.inference.bands import Bands
from spherefilt.noise.inference.estimation import measured
from spherefilt.noise.inference.evidence import evidence_of
from spherefilt.noise.inference.posterior import NEGLIGIBLE
from spherefilt.noise.inference.windows import BANDS
from training.observations import Example, examples

REGIONS = 24  # of each map
TWINS = 7  # one sky in so many
GROUPS = 0.3, 0.6, 0.8, 0.93, 0.98  # quantiles of loudness
EVEN = 0.15  # the scatter of the noise's log power, below which it counts as even


class Lesson(NamedTuple):
    whole: Any
    local: Any
    bands: Any
    regions: Any
    kinds: Any  # whether the noise is white, whether it is even, and whether the map is a cutout
    typical: Any  # the power of each band, over the finest half octave's
    power: Any  # (bands, groups of cells), over the band's typical power
    level: Any  # of the noise in each group, over its geometric mean
    modes: Any  # in each group, times the band's typical power


def lesson_of(bands: Bands, colour: Array, level: Array, white: bool, beam: float) -> Lesson | None:
    """The noise's true power is `colour` in each band times `level` in each cell."""
    if (evidence := evidence_of(bands, beam)) is None:
        return None
    logs = np.log(np.where(bands.share > 0, level, 1))
    mean = np.average(logs, weights=bands.share)
    scatter = np.sqrt(np.average((logs - mean) ** 2, weights=bands.share))
    shares = np.full(BANDS, np.nan)
    shares[: len(colour)] = colour * np.exp(mean) / evidence.typical
    regions, odds = evidence.regions, evidence.share / evidence.share.sum()
    chosen = np.random.default_rng(0).choice(regions.size, REGIONS, p=odds)
    holders = np.arange(regions.size) if regions is bands.cells else regions.holders(bands.cells)
    sums = np.bincount(holders, logs * bands.share, regions.size)
    answers = np.log(shares + NEGLIGIBLE), ratio(sums, evidence.share)[chosen] - mean
    kinds = white, scatter < EVEN, isinstance(regions, FlatGrid)
    typical = np.pad(evidence.typical / evidence.typical[1], (0, BANDS - len(colour)), "edge")
    groups = _groups(bands, evidence.typical, np.exp(logs - mean))
    return Lesson(evidence.whole, evidence.local[chosen], *answers, kinds, typical, *groups)


def _groups(bands: Bands, typical: Array, level: Array) -> Array:
    """The power, the noise's level and the modes, in the places that a local filter tells apart."""
    used = bands.share > 0
    power, level, share = bands.power[:, used] / typical[:, None], level[used], bands.share[used]
    steps = np.abs(np.subtract.outer(*[np.maximum(np.arange(len(power)), 1)] * 2))
    loudness = np.where(steps > 0, 0.5**steps, 0) @ np.log(power / level + 0.3)
    ranks = (loudness.argsort(axis=1).argsort(axis=1) + 0.5) / len(share)
    inside = (np.digitize(ranks, GROUPS)[..., None] == np.arange(len(GROUPS) + 1)) * share[:, None]
    sums = [
        np.einsum("bc,bcg->bg", np.broadcast_to(x, power.shape), inside) for x in (power, level, 1)
    ]
    modes = sums[2] * (bands.modes * typical)[:, None]
    groups = np.array([ratio(sums[0], sums[2]), ratio(sums[1], sums[2]), modes / modes[1].sum()])
    return np.pad(groups, [(0, 0), (0, BANDS - len(power)), (0, 0)])


def lessons(seed: int) -> list[Lesson]:
    """From the observations of one sky."""
    made = map(_lesson, examples(seed, twins=seed % TWINS == 0))
    return [lesson for lesson in made if lesson]


def _lesson(example: Example) -> Lesson | None:
    data, colour, pattern, is_white, hits, beam = example
    grid = data.data.grid if isinstance(data.data, Map) else None
    told = PixelNoise.of(hits[None], grid) if grid and hits is not None else None
    (found,) = measured(data, told, 0)
    if (bands := found.bands) is None:
        return None
    size, whole, level = bands.weights.shape[1] - 1, len(colour) - 1, np.ones(bands.cells.size)
    beyond = colour[-1]
    if grid:
        modes = np.append(alm.multiplicity(whole), grid.size - whole**2)
        beyond = np.average(colour[size:], weights=modes[size:]) if size < whole else beyond
        holders = bands.cells.holders(grid)
        sums = (np.bincount(holders, x * grid.areas, len(level)) for x in (pattern, found.shape))
        level = ratio(*sums)
    is_white &= beyond > 0 or not bands.weights[:, -1].any()
    return lesson_of(bands, bands.weights @ np.append(colour[:size], beyond), level, is_white, beam)
