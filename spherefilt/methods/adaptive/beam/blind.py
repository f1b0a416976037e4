"""Removing a beam from a map whose noise is unknown, or in much doubt.

For data of power P and noise N, the Wiener gain is (1 − N/P)/B. A gain above 1 may blow up noise
that hides under the sky, so it is taken only as far as it holds for N on the high side. A gain up
to 1 blows nothing up, so that far the noise is taken to be what was found.
"""

import numpy as np

from spherefilt.geometry import alm, conversion
from spherefilt.geometry.arrays import Array, ratio
from spherefilt.geometry.fields import Field
from spherefilt.methods import signal_spectrum
from spherefilt.methods.adaptive.beam.blur import Blur
from spherefilt.methods.observation import Observation
from spherefilt.noise.inference.estimation import suspected_power


def removed(data: Field, obs: Observation, found: Array | None = None) -> Field:
    """`data` are the observation's with any holes filled, or filtered for the spectrum `found`."""
    assert obs.beam is not None
    blur, beam = Blur(obs), obs.beam[:, : obs.bandlimit]
    modes, passed = signal_spectrum.modes_of(obs) * obs.seen_share, np.abs(blur.beam)

    def spectrum(field: Field) -> Array:
        return alm.spectrum(conversion.quadrature(field, obs.bandlimit, obs.threads))

    def wiener(noise: Array) -> Array:
        signal = signal_spectrum.fitted(observed, modes, noise, obs.kind)
        sharp = signal_spectrum.without_rise(ratio(signal, beam**2), beam)
        return ratio(blur.spread(ratio(sharp * beam**2, signal + noise)), passed)

    observed = spectrum(obs.whole)
    gain = wiener(suspected_power(obs, obs.keep_below))
    if found is not None:
        applied = blur.spread(np.sqrt(ratio(spectrum(data), observed)))
        # The filter passes more than that in bright or quiet places, so it is undone only so far.
        most = 1 / np.maximum(passed, 1 / 2)
        gain = np.maximum(gain, np.minimum(ratio(np.minimum(wiener(found), 1), applied), most))
    gain = np.where(gain > 1, gain * np.sign(blur.beam.conj()), 1)
    return conversion.like(blur.filtered(data, gain), data, threads=obs.threads)
