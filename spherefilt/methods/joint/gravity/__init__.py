"""A blind filter for a stack of monthly gravity fields.

`fitting` has the model, `stripes` its noise, `parts` its signal, and `start` the first guess.
"""

from dataclasses import dataclass

import numpy as np

from spherefilt.covariance.uncorrelated import Isotropic
from spherefilt.geometry import alm
from spherefilt.geometry.arrays import Array
from spherefilt.geometry.fields import Harmonics
from spherefilt.methods.joint import water
from spherefilt.methods.joint.gravity import fitting, start, tables
from spherefilt.methods.observation import Estimate, Observation
from spherefilt.noise.correlated import CorrelatedNoise
from spherefilt.runtime.errors import InputError

FEWEST = 6  # months

_LOWEST = 2  # the Earth's mass is fixed, and satellites orbit its centre
_TABLES = 24  # held at once, each of L² complex numbers a month
_MATRICES = 12  # held at once, each of L³ real numbers
_ONLY_WATER = (
    "in Stokes coefficients it is that of the lowest degrees, where the signal hides the noise; "
    "see water_cm"
)
_NO_NOISE = (
    "the months' power does not rise with degree as a satellite's noise does, so they are left "
    "unchanged; they may be filtered already, or cut at a low degree"
)


@dataclass(frozen=True, eq=False)
class MonthEstimate(Estimate):
    """Its noise and error are those of the month's anomaly from the mean of the stack."""

    error_spectrum: Array | None = None  # (1, L)


def memory(months: int, bandlimit: int) -> float:
    """The bytes that `run` needs."""
    return bandlimit**2 * (16.0 * _TABLES * months + 8.0 * _MATRICES * bandlimit)


def run(observations: list[Observation], years: Array) -> list[Estimate]:
    """Filter dimensionless Stokes coefficients, whose mid-epochs are `years`.

    The mean of the months, degrees 0 and 1, and any constant coefficient pass through.
    """
    size, threads = observations[0].bandlimit, observations[0].threads
    stack = np.array([obs.alm[0] for obs in observations], complex)
    _refuse_padding(stack, years)
    static, to_water = stack.mean(axis=0), water.centimetres(size)
    varies = (stack != stack[0]).any(axis=0) & (alm.degrees_and_orders(size)[0] >= _LOWEST)
    data = tables.tabled(alm.scaled((stack - static) * varies, to_water))
    used = tables.tabled(varies[None])[..., 0]
    guess = start.first_guess(data, years, used)
    if guess is None:
        return [
            MonthEstimate(Harmonics(each.alm.copy()), caveat=_NO_NOISE) for each in observations
        ]

    fit = fitting.Model(data, used, guess, threads).fit()
    clean = np.where(varies, static + alm.scaled(tables.packed(fit.signal), 1 / to_water), stack)
    noises, errors = fit.noise / to_water**2, fit.error / to_water**2
    kept = slice(observations[0].keep_below)
    errors[:, kept] = noises[:, kept]
    return [
        MonthEstimate(
            Harmonics(obs.with_kept(values[None])),
            CorrelatedNoise(Isotropic(noise[None])),
            caveat=_ONLY_WATER,
            error_spectrum=error[None],
        )
        for obs, values, noise, error in zip(observations, clean, noises, errors, strict=True)
    ]


def _refuse_padding(stack: Array, years: Array) -> None:
    """Zeros in place of a month's last degrees would spoil the mean, and with it every month."""
    held = alm.spectrum(stack) > 0
    highest = (held * np.arange(held.shape[1])).max(axis=1)
    if (least := highest.min()) < highest.max():
        raise InputError(
            f"The gravity field of {years[highest.argmin()]:.2f} has only zeros above degree "
            f"{least}, and others go on to {highest.max()}; leave it out, or give --lmax {least}."
        )
