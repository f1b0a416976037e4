"""A smooth power spectrum from a noisy one, by penalised maximum likelihood."""

import numpy as np

from spherefilt.geometry.arrays import Array, ratio

_MAX_KNOTS = 64
# The stiffnesses to choose from: the weight of ∫ (d² log C / d(log ℓ)²)² in the prior.
_STIFFNESSES = 10.0 ** np.arange(3, -5, -1)
_FLOOR = 1e-26  # of the largest power; anything below is rounding error
_OUTLIER = 4.0  # standard deviations, beyond which a degree is believed rather than the curve


def fit_spectrum(observed: Array, modes: Array, noise: Array | float = 0.0) -> Array:
    """The signal power C_ℓ, where `observed` is (C_ℓ + `noise`)·χ²(modes)/modes.

    log C is a curve in log ℓ whose stiffness the evidence chooses. Each degree then moves from the
    curve toward its own value, as far as the scatter about the curve exceeds chance. Degrees with
    no modes follow the curve.
    """
    used = modes > 0
    noise = np.broadcast_to(noise, observed.shape)
    unit = observed[used].max(initial=0)
    if unit <= 0 or used.sum() < 3:
        return np.maximum(observed - noise, 0)
    observed, noise = np.maximum(observed / unit, _FLOOR), noise / unit
    total = _smooth_curve(observed, modes, noise) + noise
    trust = np.zeros(len(total))
    trust[used] = _trust(observed[used] / total[used], modes[used], (1 - noise / total)[used])
    return unit * np.maximum(total + trust * (observed - total) - noise, 0)


def cutoff(power: Array) -> int:
    """The band limit of a spectrum that ends abruptly before its last degree, else its length."""
    above = np.maximum.accumulate(power[::-1])[::-1]
    cliffs = np.flatnonzero(np.minimum(power[1:-2], power[2:-1]) > 1e7 * above[3:]) + 3
    return int(cliffs[-1]) if len(cliffs) else len(power)


def _smooth_curve(observed: Array, modes: Array, noise: Array) -> Array:
    basis = _basis(modes > 0)
    start = np.log(np.maximum(observed - noise, noise / np.sqrt(np.maximum(modes, 1)) + _FLOOR))
    weighted, bends = basis.T * (modes > 0), np.arange(basis.shape[1]) >= 2
    terms = np.linalg.solve(weighted @ basis + np.diag(_STIFFNESSES[0] * bends), weighted @ start)
    best, best_cost = terms, np.inf
    for stiffness in _STIFFNESSES:
        terms, cost = _most_likely(terms, basis, stiffness * bends, observed, modes, noise)
        cost -= bends.sum() / 2 * np.log(stiffness)
        if cost < best_cost:
            best, best_cost = terms, cost
    return _power(basis, best)


def _basis(used: Array) -> Array:
    """Functions of log ℓ (degrees, terms): a constant, a slope, and a bend at each knot.

    The bends are scaled so that the squares of their coefficients sum to the roughness.
    """
    spaced = np.linspace(np.sqrt(np.argmax(used)), np.sqrt(len(used) - 1), _MAX_KNOTS) ** 2
    knots = np.log(np.unique(np.rint(spaced)) + 0.5)
    where = np.maximum(np.log(np.arange(len(used)) + 0.5), knots[0])
    bends = np.maximum(where[:, None] - knots[1:-1], 0) * np.sqrt((knots[2:] - knots[:-2]) / 2)
    return np.column_stack([np.ones(len(used)), where - knots[0], bends])


def _most_likely(
    terms: Array, basis: Array, penalty: Array, observed: Array, modes: Array, noise: Array
) -> tuple[Array, float]:
    """Fisher scoring. Also gives minus the log evidence, in Laplace's approximation."""

    def cost(values: Array) -> float:
        total = _power(basis, values) + noise
        return float(modes @ (observed / total + np.log(total)) + penalty @ values**2) / 2

    current = cost(terms)
    damping = 0.05 / len(basis)  # keeps the steps defined where the data hold no signal
    for _ in range(40):
        power = _power(basis, terms)
        share = power / (power + noise)
        gradient = basis.T @ (modes / 2 * share * (observed / (power + noise) - 1))
        curvature = (basis.T * (modes / 2 * share**2 + damping)) @ basis + np.diag(penalty)
        step = np.linalg.solve(curvature, gradient - penalty * terms)
        step /= max(1, np.abs(basis @ step).max() / 4)
        while (trial := cost(terms + step)) > current + 1e-5 and np.abs(step).max() > 1e-6:
            step /= 2
        terms, gain, current = terms + step, current - trial, trial
        if gain < 1e-3:
            break
    return terms, current + np.linalg.slogdet(curvature)[1] / 2


def _power(basis: Array, terms: Array) -> Array:
    return np.exp(np.clip(basis @ terms, np.log(_FLOOR), 30))


def _trust(excess: Array, modes: Array, share: Array) -> Array:
    """How far to move each degree to its own value, which is `excess` times the curve's.

    The signal, which makes up `share` of the total, scatters about the curve with a relative
    variance that is chosen by maximum likelihood, at a price of 2 in log likelihood.
    """
    chance = 2 / modes
    deviance = np.minimum(modes * (excess - 1 - np.log(excess)), 1e6)
    scatters = np.append(0, np.logspace(-3, 0.5, 15))[:, None] * share**2
    widening = 1 + scatters / chance
    costs = np.sum(np.minimum(deviance / widening, _OUTLIER**2) + np.log(widening), axis=1)
    costs[1:] += 4
    scatter = scatters[np.argmin(costs)]
    surprise = deviance / (1 + scatter / chance)
    outlier = np.clip(1 - ratio(_OUTLIER**2 / 2, surprise), 0, 1) * (surprise > _OUTLIER**2)
    return np.maximum(scatter / (scatter + chance), outlier)
