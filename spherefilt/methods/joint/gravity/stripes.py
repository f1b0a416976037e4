"""The noise of monthly fields, and the modes in which it is independent.

Stripes are errors that are correlated between the degrees of one order and parity. So the noise of
each order is an autoregression, n_ℓ = Σ_j w_ℓj·n_ℓ−2j + σ_ℓ·e_ℓ, or B·n = e with e white. With C
the signal's spectrum and B·C·Bᵀ = W·diag(μ)·Wᵀ, the rows of V = Wᵀ·B are the order's modes. In
them a signal that is alike everywhere has the variances μ, and a typical month's noise has 1.
"""

from dataclasses import dataclass

import numpy as np

from spherefilt.geometry.arrays import Array, ratio
from spherefilt.methods.joint.gravity import tables

_LAGS = 4  # more gain under 1%
_SAMPLES = 200  # for each regression, pooled from nearby degrees if the months are too few
_RIDGE = 1e-7  # of the variance: keeps a regression solvable if the noise has few patterns

# A month's level follows its ground track: broadly across the table, and then order by order, as
# resonances do. Each has its widths in order and mode, and the weight of the level so far.
_LEVEL_SCALES = (((8, 8), 0.02), ((8, 8), 0.02), ((0.6, 15), 0.25))


@dataclass(frozen=True, eq=False)
class Modes:
    """Each order's modes, from the clearest to the noisiest, which is roughly by degree."""

    forth: Array  # V: (order, mode, degree)
    back: Array  # its inverse: (order, degree, mode)
    power: Array  # μ: (order, mode, 1), and 0 in the places that hold no mode
    rows: Array  # of B: (order, degree, lag)
    used: Array  # (order, degree)

    @classmethod
    def of(cls, scatter: Array, months: int, spectrum: Array, used: Array) -> "Modes":
        """From the noise's covariance (order, degree, degree), where `used` (order, degree)."""
        return cls.whitened_by(_autoregression(scatter, months, used), spectrum, used)

    @classmethod
    def whitened_by(cls, rows: Array, spectrum: Array, used: Array) -> "Modes":
        degree, whiten = np.arange(len(rows)), np.zeros((len(rows),) * 3)
        for lag in range(rows.shape[2]):
            whiten[:, degree, (degree - 2 * lag).clip(0)] += rows[..., lag]
        signal = whiten * np.where(used, spectrum, -1)[:, None] @ whiten.mT
        power, vectors = np.linalg.eigh(signal)
        unused = power < -0.5
        ranks = np.argsort(np.where(unused, -np.inf, -power), axis=1)
        vectors = np.take_along_axis(vectors * ~unused[:, None], ranks[:, None], axis=2)
        power = np.take_along_axis(np.where(unused, 0, power.clip(1e-30)), ranks, axis=1)
        back = np.linalg.solve(whiten, vectors)
        return cls(vectors.mT @ whiten, back, power[..., None], rows, used)

    @property
    def counts(self) -> Array:
        """How many real numbers each mode stands for."""
        return tables.copies(len(self.power)) * (self.power > 0)

    def of_layers(self, layers: Array) -> Array:
        """V times coefficients (layers, ·)."""
        return tables.times(self.forth, tables.tabled(layers))

    def to_layers(self, table: Array) -> Array:
        """Vᵀ times a table of modes, as coefficients (layers, ·)."""
        return tables.packed(tables.times(self.forth.mT, table))

    def variances(self, spectrum: Array) -> Array:
        """Of each mode of an even signal. For a spectrum like C, they are nearly independent."""
        return self.forth**2 @ spectrum[:, None]

    def noise_level(self, table: Array) -> Array:
        """Each layer's variance in the noisiest quarter of the modes, where little else shows."""
        power = self.power[..., 0]
        noisy = (power > 0) & (power <= np.quantile(power[power > 0], 0.25))
        return np.asarray(np.median(tables.squared(table[noisy]), axis=0) / np.log(2))

    def spectra(self, variances: Array) -> Array:
        """The power (layers, L) of independent modes with these variances."""
        return tables.spectra(self.back**2 @ variances)


def scatter_of(table: Array) -> Array:
    """The covariance between the degrees of each order, over the layers."""
    parts = np.ascontiguousarray(table).view(float)
    return parts @ parts.mT / table.shape[-1]


def levels(power: Array, counts: Array) -> Array:
    """A smooth variance for each mode and month, from the noise's `power` in each."""
    from scipy.ndimage import gaussian_filter

    level = np.sum(power * counts, axis=(0, 1)) / counts.sum()
    for widths, prior in _LEVEL_SCALES:
        excess, weight = (
            gaussian_filter(each, widths, mode="constant", axes=(0, 1), truncate=2.5) + prior
            for each in (counts * power / level, counts)
        )
        level = level * excess / weight
    return level


def _autoregression(scatter: Array, months: int, used: Array) -> Array:
    """B's weights of ℓ, ℓ − 2, … It is the identity where the coefficients are not `used`."""
    from scipy.ndimage import gaussian_filter1d

    size = len(scatter)
    degree = np.arange(size)
    window = degree[:, None] - 2 * np.arange(_LAGS + 1)  # ℓ, ℓ − 2, …
    present = (window >= 0) & used[:, window.clip(0)] & used[..., None]
    window, pairs = window.clip(0), present[..., None] & present[..., None, :]
    own = scatter[:, window[..., None], window[:, None]] * pairs

    # Neighbours lend their moments only if they have every lag, so that the sum is a covariance.
    scale = np.trace(own, axis1=2, axis2=3)[..., None, None]
    lent = ratio(own, scale) * pairs.all(axis=(2, 3), keepdims=True)
    width = _SAMPLES / (2 * months * np.sqrt(2 * np.pi))
    near = gaussian_filter1d(lent, width, axis=1, mode="constant")
    moments = (near + ratio(own, scale) / (width * np.sqrt(2 * np.pi))) * pairs
    moments += np.eye(_LAGS + 1) * np.where(pairs, _RIDGE * moments, 1)
    weights = np.linalg.solve(moments[..., 1:, 1:], moments[..., 1:, :1])[..., 0]

    rows = np.concatenate([np.ones((size, size, 1)), -weights], axis=2)
    variance = np.einsum("mli,mlij,mlj->ml", rows, own, rows) + _RIDGE * own[..., 0, 0]
    return np.asarray(rows / np.sqrt(np.where(used, variance, 1))[..., None])
