"""Removing a beam under Gaussian noise.

The Wiener estimate of the sharp sky, ŝ, follows from that of the blurred one, b₀. The network then
adds Δ: what edges and sources imply of the scales that the beam has erased. No risk estimate can
see those scales, so Δ is trusted as far as the network was on the blurred sky. Wherever the beam
does pass the sky, the result is pulled back to b, whose risk was measured:

    ŝ + Δ + G·(b − b₀ − B·Δ),   G = B*/(|B|² + ε·(1 − |B|²)),   ε = N/(2·C).

G is a Wiener inverse for a sky of spectrum C under noise N, made to be exactly 1 where B is.
"""

import math
from dataclasses import replace

import numpy as np

from spherefilt.covariance.pixelwise import white_power
from spherefilt.covariance.uncorrelated import Isotropic
from spherefilt.geometry import alm, conversion
from spherefilt.geometry.arrays import Array, ratio
from spherefilt.geometry.fields import Field, Harmonics, Map
from spherefilt.geometry.pixelwise import sample
from spherefilt.methods import signal_spectrum
from spherefilt.methods.adaptive import linear
from spherefilt.methods.adaptive.beam.blur import Blur
from spherefilt.methods.adaptive.fit import Fit
from spherefilt.methods.adaptive.network import tiled
from spherefilt.methods.observation import Estimate, Observation
from spherefilt.runtime import progress

# These three were set by trial on images of sources, a galaxy, a nebula and cirrus, behind a beam
# of three pixels.
_LEVELS = 2.0, 0.5  # of the Wiener estimate's rms error: the first and last noise of the network
_PULL = 0.15  # toward the network's last estimate, over the inverse square of that noise
_LOUDEST = 0.6  # of the variance that the network is told: a step behind that beam adds a third
_LEFT = 0.5  # of the noise N: what b is taken to hold, for ε
_SLIGHT = 1.3  # the sharp sky's error over the blurred one's, below which nothing is to be added
_LEAST = 1e-6  # the least N/C: gains above 500 would outrun the solve for a patch's edges
_LEAKY = 0.2  # the beam's gain below which leaked power can matter
_CUT = "on a cutout, finer scales than the band limit add to it at the edges; leave that out"
_BEYOND = 0.3  # of the error: the most that may be left out of it, about 1 dB
_FADE = 12  # pixels: several beams, so that the fading leaks little itself


def removed(estimate: Estimate, fit: Fit, obs: Observation) -> Estimate:
    """`fit` and `estimate` are of the observation without its beam."""
    assert obs.beam is not None and estimate.error is not None and estimate.stages
    blur, threads, blurred = Blur(obs), obs.threads, estimate.field
    fitted, noise, beam = fit.first.power, fit.noise.spectrum(), obs.beam[:, : fit.obs.bandlimit]
    # The fitted power is not believed where the beam has sunk the signal, so the gain is set anew.
    data = obs.harmonics(alm.scaled(fit.first.coefficients, ratio(fitted + noise, fitted)))
    fitted = np.where(beam < _LEAKY, np.minimum(fitted, _without_leaks(data, fit)), fitted)
    beamed = fit.obs.updated(beam=beam)
    model = signal_spectrum.as_model(fitted, noise, beamed)
    # Power that no sky behind the beam can have counts as noise: in the data, and in b.
    level, doubt = (
        blur.spread(
            noise + (each - model.power * beam**2).clip(0) * signal_spectrum.is_dimmed(beam)
        )
        for each in (fitted, fit.first.power)
    )
    spectrum, square = blur.spread(model.power), np.abs(blur.beam) ** 2
    if obs.patch:
        least = _LEAST * spectrum * (square < _LEAKY**2)
        level, doubt = np.maximum(level, least), np.maximum(doubt, least)
    has_holes = obs.mask is not None and not obs.patch
    if has_holes:  # whatever fills them would ring at their rims, if it were taken for data
        sharp, outer = _solved(beamed, model), None
        start = blur.filtered(sharp, blur.beam)
    else:
        sharp, outer = blur.wiener(data, spectrum, level)
        start = obs.harmonics(fit.first.coefficients)
    sharp, start = (conversion.like(each, blurred, threads=threads) for each in (sharp, start))
    change = replace(blurred, values=blurred.values - start.values)
    if has_holes:
        change = conversion.like(change, obs.data, threads=threads)
        np.multiply(change.values, obs.seen, out=change.values)
    del data, start

    inverse = blur.beam.conj() * ratio(
        spectrum, square * spectrum + _LEFT * doubt * (1 - square).clip(0)
    )
    conversion.add(sharp, blur.filtered(change, inverse), threads=threads)
    errors = ratio(spectrum * level, square * spectrum + level) * blur.modes
    growth = float(ratio(errors.sum(), np.sum(errors * square)))
    error = estimate.error * growth
    guessed = signal_spectrum.guessed(errors, square, spectrum, level)
    steep, shallow = (_unmeasured(model, noise, beamed, slope) for slope in (-4, -1.5))
    is_guessed = guessed > signal_spectrum.GUESSED or (
        not obs.patch and steep > _BEYOND * errors.sum()
    )
    # The sky may end where the beam sinks it, or go on with a shallow spectrum.
    span = error * (1 - guessed), error + shallow * float(obs.seen_share.mean())
    caveat = _CUT if obs.patch and not obs.whole_band else estimate.caveat
    skipped = _why_not(fit, growth)
    if not skipped:
        rms = np.sqrt(errors.reshape(len(errors), -1).sum(axis=1) / (4 * np.pi))
        added = _sharpening(fit, blur, sharp, blurred, outer, rms)
        conversion.add(sharp, blur.filtered(added, 1 - inverse * blur.beam), threads=threads)
    return replace(
        estimate,
        field=sharp,
        spectrum=model.power,
        error=error,
        error_range=span if is_guessed and caveat != _CUT else None,
        chance=estimate.chance * growth,
        caveat=signal_spectrum.ERASED if is_guessed else caveat,
        stages=estimate.stages.then("beam").then("sharpening", skipped),
    )


