"""Learning the signal and the noise of a stack by turns, each from the estimate that they give.

Month t of the anomalies, in cm of water, is

    y_t = c + Σ_k φ_k(t)·x_k + r_t + n_t

c is a free constant; φ_k are a trend and the annual and semiannual waves, with the fields x_k; r_t
is the rest of the month's signal, and n_t its noise. The trend, each pair of waves and the rest are
a `Part` each. The x_k are fitted by weighted least squares, with r + n as their noise, and then
filtered. What they leave is filtered month by month, so nothing is smoothed in time.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from spherefilt.geometry.arrays import Array
from spherefilt.geometry.grids import fast_grid
from spherefilt.methods.joint.gravity import stripes, tables
from spherefilt.methods.joint.gravity.parts import Part
from spherefilt.methods.joint.gravity.stripes import Modes
from spherefilt.runtime import progress

_WARM_ROUNDS = 4  # for the noise alone, with even strengths, which need no transform
_ROUNDS = 3  # for the strengths too
_STEPS = 15  # of conjugate gradients for the months in a round; the last solution gets more
_TERM_STEPS = 100  # for a trend or a season, whose strengths vary more, and which are few
_TOLERANCE = 1e-3
_MONTHS_PER_TERM = 3
_SHORTEST = 1.85  # years from the first epoch to the last: two cycles tell seasons from a trend
_INFLATION = 4  # the most that a term's variance may grow for its likeness to the others


class Fit(NamedTuple):
    signal: Array  # a table, with a mean of zero over the months
    noise: Array  # spectra: (months, L)
    error: Array


def terms(years: Array) -> list[Array]:
    """The columns φ of the trend and of each season, as far as these epochs determine them."""
    time = years - years.mean()
    if np.ptp(time) < _SHORTEST:
        return []
    waves = [np.sqrt(2) * np.exp(2j * np.pi * k * time)[:, None].view(float) for k in (1, 2)]
    kept: list[Array] = []
    for term in (time[:, None] / time.std(), *waves):
        design = np.column_stack([np.ones_like(time), *kept, term])
        distinct = np.linalg.eigvalsh(design.T @ design / len(time))[0] > 1 / _INFLATION
        if distinct and len(time) >= _MONTHS_PER_TERM * design.shape[1]:
            kept.append(term)
    return kept


class Model:
    """All that has been learnt so far."""

    def __init__(
        self, data: Array, years: Array, used: Array, spectrum: Array, clear: int, threads: int
    ) -> None:
        """The noise starts as all the scatter, and the strengths as that below degree `clear`."""
        self.data, self.used, self.months = data, used, len(years)
        groups = terms(years)
        self.design = np.column_stack([np.ones(self.months), *groups])
        ends = np.cumsum([1] + [group.shape[1] for group in groups])
        self.columns = [slice(*pair) for pair in zip(ends, ends[1:], strict=False)]

        fields, rest, level = robust_fit(data, self.design)
        self.level = np.broadcast_to(level, data.shape)
        self.modes = Modes.of(stripes.scatter_of(rest / level**0.5), self.months, spectrum, used)

        def part(table: Array, average: Callable[[Array], Array]) -> Part:
            power = tables.squared(table)[:, :clear] / spectrum[:clear, None]
            grid = fast_grid(len(data))
            return Part(np.full(grid.size, average(power[used[:, :clear]].mean(0))), grid, threads)

        self.terms = [part(fields[..., columns], np.mean) for columns in self.columns]
        self.rest = part(rest, np.median)

    def fit(self) -> Fit:
        with progress.task("Filtering the months", _WARM_ROUNDS + (_ROUNDS + 3) * _STEPS) as update:
            done = 0
            for turn in range(-_WARM_ROUNDS, _ROUNDS + 1):
                modes, last = self.modes, turn == _ROUNDS
                data = tables.times(modes.forth, self.data)
                regular, doubt = self._regular(data, learn=0 <= turn < _ROUNDS)
                weights = 1 / (self.rest.mean * modes.power + self.level)
                data -= regular
                data -= np.sum(weights * data, 2, keepdims=True) / weights.sum(2, keepdims=True)
                steps = 1 if turn < 0 else 3 * _STEPS if last else _STEPS
                tolerance = _TOLERANCE / 10 if last else _TOLERANCE
                for iterate in self.rest.solve(data, self.level, modes, tolerance, steps):
                    pull, found = iterate
                    update(done := done + 1)
                gain, error = self.rest.shares(self.level, modes)
                error += (1 - gain) ** 2 * doubt
                if last:
                    break
                if turn >= 0:
                    self.rest.learn(found, self.level, modes)
                self._learn_noise(
                    self.level * pull, error + (1 - gain) ** 2 / weights.sum(2, keepdims=True)
                )
        signal = tables.times(modes.back, regular + found)
        signal -= signal.mean(axis=2, keepdims=True)
        return Fit(signal, modes.spectra(self.level), modes.spectra(error))

    def _regular(self, data: Array, learn: bool) -> tuple[Array, Array]:
        """The filtered trend and seasons in each month, and the variance of their error."""
        modes, design = self.modes, self.design
        weights = 1 / (self.rest.mean * modes.power + self.level)
        normal = np.tensordot(weights, design[:, :, None] * design[:, None], 1)
        covariance = np.linalg.inv(normal)
        fields = np.einsum("mjik,mjk->mji", covariance, (weights * data) @ design)
        variances = np.diagonal(covariance, axis1=2, axis2=3).copy()
        for part, columns in zip(self.terms, self.columns, strict=True):
            raw, noise = fields[..., columns].copy(), variances[..., columns]
            for _ in range(2 if learn else 1):
                *_, (_, found) = part.solve(raw, noise, modes, _TOLERANCE, _TERM_STEPS)
                if learn:
                    part.learn(found, noise, modes)
            fields[..., columns], variances[..., columns] = found, part.shares(noise, modes)[1]
        return fields[..., 1:] @ design.T[1:], variances[..., 1:] @ design.T[1:] ** 2

    def _learn_noise(self, noise: Array, hidden: Array) -> None:
        """A step of expectation-maximisation, from the noise's estimate and its error variance."""
        modes = self.modes
        level = stripes.levels(tables.squared(noise) + hidden, modes.counts)
        self.level = level / np.exp(np.log(level).mean(axis=2, keepdims=True))
        scatter = stripes.scatter_of(noise / np.sqrt(self.level))
        scatter += np.eye(len(noise)) * np.mean(hidden / self.level, axis=2, keepdims=True)
        scatter = modes.back @ scatter @ modes.back.mT
        self.modes = Modes.of(scatter, self.months, modes.spectrum, self.used)


def robust_fit(data: Array, design: Array) -> tuple[Array, Array, Array]:
    """Least squares that bad months do not spoil: the fields, the rest, and each month's level."""
    rest = (
        data - np.median(data.real, 2, keepdims=True) - 1j * np.median(data.imag, 2, keepdims=True)
    )
    level = tables.dots(rest, rest)
    level = np.maximum(level / np.median(level), 0.5)
    fields = data @ (np.linalg.pinv(design / level[:, None] ** 0.5) / level**0.5).T
    return fields, data - fields @ design.T, level
