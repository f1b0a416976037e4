"""Which stages run on an observation and which shortcuts are taken, each with its reason."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from spherefilt.covariance.pixelwise import share_outside
from spherefilt.geometry import conversion, transforms
from spherefilt.geometry.arrays import Array, ratio
from spherefilt.geometry.fields import Harmonics, Map
from spherefilt.geometry.pixelwise import LARGE, sample
from spherefilt.methods.adaptive import remainder
from spherefilt.methods.adaptive.network import tiled
from spherefilt.methods.observation import Observation, Stages
from spherefilt.noise.independent import PixelNoise
from spherefilt.noise.inference import checking, estimation, whiteness
from spherefilt.noise.model import Noise, Standing

log = logging.getLogger(__name__)

_CORRECTIONS = "wavelets", "histogram"
_CHANGES = "even weights", "faint sky", "stripes", "E and B", "network", "sources"
STAGES = "wiener", *_CORRECTIONS, *_CHANGES, "check"

_LEAST_DEGREES = 8  # with a lower band limit there are too few modes to weigh any change
_LEAST_PIXELS = 64**2  # with fewer, the network's gain cannot be measured
_UNEVEN = 0.5  # the scatter of the noise's log power, from which weighing the pixels gains
# Beside the network, corrections to finer scales gain at most 0.15 dB, and take half the time.
_COARSE_DEGREES = 384
_FAINT, _POOLED = 0.03, 32  # of the noise, over so many degrees: a signal that is as good as none


@dataclass(frozen=True, eq=False)
class Plan:
    skipped: dict[str, str]  # the stages that do not run, and why
    shortcuts: list[str]
    weighs_pixels: bool  # whether the Wiener filter is solved for, under a mask or uneven noise
    corrected: Array  # for each component, the band limit of its corrections; 0 for none
    learnt: list[int]  # the components that the network takes
    striped: list[int]  # those whose noise plainly has a direction
    views: int  # how many turns and mirror images of the map the network sees
    by_scale: bool  # whether the network gets a weight for each scale
    samples_risk: bool  # whether the divergence comes from a sample, and no second estimate
    even_weights: bool = False  # whether the solve weighs all seen pixels alike

    def runs(self, stage: str) -> bool:
        return stage not in self.skipped

    def without(self, stage: str, reason: str) -> "Plan":
        return replace(self, skipped=self.skipped | {stage: reason})

    def stages(self) -> Stages:
        skipped = {name: self.skipped[name] for name in STAGES if name in self.skipped}
        return Stages(list(filter(self.runs, STAGES)), skipped, self.shortcuts)


def nothing_but(reason: str) -> Stages:
    return Stages([], dict.fromkeys(STAGES, reason), [])


def prepared(obs: Observation, *, network: bool) -> Observation:
    """The observation in the one form that the stages take, however it was stated.

    Its mask holds only 0 and 1, and its coefficients end at the band limit.
    """
    if isinstance(obs.data, Harmonics):
        data = conversion.to_harmonics(obs.data, obs.bandlimit, threads=obs.threads)
        return obs if obs.whole_band else obs.updated(data=data)
    if obs.mask is not None and np.any((obs.mask > 0) & (obs.mask < 1)):
        obs = _with_weights_as_noise(obs, obs.mask)
    return _without_fit(obs, network)


def plan_for(obs: Observation, *, network: bool) -> tuple[Observation, Plan]:
    """The plan for an observation whose noise is settled, and the observation as it takes it."""
    from spherefilt.methods.adaptive.stages import stripes  # which imports this module

    noise, count = obs.settled_noise, obs.kind.components
    learnt = _learnt(obs) if network else []
    skipped = _skipped(obs, noise, learnt, network)
    learnt = [] if "network" in skipped else learnt
    weighs = _must_weigh_pixels(obs, noise)
    striped = [] if "stripes" in skipped else stripes.components(obs, weighs)
    coarse = max(_COARSE_DEGREES, obs.data.bandlimit // 3)
    if obs.narrowed and len(learnt) == count and not noise.variance_map:
        obs = _to_signal(obs, coarse)
    if obs.is_large and _loudness(obs)[:, :coarse][:, -1].min() > 2:
        coarse = max(_COARSE_DEGREES, coarse // 2)  # the network then has nearly all the work
    corrected = np.full(count, obs.bandlimit * ("histogram" not in skipped))
    corrected[learnt] = min(coarse, obs.bandlimit)
    corrected[striped] = 0  # wavelets would take the stripes in the noise for features
    if len(striped) == count:
        skipped |= dict.fromkeys(_CORRECTIONS, "the noise is striped")
    pixels = obs.data.values.shape[1]
    samples = obs.is_large and noise.grid is not None
    shortcuts = {
        f"harmonics to L = {obs.bandlimit}, finer detail in pixels": obs.narrowed,
        f"corrections to L = {min(corrected)}": 0 < min(corrected) < obs.bandlimit,
        "a quick solve": weighs and obs.is_large,
        "the risk from a sample": samples,
    }
    taken = [name for name, is_taken in shortcuts.items() if is_taken]
    return obs, Plan(
        skipped, taken, weighs, corrected, learnt, striped, views(pixels), pixels <= LARGE, samples
    )


def stages_for_counts(obs: Observation, network: bool) -> Stages:
    """Counts are estimated from coarse cells to pixels, each time by a first estimate."""
    skipped = _skipped(obs, obs.settled_noise, _learnt(obs), network)
    skipped |= dict.fromkeys(
        {*_CHANGES} - {"network"}, "counts are stabilised, and their sources set aside"
    )
    return Stages([name for name in STAGES if name not in skipped], skipped, [])


def views(pixels: int, most: int = tiled.VIEWS) -> int:
    """As many views of a map as take the time of one view of a large one."""
    return min(most, max(1, LARGE // pixels))


def _skipped(obs: Observation, noise: Noise, learnt: list[int], network: bool) -> dict[str, str]:
    """Each stage is skipped for the first of these reasons that holds."""
    adapting, has_noise = (*_CORRECTIONS, *_CHANGES), noise.spectrum().any(axis=1)
    is_uneven, weighs = noise.variance_map or noise.has_quiet_orders, _must_weigh_pixels(obs, noise)
    reasons = [
        (not has_noise.any(), (*adapting, "check"), "there is no noise"),
        (not has_noise.all(), _CHANGES, "a component has no noise"),
        (not noise.is_gaussian, adapting, "its risk estimate needs Gaussian noise"),
        (obs.bandlimit < _LEAST_DEGREES, adapting, "the band limit is too low"),
        (np.isinf(noise.doubt), ["check"], "the noise is in doubt"),
        (obs.patch, ["wavelets"], "directional wavelets need the whole sphere"),
        (not is_uneven or not weighs, ["even weights"], "the pixels count alike already"),
        (noise.grid is not None, ["stripes"], "the noise is independent between pixels"),
        (obs.patch, ["stripes"], "on a cutout the Wiener filter follows them"),
        (noise.draws is None, ["stripes"], "only splits or samples show where stripes run"),
        ("images" not in obs.kind.value, ["E and B"], "only a pair on a cutout needs it"),
        (not (obs.is_map and obs.whole_band), ["sources"], "it needs pixels, with no band limit"),
        (not network, ["network", "sources"], "--no-network was given"),
        (_is_coarse(obs), ["network"], "it works on finer scales than the band limit keeps"),
        (not learnt, ["network"], f"it needs {_LEAST_PIXELS:,} seen values"),
    ]
    return {name: why for holds, names, why in reversed(reasons) if holds for name in names}


def _learnt(obs: Observation) -> list[int]:
    seen = obs.seen.sum(axis=1) if obs.is_map else [obs.bandlimit**2] * obs.kind.components
    return [i for i, count in enumerate(seen) if count >= _LEAST_PIXELS]


def _is_coarse(obs: Observation) -> bool:
    """Whether the shortest wave that is kept spans more than about seven pixels."""
    return not obs.whole_band and 3 * obs.bandlimit < obs.data.bandlimit


def _must_weigh_pixels(obs: Observation, noise: Noise) -> bool:
    if not obs.is_map or not noise.spectrum().any(axis=1).all():
        return False
    if obs.mask is not None or (variances := noise.variance_map) is None:
        return obs.mask is not None
    areas = variances.grid.areas[chosen := sample(variances.grid.size)]
    levels = np.log(variances.values[:, chosen] * areas)
    levels -= np.average(levels, axis=1, weights=areas)[:, None]
    return bool(np.average(levels**2, axis=1, weights=areas).max() > _UNEVEN**2)


def _with_weights_as_noise(obs: Observation, weights: Array) -> Observation:
    """A weight w in the mask says that a pixel has 1/w times the variance."""
    assert isinstance(obs.data, Map)
    grid, binary = obs.data.grid, obs.updated(mask=None if weights.all() else 1.0 * (weights > 0))
    if obs.noise and (obs.noise.is_measured or obs.noise.exposure is not None):
        return binary  # the data themselves say how noisy each pixel is
    factors = Map(1 / np.where(weights > 0, weights, weights.max()).astype(float), grid, obs.kind)
    even = PixelNoise.even(grid, obs.bandlimit, obs.kind)
    folded = (obs.noise or obs.noise_pattern or even).times(factors)
    if checking.is_taper(obs, folded, is_stated=obs.noise is not None):
        log.info("the pixels that the mask tapers are no noisier for it, so they count in full")
        return binary
    if obs.noise is None:
        return binary.updated(noise_pattern=folded)
    return binary.updated(noise=folded.with_standing(Standing("weighted")))


def _without_fit(obs: Observation, network: bool) -> Observation:
    """On a large HEALPix grid, the observation up to where one transform gives the coefficients.

    Beyond that they take an iterative fit of 25 transforms. It is still needed for noise that is
    not white or that ends at the band limit, and for patchy detail that the network does not take.
    """
    data, noise = obs.data, obs.noise or obs.noise_pattern
    assert isinstance(data, Map)
    size = transforms.quick_bandlimit(data.grid)
    if not obs.keep_below < size < data.bandlimit == obs.bandlimit:
        return obs
    if noise and not noise.in_pixels(data, size):
        return obs
    quick = obs.up_to(size)
    cores, patchy = remainder.texture(quick, quick.noise or quick.noise_pattern)
    white = cores[:, None] / share_outside(data.grid, size)
    needs_fit = (
        np.delete(patchy, _learnt(obs) if network else []).any()
        or whiteness.lacks_finest(data, obs.seen, white / 2)
        or estimation.to_its_end(quick) is not quick
    )
    return obs if needs_fit else quick


def _to_signal(obs: Observation, least: int) -> Observation:
    """The observation with the degrees that hold only noise left in its pixels too."""
    holds_signal = np.flatnonzero(_loudness(obs).max(axis=0) > 1 + _FAINT)
    size = max(least, obs.keep_below, int(holds_signal.max(initial=0)))
    return obs.up_to(size) if size <= 0.9 * obs.bandlimit else obs  # or it saves too little


def _loudness(obs: Observation) -> Array:
    """The data's power over the noise's, averaged over some degrees: (components, L)."""
    excess = ratio(obs.power, obs.settled_noise.spectrum() * obs.seen_share) - 1
    return 1 + np.array([np.convolve(row, np.full(_POOLED, 1 / _POOLED), "same") for row in excess])