def _without_leaks(data: Harmonics, fit: Fit) -> Array:
    """The signal's spectrum in data whose holes are filled, and on a patch whose edges are faded.

    A mask and an edge leak power to fine scales, where it may be far more than the beam passes.
    """
    obs, values = fit.obs, data.values
    if obs.patch:
        down, across = (
            np.sin(np.pi / 2 * np.minimum((np.minimum(x, x[::-1]) + 0.5) / _FADE, 1)) ** 2
            for x in map(np.arange, obs.patch.shape)
        )
        fade, image = np.outer(down, across).ravel(), obs.synthesised(values.copy())
        faded = (image.values - image.values.mean(axis=1, keepdims=True)) * fade
        image = replace(image, values=faded / np.sqrt(np.mean(fade**2)))
        values = conversion.quadrature(image, obs.bandlimit, obs.threads)
    elif obs.mask is None:
        return fit.first.power
    observed, modes = alm.spectrum(values) / obs.seen_share, signal_spectrum.modes_of(obs)
    return signal_spectrum.fitted(observed, modes * obs.seen_share, fit.noise.spectrum(), obs.kind)


def _unmeasured(sharp: Isotropic, noise: Array, obs: Observation, slope: float) -> float:
    """The energy that the beam takes from a sky that goes on as ℓ^slope past its measured degrees.

    The fitted spectrum cannot tell this: where the data hold only noise, it may fall to nothing.
    """
    assert obs.beam is not None
    size, trusted = obs.bandlimit, obs.trusted_degrees(2.4)
    last = signal_spectrum.last_measured(sharp.power * obs.beam**2, noise).clip(1, trusted - 1)
    degrees = np.arange(size)
    tails = np.take_along_axis(sharp.power, last[:, None], 1) * (degrees >= last[:, None])
    tails *= (last[:, None] / degrees.clip(1)) ** -slope * (1 - obs.beam) ** 2
    beyond = tails[:, -1] * size**2 * obs.is_map  # a map holds finer detail than its degrees
    return float(np.sum(tails @ alm.multiplicity(size) + beyond))


def _solved(obs: Observation, signal: Isotropic) -> Field:
    """ŝ from the data themselves, under a mask."""
    assert isinstance(obs.data, Map)
    wiener = linear.under_mask(obs, signal)
    return obs.harmonics(wiener.rough_estimate(obs.data, obs.alm, 1e-3, holes=True))


