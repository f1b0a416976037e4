"""What is learnt from a stack, and its use: on that stack, on a later month, or on a model."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from spherefilt.geometry import alm
from spherefilt.geometry.arrays import Array
from spherefilt.methods.joint import water
from spherefilt.methods.joint.gravity import fitting, start, steps, tables
from spherefilt.methods.joint.gravity.model import Model
from spherefilt.runtime import progress

_LOWEST = 2  # the Earth's mass is fixed, and satellites orbit its centre


class Step(NamedTuple):
    year: float
    latitude: float  # in degrees, of the centre of its power
    longitude: float
    lowest: float  # the extremes of the jump, in cm of water
    highest: float


@dataclass(frozen=True, eq=False)
class Filtered:
    """Months of Stokes coefficients, one for each of the model's."""

    model: Model
    clean: Array  # (months, ·)
    variances: Array  # of the errors of the model's fields, in its modes

    def spectra(self) -> tuple[Array, Array, Array]:
        """For each month: the spectra of its noise and its error, and how much of it is data.

        That share is of the variance that the month is expected to have beside the terms. The
        filter knows no more of the remainder than it did without the month.
        """
        model, modes = self.model, self.model.modes
        gain, error = model.error(self.variances)
        error -= (1 - gain) ** 2 * model.rest.margin(modes)
        count, to_water = alm.multiplicity(len(gain)), water.centimetres(len(gain))
        unknown, prior = (
            modes.spectra(x) @ count for x in (gain * model.level, model.rest.even(modes))
        )
        noise, error = (modes.spectra(each) / to_water**2 for each in (model.level, error))
        return noise, error, 1 - unknown / prior

    def draw_error(self, rng: np.random.Generator, keep_below: int = 0) -> Array:
        """The truth less the estimate, for a truth and a noise that are drawn from the model.

        Added to the estimate, it is a draw from the posterior. It holds what the filter loses of
        the signal, and so the leakage, as well as the noise that it passes.
        """
        model = self.model
        signal, noise = model.simulated(rng)
        error = signal - model.filtered(tables.times(model.modes.forth, signal + noise))
        error[:, :keep_below] = -noise[:, :keep_below]
        return _in_stokes(model.centred(error))


@dataclass(frozen=True, eq=False)
class Learnt(Filtered):
    static: Array  # the mean of the months
    fields: Array  # c and the x_k, by degree
    offset: Array  # the mean that was taken from the signal, by degree

    @classmethod
    def of(cls, stack: Array, years: Array, threads: int) -> "Learnt | None":
        """From Stokes coefficients (months, ·). None if they show no noise.

        The mean of the months, degrees 0 and 1, and any constant coefficient pass through.
        """
        static, degrees = stack.mean(axis=0), alm.degrees_and_orders(alm.bandlimit_of(stack))[0]
        varies = (stack != stack[0]).any(axis=0) & (degrees >= _LOWEST)
        anomalies, used = _in_water((stack - static) * varies), tables.tabled(varies[None])[..., 0]
        if (guess := start.first_guess(anomalies, years, used)) is None:
            return None
        model = fitting.learnt(anomalies, used, guess, threads)
        with progress.task("Filtering the months"):
            data = tables.times(model.modes.forth, anomalies)
            fields, variances = model.fields(data)
            signal = model.regular(fields) + model.rests(data, fields)[1]
        signal, fields = (tables.times(model.modes.back, each) for each in (signal, fields))
        offset = signal.mean(axis=2, keepdims=True)
        clean = np.where(varies, static + _in_stokes(signal - offset), stack)
        return cls(model, clean, variances, static, fields, offset)

    def steps(self) -> list[Step]:
        model, grid, found = self.model, self.model.rest.grid, []
        for year, k in zip(model.timeline.steps, model.jumps, strict=True):
            jump = model.rest.pixels(tables.packed(self.fields)[k])
            x, y, z = (grid.areas * jump**4) @ steps.directions(grid)
            north, east = np.degrees([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)]).tolist()
            found.append(Step(year, north, east, float(jump.min()), float(jump.max())))
        return sorted(found)

    def noise_levels(self, anomalies: Array) -> Array:
        """The noise's variance in Stokes anomalies, over that of a typical month."""
        return self.model.modes.noise_level(self._in_modes(anomalies))

    def continued(self, stack: Array, years: Array, like: Array) -> Filtered:
        """Its own months as they were, and then these, each filtered alone about the known terms.

        A month that is `like` one of its own has that one's noise; one like −1 shows its noise.
        """
        own, modes = np.arange(len(self.clean)), self.model.modes
        counted = np.arange(len(own) + len(stack)) < len(own)
        model = self.model.at(np.r_[self.model.years, years], np.r_[own, like], counted)
        data, fields = self._in_modes(stack - self.static), tables.times(modes.forth, self.fields)
        for k in progress.steps("Filtering the months", len(stack)):
            this = slice(k, k + 1)
            month = self.model.at(years[this], like[this], counted[:1])
            if like[k] < 0:
                fitting.learn_month(month, data[..., this], fields)
                model.level[..., len(own) + k] = month.level[..., 0]
                model.rest.events |= {len(own) + k: each for each in month.rest.events.values()}
            data[..., this] = month.regular(fields) + month.rests(data[..., this], fields)[1]
        clean = self.static + _in_stokes(tables.times(modes.back, data) - self.offset)
        return Filtered(model, np.vstack([self.clean, self._or(clean, stack)]), self.variances)

    def repeated(self, stack: Array, years: Array, like: Array) -> Filtered:
        """Fields without noise, through the linear filter that the months they are `like` met."""
        model = self.model.at(np.where(like < 0, years, self.model.years[like]), like, like >= 0)
        mean = stack[model.counted].mean(axis=0)
        clean = mean + _in_stokes(model.filtered(self._in_modes(stack - mean)))
        return Filtered(model, self._or(clean, stack), self.variances)

    def _in_modes(self, anomalies: Array) -> Array:
        return tables.times(self.model.modes.forth, _in_water(anomalies))

    def _or(self, clean: Array, stack: Array) -> Array:
        """`clean`, with what the filter does not touch from `stack`."""
        return np.where(tables.packed(self.model.modes.used[..., None]), clean, stack)


def _in_water(stokes: Array) -> Array:
    return tables.tabled(alm.scaled(stokes, water.centimetres(alm.bandlimit_of(stokes))))


def _in_stokes(table: Array) -> Array:
    return alm.scaled(tables.packed(table), 1 / water.centimetres(len(table)))
