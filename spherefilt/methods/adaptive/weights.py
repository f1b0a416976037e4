"""How much of each correction to take.

With weights w the squared error changes by wᵀ·G·w − 2·wᵀ·g. G is the Gram matrix of the
corrections c, and by Stein's lemma g = c·(data − estimate) − divergence, up to a random error of
covariance V. Solving G·w = g would fit that error too, at a cost that matters on small or Gaussian
maps. So w is the posterior mean under a prior whose size, which may be zero, the evidence chooses.
"""

from collections.abc import Sequence

import numpy as np

from spherefilt.geometry import alm
from spherefilt.geometry.arrays import Array, ratio
from spherefilt.methods.adaptive.corrections import Correction
from spherefilt.methods.adaptive.linear import LinearEstimate

# The prior rms of a family's weights, and its odds. Very large weights pick out differences
# between nearly equal corrections, whose risk has heavy tails, so they need strong evidence.
_SIZES = np.array([0, 0.1, 0.3, 1, 3, 10, 30])
_LOG_PRIOR = np.log([4, 1, 1, 1, 1, 0.03, 1e-6])
_CHUNK = 2**11  # coefficients multiplied at a time


def choose(corrections: Sequence[Correction], linear: LinearEstimate) -> Array:
    gram, noise_gram, products = _inner_products(corrections, linear)
    slope = products - [each.divergence for each in corrections]
    # The divergence is as uncertain as the product, and more so when few probes measure it.
    scatter = 2 * (1 + 1 / len(linear.probes)) * noise_gram
    scatter *= linear.local.scatter if linear.local else 1
    family = np.array([each.family for each in corrections])
    nonlinear = family != "linear"
    # The spectrum's fit has set the mean gain, so each correction is freed of its linear part.
    basis = np.eye(len(family))[:, nonlinear]
    linear_gram = gram[np.ix_(~nonlinear, ~nonlinear)]
    basis[~nonlinear] = -_solve(linear_gram, gram[np.ix_(~nonlinear, nonlinear)])
    shape = np.array([each.shape for each in corrections])[nonlinear]
    gated, shaped = (family[nonlinear] == name for name in ("gated", "shaped"))
    priors = (
        np.outer(gated, gated) * (shape[:, None] == shape) + 0.3 * np.diag(gated),
        np.diag(shaped),
    )
    return basis @ _posterior_mean(
        basis.T @ gram @ basis, basis.T @ slope, basis.T @ scatter @ basis, priors
    )


def _inner_products(
    corrections: Sequence[Correction], linear: LinearEstimate
) -> tuple[Array, Array, Array]:
    """c·c, the same weighted by the residual's power, and c·residual."""
    fields = [*(each.values for each in corrections), linear.residual]
    # Near an edge the estimate has less data to follow, and the residual may hold all the noise.
    near_edge = linear.local.near_edge[: linear.bandlimit] if linear.local else 0
    power = linear.noise * (1 - linear.gain * (1 - near_edge))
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
    others = ((slice(first, first + _CHUNK), 2.0) for first in range(0, len(root), _CHUNK))
    for chunk, count in (zonal, *others):
        rows = np.stack([field[chunk] for field in fields], dtype=complex).view(float)
        grams[0] += count * (rows @ rows.T)
        rows *= np.repeat(root[chunk], 2)
        grams[1] += count * (rows @ rows.T)
    return grams


def _posterior_mean(
    gram: Array, slope: Array, scatter: Array, priors: tuple[Array, Array]
) -> Array:
    """E[w], if slope ~ N(gram·w, scatter) and w ~ N(0, a²·priors[0] + b²·priors[1])."""
    sizes = np.sqrt(np.maximum(np.diagonal(scatter), 0))
    scaling = ratio(1.0, sizes * (sizes > 1e-8 * sizes.max(initial=0)))
    spreads, directions = np.linalg.eigh(scaling[:, None] * scatter * scaling)
    whitening = (directions / np.sqrt(np.maximum(spreads, 0) + 1e-6)).T * scaling
    response, observed = whitening @ gram, whitening @ slope
    squares = _SIZES[:, None, None] ** 2
    prior = squares[:, None] * priors[0] + squares * priors[1]
    signal, axes = np.linalg.eigh(response @ prior @ response.T)
    variance, along = 1 + np.maximum(signal, 0), observed @ axes
    evidence = -np.sum(along**2 / variance + np.log(variance), axis=-1) / 2
    evidence += _LOG_PRIOR[:, None] + _LOG_PRIOR
    means = prior @ response.T @ axes @ (along / variance)[..., None]
    odds = np.exp(evidence - evidence.max())
    return np.einsum("ab,abi->i", odds / odds.sum(), means[..., 0])


def _solve(gram: Array, right: Array) -> Array:
    ridge = 1e-8 * np.diagonal(gram) + np.finfo(float).tiny
    return np.linalg.solve(gram + np.diag(ridge), right)