def _why_not(fit: Fit, growth: float) -> str:
    if fit.trust is None:
        return "the network did not run"
    if not fit.trust:
        return "the network gained nothing on the blurred sky"
    return "the beam erases next to nothing" if growth < _SLIGHT else ""


def _sharpening(
    fit: Fit, blur: Blur, start: Field, blurred: Field, outer: Field | None, errors: Array
) -> Map:
    """Δ, by half-quadratic splitting (Zhang and others 2021, "Plug-and-play image restoration").

    A step toward the data alternates with the network, which is told a falling level of noise.
    The last few estimates, each from another view, are averaged.
    """
    grid, threads, plan = fit.grid, fit.obs.threads, fit.plan
    like = Map(np.zeros(0), grid, fit.obs.kind)
    first = conversion.like(start, like, threads=threads).values
    data, noise = _evened(fit, conversion.like(blurred, like, threads=threads).values)
    misfit = data - blur.filtered(replace(like, values=first), blur.beam).values
    misfit = (misfit - (outer.values if outer else 0)) * (fit.seen if fit.obs.is_map else 1)
    averaged, seen = math.ceil(plan.views / 2), np.ones(grid.size, bool)
    falling = np.geomspace(*_LEVELS, 2 + plan.views // 2)
    groups = [(rows, spin) for rows, spin in like.kind.groups if rows.start in plan.learnt]
    sky, mean = first.copy(), np.zeros_like(first)
    for step in progress.steps("Sharpening", count := len(falling) + averaged - 1):
        rms = errors * falling[min(step, len(falling) - 1)]
        gain = _toward_data(blur, noise, rms, fit)
        # In two parts, since the gain would blow up what blurring the sky gets wrong at an edge.
        sky -= blur.filtered(replace(like, values=sky - first), gain * blur.beam).values
        sky += blur.filtered(replace(like, values=misfit), gain).values
        for rows, spin in groups:
            level = np.broadcast_to(np.sqrt(np.mean(rms[rows] ** 2)), grid.size)
            images, view = sky[rows] if spin else sky[rows][0], step % tiled.VIEWS
            sky[rows] -= tiled.noise_in(images, images, level, seen, grid, view, threads, spin=spin)
            mean[rows] += (sky[rows] - first[rows]) / averaged * (step >= count - averaged)
    return replace(like, values=mean * min(fit.trust or 0, 1))


def _toward_data(blur: Blur, noise: Array, rms: Array, fit: Fit) -> Array:
    """The gain of the step to the data, for a network that is told of white noise of this `rms`.

    At its peak the step's noise has 1/(4·pull) times the power of that. Over a wide band, as behind
    a narrow beam, the network would keep such an excess as signal, so the pull then rises to ¼.
    It is ¼ under correlated noise too, which no step makes quite even.
    """
    grid, least = fit.grid, _PULL if fit.noise.grid is not None or fit.noise.is_white else 1 / 4
    relative = blur.spread(noise * ratio(1 / white_power(grid), rms[:, None] ** 2))

    def gain(pull: Array | float) -> Array:
        total = np.abs(blur.beam) ** 2 + np.maximum(pull * relative, _LEAST)
        return blur.beam.conj() * ratio(1.0, total)

    power = np.abs(gain(_PULL)) ** 2 * relative * blur.modes
    loudness = power.sum(tuple(range(1, power.ndim)), keepdims=True) / grid.size
    return gain(np.clip(_PULL * loudness / _LOUDEST, least, 1 / 4))


def _evened(fit: Fit, blurred: Array) -> tuple[Array, Array]:
    """Data with no holes, whose noise is nowhere above the typical one; and that noise's spectrum.

    Holes and loud places keep less of their residual, and so do stripes, which no spectrum holds.
    """
    noise, residual = fit.noise, fit.pixels((fit.data - fit.clean) * fit.seen)
    if noise.has_quiet_orders:
        return blurred, noise.spectrum()
    if not fit.obs.is_map or not noise.variance_map:
        return blurred + residual, noise.spectrum()
    variance = noise.pixel_variance(fit.grid)
    typical = np.median(variance[:, sample(fit.grid.size)], axis=1, keepdims=True)
    residual *= np.minimum(typical / variance, 1)
    return blurred + residual, noise.spectrum() * typical / variance.mean(axis=1, keepdims=True)
