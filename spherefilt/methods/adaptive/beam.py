"""Removing the beam B from an estimate of the sky as the beam shows it.

The Wiener estimate of B·s is B times that of s, so its coefficients are divided by B. The later
stages add a change δ that is partly error, which must not be blown up. Its degrees, of power P,
get 1/B only as far as the blurred sky's own power B²·C is the larger:

    1 + (1/B − 1)·B²·C/(B²·C + κ·P).
"""

from dataclasses import replace

import numpy as np

from spherefilt.geometry import alm, conversion
from spherefilt.geometry.arrays import Array, ratio
from spherefilt.methods import signal_spectrum
from spherefilt.methods.adaptive.first_estimate import FirstEstimate
from spherefilt.methods.observation import Estimate, Observation

_CAUTION = 60.0  # κ: about the least with which no sky of `benchmarks.routes` loses by δ


def removed(estimate: Estimate, first: FirstEstimate, obs: Observation, beam: Array) -> Estimate:
    """`obs` is the observation without its beam, from which `first` and `estimate` were made."""
    field, size, threads = estimate.field, beam.shape[1], obs.threads
    blurred, noise = first.power, obs.settled_noise.spectrum()
    within = beam[:, : obs.bandlimit]
    power = signal_spectrum.as_model(blurred, noise, obs.updated(beam=within)).power
    # The fitted power is not believed where the beam has sunk the signal, so the gain is set anew.
    gain = ratio(within * power, within**2 * power + noise)
    linear = alm.scaled(first.coefficients, ratio(gain * (blurred + noise), blurred) - 1)
    beyond = (0, 0), (0, size - obs.bandlimit)
    power, noise = np.pad(power, beyond, "edge"), np.pad(noise, beyond, "edge")

    start = conversion.like(obs.harmonics(first.coefficients), field, threads=threads)
    change = replace(field, values=field.values - start.values)
    values = conversion.quadrature(change, size, threads)
    change_power = alm.spectrum(values)
    more = ratio((1 - beam) * beam * power, beam**2 * power + _CAUTION * change_power)
    values = alm.scaled(values, more)
    alm.add_to(values, linear)
    conversion.add(field, obs.harmonics(values), threads=threads)

    # The error of s is 1/B² times that of B·s, of which the checked error holds one.
    left = (ratio(power * noise, beam**2 * power + noise) - (1 + more) ** 2 * change_power).clip(0)
    error = np.sum((1 - beam**2) * left * obs.seen_share * alm.multiplicity(size))
    caveat = signal_spectrum.beam_caveat(obs.updated(beam=beam), power, noise)
    assert estimate.error is not None
    return replace(estimate, error=estimate.error + float(error), caveat=caveat or estimate.caveat)
