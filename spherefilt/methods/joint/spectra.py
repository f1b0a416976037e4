"""The spectra and cross-spectra of the layers' skies, before their beams.

    S = exp(g)·(Λ·Λᵀ + U²),   U diagonal

The data of a degree have the covariance B·S·B + N, and S is the most probable one given them. Λ and
U change slowly with the degree. So where a beam has erased a layer, that layer is taken to follow
the others as it did at the finest scales that it shows.
"""

import math

import numpy as np

from spherefilt.geometry import alm
from spherefilt.geometry.arrays import Array, ratio

_FACTORS = 4  # the most that layers may share: about as many as the microwave sky has components
_BINS = 16  # to an octave, so that a beam is nearly level across one
_KNOTS = 2  # to an octave, as the bands of `layers`
# How far Λ and U move from knot to knot, over a layer's amplitude: the least that the data allow.
_DRIFTS = 0.01, 0.04, 0.16
_CHANCE = 0.3  # for each knot and layer: about what chance adds to the log of the posterior
_BEND = 0.5  # how far the slope of g is expected to move from knot to knot
_LEAST = 1e-4  # of a layer's power: added to its noise, or bright degrees would stall the search
_STEPS = 400


def before_beams(products: Array, modes: Array, passed: Array, noises: Array) -> Array:
    """S, (L, layers, layers), from the data's mean `products` over so many `modes` of each degree.

    `passed` has the beams' products, and `noises` is (L, layers). Degrees with no modes get what
    the others imply.
    """
    from scipy.optimize import minimize

    size, count = noises.shape
    octaves, eye = np.log2(np.arange(size) + 2.0), np.eye(count)
    bins = np.floor(_BINS * octaves)
    means = (np.unique(bins[modes > 0])[:, None] == bins) * modes
    counts = means.sum(axis=1)
    means /= counts[:, None]
    knots = np.linspace(1, octaves[-1], 2 + math.ceil(_KNOTS * (octaves[-1] - 1)))
    tents = np.array([np.interp(octaves, knots, row) for row in np.eye(len(knots))]).T
    data, passed = (np.tensordot(means, each, 1) for each in (products, passed))
    scales, level, loadings = _start(data, passed, means @ noises, counts)
    extra = _LEAST * data * eye
    data, noise = (x / np.outer(scales, scales) for x in (data, (means @ noises)[:, None] * eye))
    data, noise = (x + extra / scales**2 for x in (data, noise))
    binned, rank = means @ tents, loadings.shape[1] - 1
    steps, bends = (np.diff(np.eye(len(knots)), n, axis=0) for n in (1, 2))

    def model(flat: Array, at: Array) -> tuple[Array, Array, Array]:
        values = at @ flat.reshape(len(knots), -1)
        power, parts = np.exp(values[:, :1, None].clip(-80, 80)), values[:, 1:]
        parts = parts.reshape(-1, count, rank + 1)
        shared, own = parts[..., :rank], parts[..., rank:]
        return power * (shared @ shared.swapaxes(1, 2) + own**2 * eye), power, parts

    def cost(flat: Array, drift: float) -> tuple[float, Array]:
        """Minus the log of the posterior, and its gradient."""
        signal, power, parts = model(flat, binned)
        inverse = np.linalg.inv(total := passed * signal + noise)
        fit = counts @ (np.linalg.slogdet(total)[1] + np.sum(inverse * data, axis=(1, 2))) / 2
        slope = counts[:, None, None] * passed * (inverse - inverse @ data @ inverse)
        own = np.einsum("bii->bi", slope)[..., None] * parts[..., rank:]
        by_part = power * np.concatenate([slope @ parts[..., :rank], own], axis=2)
        by_bin = np.c_[np.sum(slope * signal, axis=(1, 2)) / 2, by_part.reshape(len(counts), -1)]
        values = (flat - start).reshape(len(knots), -1)
        # The mean of g is held, or it would grow while Λ shrinks, and its steps with it.
        on_level = bends.T @ bends @ flat[:: values.shape[1]] / _BEND**2
        on_mean, on_parts = values[:, 0].sum(), steps.T @ steps @ values[:, 1:] / drift**2
        prior = on_level @ flat[:: values.shape[1]] + on_mean**2 + np.sum(on_parts * values[:, 1:])
        return fit + prior / 2, (binned.T @ by_bin + np.c_[on_level + on_mean, on_parts]).ravel()

    level = np.interp(knots, means @ octaves, level)
    best = start = np.c_[level, np.tile(loadings.ravel(), (len(knots), 1))].ravel()
    least = np.inf
    for drift in _DRIFTS:
        found = minimize(cost, best, (drift,), "L-BFGS-B", True, options={"maxiter": _STEPS})
        if found.fun > least - _CHANCE * len(knots) * count:
            break
        best, least = found.x, found.fun
    return model(best, tents)[0] * np.outer(scales, scales)


def products_of(coefficients: Array, size: int) -> Array:
    """The spectra and cross-spectra of rows of coefficients, as (size, rows, rows)."""
    rows = [alm.degree_mean((row * coefficients.conj()).real) for row in coefficients]
    return np.pad(np.transpose(rows), [(0, size - rows[0].shape[1]), (0, 0), (0, 0)])


def _start(data: Array, passed: Array, noise: Array, counts: Array) -> tuple[Array, Array, Array]:
    """Each layer's amplitude, and a first g and [Λ, U], from the scales that all beams pass."""
    power, square = (np.einsum("bii->bi", each) for each in (data, passed))
    signal = np.maximum(power - noise, noise / np.sqrt(counts)[:, None])
    weights = counts * np.prod(np.sort(ratio(signal, signal + noise) * square)[:, :2], axis=1) ** 2
    weights /= weights.sum()
    scales = np.exp(weights @ np.log(signal / square.clip(1e-30)) / 2)
    heard = square * scales**2 / noise
    level = np.log(ratio(np.sum(heard * signal / noise, 1), np.sum(heard**2, 1)).clip(1e-30))
    measured = np.max(power / noise, axis=1) > 2
    level = np.where(measured, level, np.minimum.accumulate(level))
    correlation = np.tensordot(weights, data / np.sqrt(power[:, None] * power[..., None]), 1)
    rank = min(len(scales) - 1, _FACTORS)
    powers, axes = np.linalg.eigh(correlation)
    shared = axes[:, -rank:] * np.sqrt(np.maximum(powers[-rank:] - powers[-rank - 1], 0.01))
    return scales, level, np.c_[shared, np.sqrt(np.maximum(1 - np.sum(shared**2, axis=1), 0.01))]
