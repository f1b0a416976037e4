"""Learning the signal and the noise of a stack by turns, each from the estimate that they give.

Month t of the anomalies, in cm of water, is

    y_t = c + Σ_k φ_k(t)·x_k + r_t + n_t

c is a free constant; φ_k are a trend and the annual and semiannual waves, with the fields x_k; r_t
is the rest of the month's signal, and n_t its noise. The trend, each pair of waves and the rest are
a `Part` each. The x_k are fitted by weighted least squares, with r + n as their noise, and then
filtered. What they leave is filtered month by month, so nothing is smoothed in time.
"""

from typing import NamedTuple

import numpy as np

from spherefilt.geometry.arrays import Array
from spherefilt.geometry.grids import fast_grid
from spherefilt.methods.joint.gravity import stripes, tables
from spherefilt.methods.joint.gravity.parts import Part
from spherefilt.methods.joint.gravity.start import Start
from spherefilt.methods.joint.gravity.stripes import Modes
from spherefilt.runtime import progress

_WARM_ROUNDS = 6  # for the noise alone; the strengths are still even, so one step solves each
_ROUNDS = 3  # for the signal too
_TERM_ROUNDS = 2  # within each of those: a trend or a season has sharper edges to learn
_STEPS = 12  # of conjugate gradients, for the months in one round
_LAST_STEPS = 40
_TERM_STEPS = 200  # for a trend or a season, whose strength varies more, and whose layers are few


class Fit(NamedTuple):
    signal: Array  # a table, with a mean of zero over the months
    noise: Array  # spectra: (months, L)
    error: Array


class Model:
    """All that has been learnt so far of a table of anomalies."""

    def __init__(self, data: Array, used: Array, start: Start, threads: int) -> None:
        self.data, self.used, self.design = data, used, start.design
        self.level = np.broadcast_to(start.level, data.shape)
        self.modes = Modes.of(start.scatter, data.shape[2], start.signals[-1][0], used)
        grid = fast_grid(len(data))
        *terms, self.rest = (
            Part(spectrum, np.full(grid.size, k), grid, threads) for spectrum, k in start.signals
        )
        self.terms = list(zip(terms, start.columns, strict=True))

    def fit(self) -> Fit:
        rounds = [1] * _WARM_ROUNDS + [_STEPS] * _ROUNDS + [_LAST_STEPS]
        with progress.task("Filtering the months", sum(rounds)) as update:
            for turn, steps in enumerate(rounds):
                learn = _WARM_ROUNDS <= turn < len(rounds) - 1
                rest, regular, doubt = self._without_terms(learn)
                for step, iterate in enumerate(
                    self.rest.solve(rest, self.level, self.modes, steps)
                ):
                    pull, found = iterate
                    update(sum(rounds[:turn]) + step + 1)
                gain = self.rest.gain(self.level, self.modes)
                error = gain * self.level + (1 - gain) ** 2 * doubt
                if learn:
                    self.rest.learn(found, self.level, self.modes)
                if turn < len(rounds) - 1:
                    mean_error = (1 - gain) ** 2 / self._weights().sum(axis=2, keepdims=True)
                    self._learn_noise(self.level * pull, error + mean_error)
        signal = tables.times(self.modes.back, regular + found)
        signal -= signal.mean(axis=2, keepdims=True)
        return Fit(signal, self.modes.spectra(self.level), self.modes.spectra(error))

    def _weights(self) -> Array:
        """The inverse variance of r + n in each mode and month."""
        return 1 / (self.rest.mean * self.modes.power + self.level)

    def _without_terms(self, learn: bool) -> tuple[Array, Array, Array]:
        """In modes: r + n, the filtered Σ φ·x, and the variance of that sum's error."""
        modes, design, weights = self.modes, self.design, self._weights()
        data = tables.times(modes.forth, self.data)
        covariance = np.linalg.inv(np.tensordot(weights, design[:, :, None] * design[:, None], 1))
        fields = np.einsum("mjik,mjk->mji", covariance, (weights * data) @ design)
        variances = np.diagonal(covariance, axis1=2, axis2=3).copy()
        for part, columns in self.terms:
            raw, noise = fields[..., columns].copy(), variances[..., columns]
            *_, (_, found) = part.solve(raw, noise, modes, _TERM_STEPS)
            for _ in range(_TERM_ROUNDS if learn else 0):
                part.learn(found, noise, modes)
                *_, (_, found) = part.solve(raw, noise, modes, _TERM_STEPS)
            fields[..., columns], variances[..., columns] = found, noise * part.gain(noise, modes)
        regular = fields[..., 1:] @ design.T[1:]
        data -= regular
        data -= np.average(data, axis=2, weights=weights, keepdims=True)
        return data, regular, variances[..., 1:] @ design.T[1:] ** 2

    def _learn_noise(self, noise: Array, hidden: Array) -> None:
        """A step of expectation-maximisation, from the noise's estimate and its error variance."""
        modes, size = self.modes, len(noise)
        level = stripes.levels(tables.squared(noise) + hidden, modes.counts)
        self.level = level / np.exp(np.log(level).mean(axis=2, keepdims=True))
        scatter = stripes.scatter_of(noise / np.sqrt(self.level))
        scatter += np.eye(size) * np.mean(hidden / self.level, axis=2, keepdims=True)
        scatter = modes.back @ scatter @ modes.back.mT
        self.modes = Modes.of(scatter, noise.shape[2], self.rest.spectrum, self.used)
