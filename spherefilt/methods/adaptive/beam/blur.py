"""The modes in which a beam is a plain gain: degrees, or on a patch plane waves."""

from dataclasses import replace

import numpy as np

from spherefilt.geometry import alm, conversion
from spherefilt.geometry.arrays import Array, ratio
from spherefilt.geometry.fields import Field, Harmonics, Map
from spherefilt.geometry.psf import Waves
from spherefilt.methods.observation import Observation


class Blur:
    """`beam`, and any gain made from it and from `spread` spectra, has a value for each mode."""

    def __init__(self, obs: Observation) -> None:
        assert obs.beam is not None
        self._obs, self._size = obs, obs.beam.shape[1]
        self._waves, self.beam = None, obs.beam
        if obs.patch and (obs.psf or not obs.kind.has_spin):
            self._waves = waves = Waves(obs.patch, obs.threads)
            self.beam = obs.psf.transfer(*waves.frequencies) if obs.psf else waves.spread(obs.beam)

    @property
    def modes(self) -> Array:
        """How many of the data's modes each value stands for."""
        if not self._waves:
            return alm.multiplicity(self._size)
        inside = self._waves.spread(1.0 * (np.arange(self._obs.data.bandlimit) < self._size)[None])
        return inside * self._obs.data.values.shape[1] / inside.size

    def spread(self, spectra: Array) -> Array:
        """Spectra (components, degrees), which keep their last value where they end early."""
        spectra = np.pad(spectra, [(0, 0), (0, self._size - spectra.shape[1])], "edge")
        if self._waves and self._obs.kind.has_spin:  # the waves are those of Q and U
            spectra[-2:] = spectra[-2:].mean(axis=0)
        return self._waves.spread(spectra) if self._waves else spectra

    def wiener(self, data: Field, signal: Array, noise: Array) -> tuple[Field, Field | None]:
        """The sharp sky for `spread` spectra, and on a patch what comes in from beyond its edges.

        That is the light which `filtered` misses, since it takes the sky there as a mirror image.
        """
        power = np.abs(self.beam) ** 2 * signal + noise
        gain, obs = self.beam.conj() * ratio(signal, power), self._obs
        if not self._waves:
            return self.filtered(data, gain), None
        data = conversion.like(data, obs.data, threads=obs.threads)
        if not obs.whole_band and obs.remainder:  # cut off, the data would ring at the edges
            data = replace(data, values=data.values + obs.remainder.values)
        sharp, shown = self._waves.continued(data.values, obs.seen, power, gain, gain * self.beam)
        shown -= self._waves.filtered(sharp, self.beam)
        return replace(data, values=sharp), replace(data, values=shown)

    def filtered(self, field: Field, gain: Array) -> Field:
        """The field under a gain. Detail beyond the degrees gets that of the last one."""
        threads = self._obs.threads
        if self._waves:
            field = conversion.like(field, self._obs.data, threads=threads)
            return replace(field, values=self._waves.filtered(field.values, gain))
        if isinstance(field, Harmonics):
            return replace(field, values=alm.scaled(field.values, gain[:, : field.bandlimit]))
        return _filtered_pixels(field, gain, threads)


def _filtered_pixels(field: Map, gain: Array, threads: int) -> Map:
    """The quadrature aliases HEALPix's finest degrees, which cancels where the gain is level."""
    last = gain[:, -1:].astype(field.values.dtype)
    if field.kind.has_spin:
        last[-2:] = last[-2:].mean()
    mean = field.values.mean(axis=1, keepdims=True) * field.kind.support(1)
    rest = replace(field, values=field.values - mean)  # a quadrature would leak a large mean
    sums = alm.scaled(conversion.quadrature(rest, gain.shape[1], threads), gain - last)
    np.multiply(rest.values, last, out=rest.values)
    np.add(rest.values, gain[:, :1] * mean, out=rest.values, casting="same_kind")
    conversion.add(rest, Harmonics(sums, field.kind), threads=threads)
    return rest
