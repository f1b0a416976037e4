"""Removing a beam from a map whose noise is unknown, or in much doubt.

For data of power P, and noise N that is set on the high side, the Wiener gain is (1 − N/P)/B.
Fainter noise would allow a larger gain, so wherever this one is above 1 it can only help.
"""

import numpy as np

from spherefilt.geometry import alm, conversion
from spherefilt.geometry.arrays import ratio
from spherefilt.geometry.fields import Field
from spherefilt.methods import signal_spectrum
from spherefilt.methods.adaptive.beam.blur import Blur
from spherefilt.methods.observation import Observation
from spherefilt.noise.inference.estimation import suspected_power


def removed(data: Field, obs: Observation) -> Field:
    """`data` are the observation's with any holes filled, or an estimate of their signal."""
    assert obs.beam is not None
    blur, beam = Blur(obs), obs.beam[:, : obs.bandlimit]
    observed = alm.spectrum(conversion.quadrature(obs.whole, obs.bandlimit, obs.threads))
    noise = suspected_power(obs, obs.keep_below)
    modes = signal_spectrum.modes_of(obs) * obs.seen_share
    signal = signal_spectrum.fitted(observed, modes, noise, obs.kind)
    sharp = signal_spectrum.without_rise(ratio(signal, beam**2), beam)
    gain = ratio(blur.spread(ratio(sharp * beam**2, signal + noise)), np.abs(blur.beam))
    gain = np.where(gain > 1, gain * np.sign(blur.beam.conj()), 1)
    return conversion.like(blur.filtered(data, gain), data, threads=obs.threads)
