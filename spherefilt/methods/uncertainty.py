"""The standard deviation of a linear estimate's error, in each pixel or coefficient."""

import numpy as np

from spherefilt.geometry import alm, conversion
from spherefilt.geometry.fields import Field, Harmonics, Kind, Map
from spherefilt.methods.problem import Estimate
from spherefilt.runtime import progress

_SEED = 0x6C1F_08B3_D57E_294A


def deviation(estimate: Estimate, data: Field, draws: int, threads: int) -> Field:
    """From `draws` simulated errors, which fix it to 1/√(2·draws), or exactly if it is even.

    A coefficient's is the root of E|δa|².
    """
    assert estimate.draw_error is not None
    kind = data.kind
    even = estimate.isotropic and kind in (Kind.SCALAR, Kind.COMPLEX)
    if even and estimate.error is not None and isinstance(data, Map):
        level = np.sqrt(estimate.error / (4 * np.pi * kind.components))
        return Map(np.full_like(data.values, level), data.grid, kind)
    rng, total = np.random.default_rng(_SEED), np.zeros(data.values.shape)
    for _ in progress.steps("Simulating errors", draws):
        error = conversion.like(Harmonics(estimate.draw_error(rng), kind), data, threads=threads)
        total += np.abs(error.values) ** 2 / draws
    if isinstance(data, Harmonics):
        total = alm.spread(alm.degree_mean(total)) if estimate.isotropic else total
        return Harmonics(np.sqrt(total).astype(data.values.dtype), kind)
    if estimate.isotropic:
        total[:] = np.average(total, axis=1, weights=data.grid.areas)[:, None]
    return Map(np.sqrt(total).astype(data.values.dtype), data.grid, kind)
