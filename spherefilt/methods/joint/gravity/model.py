"""The model of a stack, and the linear filter that it gives.

Month t of the anomalies, in cm of water, is

    y_t = c + Σ_k φ_k(t)·x_k + r_t + n_t

c is a free constant; the φ_k are those of `timeline`, with the fields x_k; r_t is the rest of the
month's signal, and n_t its noise. The trend, each pair of waves, each step and
the rest are a `Part` each. The x_k are fitted by weighted least squares, with r + n as their noise,
and then filtered together. What they leave is filtered month by month, so nothing is smoothed in
time. Tables are in the noise's modes, unless they are said to be by degree.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from spherefilt.geometry import alm
from spherefilt.geometry.arrays import Array
from spherefilt.methods.joint.gravity import solving, tables
from spherefilt.methods.joint.gravity.parts import Part
from spherefilt.methods.joint.gravity.stripes import Modes
from spherefilt.methods.joint.gravity.timeline import Timeline

STEPS = 40  # of the solver, for the months
_TERM_STEPS = 200  # the strength of a trend or a step varies far more than that of the rest

_RIDGE = 1e-7  # of the weights' sum: keeps the fit solvable if two terms are alike at its epochs


class Memory(NamedTuple):
    """How the rest lasts from month to month. The filter makes no use of it, but its errors do."""

    share: float = 0.0  # of its variance
    years: float = 1.0  # in which the correlation of that share falls by a factor of e

    def correlation(self, epochs: Array) -> Array:
        lasting = np.exp(-np.abs(epochs[:, None] - epochs) / self.years)
        return np.asarray(self.share * lasting + (1 - self.share) * np.eye(len(epochs)))


@dataclass(eq=False)
class Model:
    years: Array  # the months' mid-epochs
    counted: Array  # whether each month enters the fit of the terms, and the mean that is zero
    timeline: Timeline
    modes: Modes
    level: Array  # the noise's variance: (order, mode, month)
    terms: list[Part]  # one for each of the timeline's columns
    rest: Part
    memory: Memory = field(default_factory=Memory)

    @property
    def design(self) -> Array:
        return self.timeline.design(self.years)

    @property
    def left_by_terms(self) -> Array:
        """The matrix that takes the terms out of a series, by plain least squares."""
        design = self.design
        return np.asarray(np.eye(len(design)) - design @ np.linalg.pinv(design))

    @property
    def parts(self) -> list[tuple[Part, slice]]:
        return list(zip(self.terms, self.timeline.columns, strict=True))

    @property
    def jumps(self) -> list[int]:
        """The field that is each step's jump."""
        return [1 + each.start for each in self.timeline.columns[len(self.timeline.cycles) :]]

    @property
    def weights(self) -> Array:
        """The inverse variance of r + n in each mode and counted month."""
        return np.asarray(self.counted / (self.rest.mean * self.modes.power + self.level))

    def at(self, years: Array, like: Array, counted: Array) -> "Model":
        """For other months, each with the noise and events of the month that it is `like`.

        One that is like −1 has a typical month's noise.
        """
        events = self.rest.events
        rest = replace(self.rest, events={i: events[k] for i, k in enumerate(like) if k in events})
        level = np.where(like < 0, 1, self.level[..., like])
        return replace(self, years=years, counted=counted, level=level, rest=rest)

    def least_squares(self, data: Array, weights: Array) -> tuple[Array, Array]:
        """c and the x_k with no prior, and their covariance (order, mode, field, field)."""
        design = self.design
        normal = np.tensordot(weights, design[:, :, None] * design[:, None], 1)
        normal += _RIDGE * normal[..., :1, :1] * np.diag(np.arange(design.shape[1]) > 0)
        covariance = np.linalg.inv(normal)
        return tables.mixed(covariance, (weights * data) @ design), covariance

    def fields(
        self, data: Array, steps: int = _TERM_STEPS, lessons: int = 0
    ) -> tuple[Array, Array]:
        """c and the filtered x_k, and the variances of their errors.

        The strengths of the x_k are first learnt anew, `lessons` times.
        """
        modes, weights = self.modes, self.weights
        fields, covariance = self.least_squares(data, weights)
        raw, noise = fields[..., 1:].copy(), covariance[..., 1:, 1:].copy()
        variances, pull = np.zeros(fields.shape), None
        for turn in range(lessons + 1 if self.terms else 0):
            (pull, fields[..., 1:]), hiding = solving.terms(
                self.parts, raw, noise, modes, steps, pull
            )
            for part, k in self.parts:
                if turn < lessons:
                    part.learn(part.powers(fields[..., 1:][..., k], hiding[..., k], modes))
                else:
                    variances[..., 1:][..., k] = hiding[..., k] * part.gain(hiding[..., k], modes)
        fields[..., 0] = np.average(data - self.regular(fields), axis=2, weights=weights)
        return fields, variances

    def regular(self, fields: Array) -> Array:
        """Σ φ_k·x_k in each month."""
        return fields[..., 1:] @ self.design.T[1:]

    def rests(self, data: Array, fields: Array, steps: int = STEPS) -> tuple[Array, Array]:
        """The estimates of n and of r in each month."""
        left = data - fields @ self.design.T
        pull, found = solving.months(self.rest, left, self.level, self.modes, steps)
        return self.level * pull, found

    def error(self, variances: Array) -> tuple[Array, Array]:
        """The rest's gain, and the variance of each month's error, given those of the fields."""
        gain = self.rest.gain(self.level, self.modes)
        return gain, gain * self.level + (1 - gain) ** 2 * (
            variances @ self.centred(self.design.T) ** 2
        )

    def filtered(self, data: Array) -> Array:
        """The signal by degree, less its mean."""
        fields, _ = self.fields(data)
        signal = self.regular(fields) + self.rests(data, fields)[1]
        return self.centred(tables.times(self.modes.back, signal))

    def centred(self, table: Array) -> Array:
        return np.asarray(table - table[..., self.counted].mean(axis=-1, keepdims=True))

    def simulated(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """A signal and a noise drawn from the model, by degree."""
        size, months = len(self.level), len(self.years)
        # The rest's strength was learnt from what the terms leave of it, which is less if it lasts.
        correlation, left = self.memory.correlation(self.years), self.left_by_terms
        values, vectors = np.linalg.eigh(correlation * np.trace(left) / np.sum(left * correlation))
        signal = self.rest.coloured(
            vectors * np.sqrt(values.clip(0)) @ alm.white(rng, months, size)
        )
        for part, k in self.parts:
            columns = self.design.T[1:][k]
            signal += part.coloured(alm.white(rng, len(columns), size)) @ columns
        white = rng.standard_normal((size, size, 2 * months)).view(complex)
        white[0].imag = 0
        noise = white * np.sqrt(self.level / tables.copies(size))
        return signal * self.modes.used[..., None], tables.times(self.modes.back, noise)
