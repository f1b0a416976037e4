"""How each layer is best predicted from the others, by factor analysis of their covariance."""

import math

import numpy as np

from spherefilt.geometry.arrays import Array, ratio

_ROUNDS = 40  # each about halves what the unique variances are off by
_SETTLED = 1e-3
_LEAST = 1e-10  # of a layer's variance: its unique part is never less
_CHANCE = 3.0  # how far beyond the edge a factor must lie, in the largest eigenvalue's scatter


def regression(covariance: Array, modes: float) -> tuple[Array, Array]:
    """B, such that B·d predicts each of the layers d from the others, and the diagonal of Ψ.

    The covariance, measured on so many modes, is modelled as Λ·Λᵀ + Ψ with Ψ diagonal. Λ has a
    factor for each eigenvalue of Ψ^-½·C·Ψ^-½ beyond Marchenko and Pastur's edge, which independent
    layers reach by chance. A layer of which the factors explain no more than chance has no part in
    them. With P the model's inverse, B = I − P/diag(P), or 0 with no factor.
    """
    count, scale = len(covariance), np.sqrt(np.diag(covariance))
    correlation = ratio(covariance, np.outer(scale, scale))
    np.fill_diagonal(correlation, 1)
    root = math.sqrt(count) + math.sqrt(modes)
    edge = root * (root + _CHANCE * (count**-0.5 + modes**-0.5) ** (1 / 3)) / modes
    unique = np.ones(count)
    for _ in range(_ROUNDS):
        powers, axes = np.linalg.eigh(correlation / np.sqrt(np.outer(unique, unique)))
        shared = powers > edge
        loadings = np.sqrt(unique)[:, None] * axes[:, shared] * np.sqrt(powers[shared] - 1)
        before, unique = unique, np.maximum(1 - np.sum(loadings**2, axis=1), _LEAST)
        if np.allclose(unique, before, rtol=_SETTLED, atol=0):
            break
    by_chance = 1 - unique < (math.sqrt(shared.sum()) + _CHANCE) ** 2 / modes
    loadings[by_chance], unique[by_chance] = 0, 1
    precision = np.linalg.inv(loadings @ loadings.T + np.diag(unique))
    weights = np.eye(count) - precision / np.diag(precision)[:, None]
    return weights * ratio(1.0, scale) * scale[:, None], unique * scale**2
