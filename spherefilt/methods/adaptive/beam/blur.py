"""The modes in which a beam is a plain gain: degrees, or for an image of the PSF plane waves."""

from dataclasses import replace

import numpy as np

from spherefilt.geometry import alm, conversion
from spherefilt.geometry.arrays import Array
from spherefilt.geometry.fields import Field, Harmonics, Map
from spherefilt.geometry.psf import Waves
from spherefilt.methods.observation import Observation


class Blur:
    """`beam`, and any gain made from it and from `spread` spectra, has a value for each mode."""

    def __init__(self, obs: Observation) -> None:
        assert obs.beam is not None
        self._obs, self._size = obs, obs.beam.shape[1]
        self._waves = Waves(obs.patch, obs.threads) if obs.psf and obs.patch else None
        self.beam = (
            obs.psf.transfer(*self._waves.frequencies) if obs.psf and self._waves else obs.beam
        )

    def spread(self, spectra: Array) -> Array:
        """Spectra (components, degrees), which keep their last value where they end early."""
        spectra = np.pad(spectra, [(0, 0), (0, self._size - spectra.shape[1])], "edge")
        return self._waves.spread(spectra) if self._waves else spectra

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
