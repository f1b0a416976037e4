"""How well a signal's spectrum and white noise of a given level explain a binned spectrum.

The signal is a falling power law, which may bend a little and may end at a beam or a band limit.
Or it has broad bumps about such a law, as the CMB has. The evidence is summed over all of these,
since a floor would otherwise be found wherever it makes up for a law that does not quite fit.
"""

import numpy as np

from spherefilt.geometry.arrays import Array

_MISFITS = (0.002, 0.015, 0.06)  # how far log C_ℓ may stray from its law in one bin
_BUMPS = ((0.4, 0.4), (0.12, 0.1))  # heights in log C_ℓ, and widths in log ℓ


class Evidence:
    def __init__(self, bins: Array, observed: Array) -> None:
        """`bins` has the modes of each degree in each bin, and `observed` each bin's mean power."""
        self._observed, counts = observed, bins.sum(axis=1)
        self._chance = 2 / counts
        x = (np.arange(bins.shape[1]) + 0.5) / bins.shape[1]
        laws, self._prior = _laws(x)
        mean = bins / counts[:, None]
        self._laws, beam = mean @ laws.T, mean @ x**2
        self._where = where = mean @ np.log(2 * x)

        def strays(slope: float, bend: float, misfit: float) -> Array:
            """The covariance of log C_ℓ about a law whose amplitude has been fitted."""
            terms = np.stack([0.3 * np.ones_like(where), slope * where, bend * where**2])
            return terms.T @ terms + misfit**2 * np.eye(len(where))

        # A slope and a bend of half a step fill the gaps between the laws.
        self._strays = np.stack([strays(0.17, 0.05, misfit) for misfit in _MISFITS])
        apart = where[:, None] - where
        bumps = sum(height**2 * np.exp(-((apart / width) ** 2) / 2) for height, width in _BUMPS)
        bumpy = strays(0.7, 0.1, 0.02) + bumps
        self._bumpy = np.stack([bumpy, bumpy + 9 * np.outer(beam, beam)])
        self._bumpy_laws = np.exp(-2 * where[:, None] - np.outer(beam, [0, 4]))

    def cost(self, level: float) -> float:
        """−2·log of the evidence for a level."""
        costs = np.append(self._smooth(level), self._with_bumps(level))
        return float(-2 * np.logaddexp.reduce(-costs / 2))

    def _smooth(self, level: float) -> Array:
        """The cost of each misfit and law."""
        signal, weights = self._fitted(self._laws, level)
        residuals = _residuals(self._observed[:, None] / (signal + level))
        likeliest = signal[:, np.argmin(weights @ residuals**2 + self._prior)]
        scatter = self._scatter(likeliest / (likeliest + level), self._strays)
        deviance = np.sum((np.linalg.inv(np.linalg.cholesky(scatter)) @ residuals) ** 2, axis=1)
        return self._tempered(deviance) + np.linalg.slogdet(scatter)[1][:, None] + self._prior

    def _with_bumps(self, level: float) -> Array:
        """The cost without and with a beam, in Laplace's approximation about the best bumps."""
        laws, bumps = self._fitted(self._bumpy_laws, level)[0].T, np.zeros(self._bumpy.shape[:2])
        for _ in range(12):
            signal = laws * np.exp(bumps)
            share = signal / (signal + level)
            scatter = self._scatter(share, self._bumpy)
            residuals = _residuals(self._observed / (signal + level)) + share * bumps
            pull = np.linalg.solve(scatter, residuals[..., None])
            step = (self._bumpy @ (share[..., None] * pull))[..., 0] - bumps
            bumps += step / np.maximum(1, np.abs(step).max(axis=1, keepdims=True) / 2)
        deviance = np.sum(residuals * pull[..., 0], axis=1)
        # However bumpy, a signal falls through the last octave, or else it passes for noise.
        octave = self._where > 0
        slopes = np.polyfit(self._where[octave], np.log(signal[:, octave].T), 1)[0]
        prior = np.array([0, 2]) + (np.maximum(slopes + 1, 0) / 0.1) ** 2
        return self._tempered(deviance) + np.linalg.slogdet(scatter)[1] + prior

    def _fitted(self, laws: Array, level: float) -> tuple[Array, Array]:
        """Each law (bins, laws) at its likeliest amplitude, and the weight that each bin had."""
        observed, coarse = self._observed[:, None], slice(len(laws) // 2)
        above = np.maximum(observed - level, 0.1 * observed)
        weights = 1 / (self._chance + (0.02 * np.clip(1 - level / self._observed, 0, 1)) ** 2)
        signal = laws * np.exp(np.log(above[coarse] / laws[coarse]).mean(axis=0))
        for _ in range(4):  # Fisher scoring
            inverse = 1 / (signal + level)
            share = signal * inverse
            step = weights @ (share * (observed * inverse - 1)) / (weights @ share**2 + 1e-9)
            signal *= np.exp(np.clip(step, -2, 2))
        return signal, weights

    def _scatter(self, share: Array, strays: Array) -> Array:
        """The covariance of the residuals. Only the signal's share of a bin strays."""
        return np.diag(self._chance) + share[..., None] * strays * share[..., None, :]

    def _tempered(self, deviance: Array) -> Array:
        """Student's form: a poor fit means that the model is wrong, and then less is certain."""
        count = len(self._chance)
        return 3 * count * np.log1p(deviance / (2 * count))


def _residuals(excess: Array) -> Array:
    """For observed over expected power, about excess − 1 but more nearly Gaussian."""
    return np.sign(excess - 1) * np.sqrt(2 * np.maximum(excess - 1 - np.log(excess), 0))


def _laws(x: Array) -> tuple[Array, Array]:
    """Shapes of a signal's spectrum at x = ℓ/L, as (laws, degrees), and −2·log of their prior."""
    slopes, beams = np.linspace(-7, 0, 22), [0, 0.5, 1, 1.5, 2, 3, 4, 5, 6.5, 8, 12, 16, 32]
    slope, bend, beam = np.meshgrid(slopes, [-0.2, -0.1, 0, 0.1], beams)
    falling = (slope + 2 * np.maximum(bend, 0) < -0.7) | (beam > 3)  # else it passes for noise
    slope, bend, beam = (axis[falling, None] for axis in (slope, bend, beam))
    smooth = np.exp(slope * np.log(2 * x) + bend * np.log(2 * x) ** 2 - beam * x**2)
    # Behind a beam, point sources have no slope.
    prior = _unusual(slope) * np.where(beam > 0, 0.3, 1) + (bend / 0.1) ** 2 + 9.4 * (beam > 0)
    tilt, end = (axis.reshape(-1, 1) for axis in np.meshgrid(slopes[6:19], np.arange(5, 18) / 20))
    ending = (2 * x) ** tilt * np.where(x < end, 1, 1e-6)
    return np.vstack([smooth, ending]), np.append(prior, _unusual(tilt) + 7.4)


def _unusual(slope: Array) -> Array:
    """Natural fields have slopes near −2, or steeper."""
    return ((slope + 2) / np.where(slope > -2, 0.7, 1.5)) ** 2
