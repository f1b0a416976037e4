"""Corrections to the Wiener estimate, which `wavelets` and `histogram` make, and their weights.

Their divergences follow from the Wiener filter's response, so no second estimate is needed. The
prior of their weights has a size for each family, which may be zero, and the evidence chooses it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from spherefilt.geometry import alm
from spherefilt.geometry.arrays import Array, ratio
from spherefilt.geometry.flat import FlatGrid
from spherefilt.geometry.grids import Grid, fast_grid
from spherefilt.methods.adaptive.linear import Component
from spherefilt.methods.adaptive.sure import Risk

Family = Literal["linear", "wavelet", "histogram"]

CHUNK = 2**14  # pixels handled at a time
_OVERSAMPLING = 1.25  # with less, bright compact features alias
# The prior rms of a family's weights, and its odds. Very large weights pick out differences
# between nearly equal corrections, whose risk has heavy tails, so they need strong evidence.
_SIZES = np.array([0, 0.1, 0.3, 1, 3, 10, 30])
_LOG_ODDS = np.log([4, 1, 1, 1, 1, 0.03, 1e-6])
_OWN = 0.3  # the prior variance of one band's weight, over that which all bands share
_COEFFICIENTS = 2**11  # multiplied at a time


@dataclass(frozen=True, eq=False)
class Correction:
    family: Family
    shape: int  # which function of its family; wavelets of one shape tend to weigh alike
    values: Array  # coefficients, to a band limit of their own
    divergence: float  # E[n·(its response to n)], for noise n


def combined(corrections: Sequence[Correction], weights: Array, bandlimit: int) -> Array:
    sums: dict[int, Array] = {}  # for each size
    for correction, weight in zip(corrections, weights.tolist(), strict=True):
        size, part = len(correction.values), weight * correction.values
        sums[size] = np.add(sums[size], part, out=part) if size in sums else part
    total = np.zeros(alm.count(bandlimit), np.complex128)
    for part in sums.values():
        alm.add_to(total, part)
    return total


def roomy_grid(bandlimit: int, patch: FlatGrid | None = None) -> Grid:
    """A grid with room for the finer detail that a nonlinear function makes."""
    size = int(_OVERSAMPLING * bandlimit) + 4
    return patch.coarsened(size) if patch else fast_grid(size)


def weights_of(corrections: Sequence[Correction], linear: Component) -> Array:
    gram, noise_gram, products = _inner_products(corrections, linear)
    # The divergence is as uncertain as the product, and more so when few probes measure it.
    scatter = 2 * (1 + 1 / len(linear.probes))
    risk = Risk(gram, products - [each.divergence for each in corrections], scatter * noise_gram)
    family = np.array([each.family for each in corrections])
    free = family != "linear"
    # The spectrum's fit has set the mean gain, so each correction is freed of its linear part.
    basis, fixed = np.eye(len(family))[:, free], gram[np.ix_(~free, ~free)]
    ridge = np.diag(1e-8 * np.diagonal(fixed) + np.finfo(float).tiny)
    basis[~free] = -np.linalg.solve(fixed + ridge, gram[np.ix_(~free, free)])
    shape, wavelet = np.array([each.shape for each in corrections])[free], family[free] == "wavelet"
    alike = np.outer(wavelet, wavelet) * (shape[:, None] == shape) + _OWN * np.diag(wavelet)
    priors = [a * a * alike + b * b * np.diag(~wavelet) for a in _SIZES for b in _SIZES]
    odds = np.add.outer(_LOG_ODDS, _LOG_ODDS).ravel()
    return basis @ risk.along(basis).posterior_mean(np.array(priors), odds)


def _inner_products(
    corrections: Sequence[Correction], linear: Component
) -> tuple[Array, Array, Array]:
    """c·c, the same weighted by the residual's power, and c·residual."""
    fields = [*(each.values for each in corrections), linear.residual]
    noise = linear.noise * (linear.local.loudness if linear.local else 1)
    power = noise * ratio(noise, linear.signal + noise)
    # Coarse corrections meet the others at low degrees only, so they are never padded to full size.
    sizes = np.array([alm.bandlimit_of(field) for field in fields])
    fine = np.flatnonzero(2 * sizes > linear.bandlimit)
    grams = _grams(fields, power[: np.delete(sizes, fine).max(initial=1)])
    grams[:, fine[:, None], fine] = _grams([fields[i] for i in fine], power)
    return grams[0, :-1, :-1], grams[1, :-1, :-1], grams[0, -1, :-1]


def _grams(fields: Sequence[Array], power: Array) -> Array:
    """The fields' products up to the last degree of `power`: plain, and weighted by it."""
    bandlimit = len(power)
    fields = [alm.resized(field, bandlimit) for field in fields]
    root = alm.spread(np.sqrt(power))
    grams = np.zeros((2, len(fields), len(fields)))
    zonal = slice(bandlimit), -1.0  # the other orders count twice
    others = (
        (slice(first, first + _COEFFICIENTS), 2.0) for first in range(0, len(root), _COEFFICIENTS)
    )
    for chunk, count in (zonal, *others):
        rows = np.stack([field[chunk] for field in fields], dtype=complex).view(float)
        grams[0] += count * (rows @ rows.T)
        rows *= np.repeat(root[chunk], 2)
        grams[1] += count * (rows @ rows.T)
    return grams
