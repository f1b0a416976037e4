"""Layers behind beams B: the sharp sky of each is predicted from the others.

    estimate = p + G·adaptive(d − B·p),   G = B*/(|B|² + ε·(1 − |B|²)·N/C)

The others are added up, with the weights of the Wiener filter, into one map that has the noise of
the one that counts most. `adaptive` denoises that and removes its beam, which gives p. As in
`shared`, p holds none of the layer's own noise, and for Gaussian skies the estimate is exact.

G undoes B, except where that sinks the spectrum C of what p leaves far below the noise N. The rest
alone could not tell where that is: it is often little but noise.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from spherefilt.geometry import alm, conversion
from spherefilt.geometry.arrays import Array, ratio
from spherefilt.geometry.fields import Field
from spherefilt.geometry.psf import Psf
from spherefilt.methods import signal_spectrum
from spherefilt.methods.adaptive.beam.blur import Blur
from spherefilt.methods.joint import spectra
from spherefilt.methods.joint.blending import blended, share_of
from spherefilt.methods.observation import Estimate, Observation

_SUNK = 0.05  # ε: about the least signal, over the noise, that a fitted spectrum tells from chance
_SLIGHT = 0.1  # a smaller share of the layer's own estimate changes the error by about 1%
_FREE = 1e6  # times the noise: the power of the degrees that are not filtered
_POOLED = 3.0  # degrees over which a spectrum is smoothed, to be rid of chance
_OVERLAP = 0.2  # of what the layers see on average: with less in common, each keeps its own mask


@dataclass(frozen=True, eq=False)
class Sharpened(Estimate):
    resolved: int = 0  # how many degrees of its first component pass more than half of the sky


@dataclass(frozen=True, eq=False)
class _Transfer(Psf):
    """The PSF of a sum of layers, which is known by its gain for each plane wave."""

    gains: Array

    def transfer(self, *_: Array) -> Array:
        return self.gains


class Skies:
    """What is known of the layers' sharp skies. Each observation has a beam and its noise."""

    def __init__(self, layers: dict[int, Observation]) -> None:
        self._places = list(layers)
        self._observations = observations = list(layers.values())
        first = next((each for each in observations if each.psf), observations[0])
        self._blur, self._psf = Blur(first), first.psf
        self._beams = np.stack([each.beam for each in observations], axis=-1)  # type: ignore[misc]
        size = self._beams.shape[1]

        def padded(values: Array, mode: str) -> Array:
            return np.pad(values, [(0, 0), (0, size - values.shape[1])], mode)  # type: ignore[call-overload]

        noises = [padded(each.settled_noise.spectrum(), "edge") for each in observations]
        self._noises = np.stack([np.maximum(x, 1e-6 * x.max()) for x in noises], axis=-1)
        common = _alike(observations)
        share = np.mean([each.seen_share for each in common], axis=0)
        modes = padded(signal_spectrum.modes_of(first), "constant") * share
        coefficients = np.stack([each.alm for each in common], axis=1)
        self._signal = np.stack(
            [
                spectra.before_beams(spectra.products_of(rows, size) / seen, *known)
                for rows, seen, *known in zip(
                    coefficients, share, modes, self._passed(), self._noises, strict=True
                )
            ]
        )
        self._free = 1.0 * (np.arange(size) >= signal_spectrum.unfiltered_degrees(first))

    def estimate(self, place: int, adaptive: Callable[..., Estimate]) -> Estimate:
        """`adaptive` takes an observation, and a noise that it is to trust, if not the layer's."""
        obs = self._observations[layer := self._places.index(place)]
        sharp = self._held_down(layer, self._predicted(layer, adaptive))
        blurred = self._blur.filtered(sharp, self._gain(obs))
        rest = obs.data.values - conversion.like(blurred, obs.data, threads=obs.threads).values
        rest = (rest * obs.seen).astype(obs.data.values.dtype)
        left = adaptive(replace(obs, data=replace(obs.data, values=rest), beam=None))
        joint = replace(left, probed=None, field=_sum(left.field, blurred, obs.threads))
        # Errors can be measured only as the beam shows them, so the share is found there.
        alone = adaptive(obs.updated(beam=None))
        share = share_of(alone, joint, obs)
        if obs.keep_beam:
            return blended(joint, alone, obs, share)
        estimate = self._sharpened(layer, left, sharp)
        if share > _SLIGHT:
            estimate = blended(estimate, adaptive(obs), obs, share)
        caveat = estimate.caveat.replace("--signal-spectrum or ", "")  # a stack takes none
        return Sharpened(**vars(replace(estimate, caveat=caveat)), resolved=self._resolved(layer))

    def _held_down(self, layer: int, guess: Field) -> Field:
        """Where the beams have erased the sky, a guess with more power than it has is scaled down.

        No layer's data could take back what the network has added there in error.
        """
        from scipy.ndimage import gaussian_filter1d

        obs, whole = self._observations[layer], self._signal[..., layer, layer]
        found = alm.spectrum(conversion.quadrature(guess, whole.shape[1], obs.threads))
        excess = gaussian_filter1d(ratio(found, whole), _POOLED)
        erased = self._unknown(layer, self._beams) > whole / 2
        gain = gaussian_filter1d(1 / np.where(erased, excess.clip(1), 1), _POOLED)
        return self._blur.filtered(guess, self._blur.spread(gain))

    def _sharpened(self, layer: int, left: Estimate, guess: Field) -> Estimate:
        """The guess, with the estimate of what it leaves. Errors grow as the Wiener filter's do."""
        obs, beams = self._observations[layer], self._beams.copy()
        beam, noise = self._beams[..., layer], self._noises[..., layer]
        beams[..., layer] = 0
        power = np.where(self._free, self._unknown(layer, beams), _FREE * noise)
        # `left` has had one gain for all the modes of a degree, where a PSF gives each its own.
        gain, spread = self._gain(obs), self._blur.spread
        inverse = ratio(power, beam**2 * power + _SUNK * noise * (1 - beam**2).clip(0))
        inverse = spread(inverse) * ratio(
            spread(beam**2) * spread(power) + spread(noise),
            np.abs(gain) ** 2 * spread(power) + spread(noise),
        )
        field = _sum(self._blur.filtered(left.field, gain.conj() * inverse), guess, obs.threads)
        errors = ratio(power * noise, beam**2 * power + noise) * alm.multiplicity(len(self._free))
        return replace(
            left,
            field=field,
            spectrum=power,
            probed=None,
            error=left.error and left.error * float(ratio(errors.sum(), np.sum(errors * beam**2))),
            caveat=signal_spectrum.beam_caveat(obs, power, noise) or left.caveat,
            stages=left.stages and left.stages.then("beam"),
        )

    def _unknown(self, layer: int, beams: Array) -> Array:
        """The spectrum of what layers with these beams cannot tell of one layer's sky."""
        cross = self._signal[..., layer]
        weights, _ = _weights(self._signal, cross, beams, self._noises)
        return (cross[..., layer] - np.sum(weights * beams * cross, axis=-1)).clip(0)

    def _resolved(self, layer: int) -> int:
        unknown, whole = self._unknown(layer, self._beams), self._signal[..., layer, layer]
        return int(np.sum(unknown[0] < whole[0] / 2))

    def _passed(self) -> Array:
        """The mean product of two layers' beams in each degree: (components, L, layers, layers)."""
        passed = self._beams[..., None] * self._beams[..., None, :]
        if (patch := self._observations[0].patch) and all(x.psf for x in self._observations):
            down, across = (np.arange(length) / (2 * length) for length in patch.shape)
            psfs = [each.psf for each in self._observations if each.psf]
            gains = [np.array([x.transfer(down, s * across) for s in (1, -1)]) for x in psfs]
            degrees = patch.degrees_of_modes().ravel()
            for i, j in np.ndindex(passed.shape[2:]):
                sums = np.bincount(degrees, (gains[i] * gains[j].conj()).real.mean(axis=0).ravel())
                passed[..., i, j] = (sums / np.bincount(degrees))[: passed.shape[1]]
        return passed

    def _gain(self, obs: Observation) -> Array:
        """A layer's beam, in the modes that all are filtered in."""
        assert obs.beam is not None
        return Blur(obs).beam if obs.psf else self._blur.spread(obs.beam)

    def _spread(self, values: Array) -> Array:
        """(components, L, …) as (components, modes…, …)."""
        rows = np.moveaxis(values.reshape(*values.shape[:2], -1), -1, 0)
        spread = np.stack([self._blur.spread(row) for row in rows], axis=-1)
        return spread.reshape(*spread.shape[:-1], *values.shape[2:])

    def _predicted(self, layer: int, adaptive: Callable[..., Estimate]) -> Field:
        others = [j for j in range(len(self._observations)) if j != layer]
        observations = [self._observations[j] for j in others]
        signal, cross = self._signal[..., others, :][..., others], self._signal[..., layer, others]
        beams, noises = self._beams[..., others], self._noises[..., others]
        weights, told = _weights(signal, cross, beams, noises)
        # A layer counts by its share of the sum's noise, in the modes that the sum tells of.
        brought, modes = weights**2 * noises, told * self._free * alm.multiplicity(len(self._free))
        shares = np.tensordot(modes, ratio(brought, brought.sum(axis=-1, keepdims=True)), 2)
        lead, level = observations[shares.argmax()], noises[..., shares.argmax()]
        # The sum's beam is a mean of theirs. What that misses is put right at the end.
        loads = ratio(shares, np.tensordot(modes, beams**2, 2)) + 1e-30
        loads /= loads.sum()
        beam = np.sqrt(beams**2 @ loads)
        gains = np.stack([self._gain(each) for each in observations], axis=-1)
        mean, psf = beam, None
        if self._psf:  # the waves of one degree then differ in their weights
            signal, cross, noises, level = map(self._spread, (signal, cross, noises, level))
            weights, told = _weights(signal, cross, np.abs(gains), noises)
            mean = np.sqrt(np.abs(gains) ** 2 @ loads)
            psf = _Transfer(self._psf.image, self._psf.centre, mean)
        scale = np.sqrt(ratio(np.sum(weights**2 * noises, axis=-1), level))
        weights, back = ratio(weights, scale[..., None]), ratio(scale * mean, told)
        if not self._psf:
            weights, back = self._spread(weights), self._spread(back)
        weights = weights * ratio(gains.conj(), np.abs(gains))
        free = self._blur.spread(np.broadcast_to(self._free, beam.shape))
        parts = (
            self._blur.filtered(each.whole, weights[..., j] * free).values
            for j, each in enumerate(observations)
        )
        data = replace(lead.data, values=(sum(parts) * lead.seen).astype(lead.data.values.dtype))
        summed = replace(lead, data=data, beam=beam, psf=psf, keep_beam=False)
        return self._blur.filtered(adaptive(summed, lead.noise).field, back * free)


def _sum(field: Field, other: Field, threads: int) -> Field:
    return replace(
        field, values=field.values + conversion.like(other, field, threads=threads).values
    )


def _weights(signal: Array, cross: Array, beams: Array, noises: Array) -> tuple[Array, Array]:
    """Wiener's weights for the layers in each mode, and the share of their sum that is signal."""
    seen = signal * beams[..., None] * beams[..., None, :]
    total = seen + noises[..., None] * np.eye(beams.shape[-1])
    weights = np.linalg.solve(total, (cross * beams)[..., None])[..., 0]
    power = np.einsum("...i,...ij,...j", weights, seen, weights)
    return weights, ratio(power, power + np.sum(weights**2 * noises, axis=-1))


def _alike(observations: list[Observation]) -> list[Observation]:
    """The layers under one mask, since a hole in only one would pass for a sky of its own."""
    seen = np.all([each.seen for each in observations], axis=0)
    if seen.all() or seen.mean() < _OVERLAP * np.mean([each.seen.mean() for each in observations]):
        return observations
    mask = seen.astype(np.float32)
    return [
        replace(each, data=replace(each.data, values=each.data.values * mask), mask=mask)
        for each in observations
    ]
