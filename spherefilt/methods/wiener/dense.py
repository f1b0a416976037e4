"""The Wiener filter by a direct solve, for covariances that couple degrees. Index ℓ² + ℓ + m."""

from collections.abc import Callable

import numpy as np
import scipy.linalg
from scipy.special import sph_legendre_p_all

from spherefilt.covariance import matrices
from spherefilt.covariance.base import Covariance, dense, square_root
from spherefilt.covariance.samples import Template
from spherefilt.geometry import degrees, transforms
from spherefilt.geometry.arrays import Array
from spherefilt.geometry.fields import Map
from spherefilt.methods.observation import Observation
from spherefilt.methods.wiener.system import Precision
from spherefilt.runtime import limits
from spherefilt.runtime.errors import InputError

MAX_BANDLIMIT = 96  # its matrices then take 11 GB

Result = tuple[Array, float, Callable[[np.random.Generator], Array]]


def solve(obs: Observation, signal: Covariance, noise: Covariance | Precision, free: int) -> Result:
    """The estimate, its expected error, and a function that draws errors."""
    kind, size = obs.kind, obs.bandlimit
    if size > MAX_BANDLIMIT or degrees.channels(kind) > 1:
        raise InputError(
            f"For these covariances wiener solves directly, which needs one field and L ≤ "
            f"{MAX_BANDLIMIT}; lower -L, give spectra, or use --method optimal-block."
        )
    limits.check_memory(130 * size**4, f"A direct solve at L = {size}")
    orders = 2 * np.arange(size) + 1
    beam = np.repeat(np.ones(size) if obs.beam is None else obs.beam[0], orders)
    prior = _matrix(signal)
    prior[: free**2], prior[:, : free**2] = 0, 0
    root = square_root(prior)
    if isinstance(noise, Precision):
        assert isinstance(obs.data, Map)
        information = _information(noise, size, obs.threads)
        gathered = noise.gathered(noise.times(obs.data.values), size, obs.threads)
        weighted = matrices.flattened(gathered, kind)
    else:
        covariance = _matrix(noise)
        # A trace of the signal keeps noiseless modes finite, and they then pass unchanged.
        covariance += np.diag(1e-10 * (np.diagonal(covariance + prior).real + 1e-100))
        information = np.linalg.inv(covariance)
        weighted = information @ matrices.flattened(obs.alm, kind)
    is_free = np.arange(size**2) < free**2
    root[is_free, is_free] = np.diagonal(information).real[is_free] ** -0.5
    response = beam[:, None] * root
    system = response.conj().T @ information @ response + np.diag(np.where(is_free, 1e-12, 1))
    factor = scipy.linalg.cholesky(system)
    estimate = root @ scipy.linalg.cho_solve((factor, False), response.conj().T @ weighted)
    spread = scipy.linalg.solve_triangular(factor, root.conj().T, trans="C").conj().T

    def draw_error(rng: np.random.Generator) -> Array:
        white = rng.standard_normal((size**2, 2)) @ [1, 1j] / np.sqrt(kind.components)
        return matrices.unflattened(spread @ white, kind)

    error = kind.components * float(np.sum(np.abs(spread) ** 2))
    return matrices.unflattened(estimate, kind), error, draw_error


def _matrix(model: Covariance) -> Array:
    if isinstance(model, matrices.Dense):
        return model.matrix.copy()
    if isinstance(model, Template):
        vector = matrices.flattened(model.values, model.kind)
        return np.outer(vector, vector.conj())
    blocks = (dense(model.blocks(degree)[0]) for degree in range(model.bandlimit))
    return scipy.linalg.block_diag(*blocks).astype(complex)


def _information(precision: Precision, size: int, threads: int) -> Array:
    """Yᴴ·W·Y, from the Fourier coefficients of W along each ring."""
    grid = precision.grid
    degree = np.repeat(np.arange(size), 2 * np.arange(size) + 1)
    order = np.arange(size**2) - degree * (degree + 1)
    legendre = sph_legendre_p_all(size - 1, size - 1, grid.rings.theta)[0][degree, order]
    weights = precision.diagonal.mean(axis=0, keepdims=True)
    sums = transforms.ring_sums(weights, grid, 2 * size - 2, threads=threads)[0].T
    sums = np.concatenate([sums, sums[:0:-1].conj()])
    information = np.empty((size**2, size**2), complex)
    for m in range(1 - size, size):
        information[order == m] = legendre[order == m] @ (legendre * sums[m - order]).T
    return information
