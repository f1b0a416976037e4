"""Stein's unbiased risk estimate (SURE), and how far to believe it. Every change is weighed here.

For data d = s + n, with Gaussian noise of energy N, the risk E|ŝ − s|² of any estimate ŝ(d) is

    E[R − N + 2·D],   R = |d − ŝ|²,   D = E[n·ŝ]    (Stein 1981).

R is the energy of the residual. D, the divergence, is how much of the noise the estimate follows.
It is measured with a probe p, a draw of the noise, and the estimate's response to it, its
derivative along p: D ≈ p·response (Ramani, Blu and Unser 2008).

Adding changes cₖ with weights w alters the risk by wᵀ·G·w − 2·wᵀ·g (Blu and Luisier 2007), where

    Gₖₗ = cₖ·cₗ,   gₖ = cₖ·(d − ŝ) − Dₖ.

g is measured with an error, of covariance V. Solving G·w = g would fit that error too, which
matters on small or Gaussian maps, so w is the posterior mean under a prior that each caller gives.
"""

from typing import NamedTuple

import numpy as np

from spherefilt.geometry.arrays import Array, ratio

HEAVIEST = 1.2  # the largest weight of a change that is meant to be taken whole
_SURE = 2.0  # standard deviations that a gain must exceed, before any of it is believed
_MODEL = 0.15  # how far a filter's own expectation of its error is typically off, in the survey


class Risk(NamedTuple):
    """The risk as a function of the weights of some changes."""

    gram: Array  # G
    slope: Array  # g
    scatter: Array  # V

    def gain(self, weights: Array) -> float:
        """By how much these weights lower the risk."""
        return float(2 * weights @ self.slope - weights @ self.gram @ weights)

    def after(self, weights: Array) -> "Risk":
        """The risk of further weights, on top of these."""
        return self._replace(slope=self.slope - self.gram @ weights)

    def along(self, basis: Array) -> "Risk":
        """The risk of the combinations of the changes that are the columns of `basis`."""
        gram, slope, scatter = self
        return Risk(basis.T @ gram @ basis, basis.T @ slope, basis.T @ scatter @ basis)

    def sure_weights(self) -> Array:
        """The best weights, with each slope counted only as far as it is `significant`."""
        slope = significant(self.slope, np.sqrt(np.diagonal(self.scatter).clip(0)))
        return np.linalg.lstsq(self.gram, slope)[0]

    def posterior_mean(self, priors: Array, log_odds: Array | float = 0.0) -> Array:
        """E[w], if g ~ N(G·w, V) and w ~ N(0, P), for P one of `priors` (count, ·, ·)."""
        # First make the errors of g independent and of unit variance.
        sizes = np.sqrt(np.diagonal(self.scatter).clip(0))
        scaling = ratio(1.0, sizes * (sizes > 1e-8 * sizes.max(initial=0)))
        spreads, directions = np.linalg.eigh(scaling[:, None] * self.scatter * scaling)
        whitening = (directions / np.sqrt(spreads.clip(0) + 1e-6)).T * scaling
        response, observed = whitening @ self.gram, whitening @ self.slope
        signal, axes = np.linalg.eigh(response @ priors @ response.T)
        variance, along = 1 + signal.clip(0), observed @ axes
        evidence = log_odds - np.sum(along**2 / variance + np.log(variance), axis=-1) / 2
        means = priors @ response.T @ axes @ (along / variance)[..., None]
        odds = np.exp(evidence - evidence.max())
        return odds @ means[..., 0] / odds.sum()


def significant(value: Array, deviation: Array) -> Array:
    """A positive value less what chance may have added: the garrote of Breiman (1995)."""
    return (value - ratio(_SURE**2 * deviation**2, value)).clip(0)


def blended(expected: float, measured: float, chance: float) -> float:
    """One error, from a filter's own expectation and from SURE, which is off by `chance`.

    Each counts by its precision. The expectation is taken to be off by as much as SURE shows.
    """
    off = max((_MODEL * expected) ** 2, (measured - expected) ** 2 - chance**2)
    return expected + (measured - expected) * off / (off + chance**2) if expected > 0 else measured
