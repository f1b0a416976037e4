"""Removing a beam from expected counts, by the steps of Richardson (1972) and Lucy (1974).

    s ← s·Bᵀ(b/(B·s))

They keep s positive. On the counts themselves they soon fit the noise, but b holds little of it.
They stop once B·s is closer to b than b's own error warrants: the discrepancy principle.
"""

from dataclasses import replace

import numpy as np

from spherefilt.geometry.arrays import Array, ratio
from spherefilt.geometry.fields import Map
from spherefilt.geometry.filling import filled
from spherefilt.geometry.pixelwise import LARGE, integral
from spherefilt.methods.adaptive.beam.blur import Blur
from spherefilt.methods.observation import Estimate, Observation
from spherefilt.runtime import progress

# Of b's error: what is left of it in fine detail, which no sky behind the beam has. On generated
# cirrus and stars, from 0.03 to 10⁵ counts a pixel, values from 0.01 to 0.03 do best.
_CLOSE = 0.02
_MOST_STEPS = 60  # a large map gets fewer, down to a sixth
_FLOOR = 1e-6  # of the mean rate, which keeps the quotients finite


def removed(estimate: Estimate, obs: Observation) -> Estimate:
    """`estimate` is of the counts as the beam shows them. Their total is kept."""
    counts, exposure, threads = estimate.field, obs.settled_noise.exposure, obs.threads
    assert isinstance(counts, Map) and exposure is not None and estimate.stages
    blur, seen, areas = Blur(obs), exposure > 0, counts.grid.brief_areas
    rate = replace(counts, values=ratio(counts.values, exposure))
    rate = rate if seen.all() else filled(rate, 1.0 * seen, obs.data.bandlimit, threads)
    floor = _FLOOR * rate.values.mean()
    sky = target = np.maximum(rate.values, floor)

    def blurred(values: Array, beam: Array) -> Array:
        return blur.filtered(replace(rate, values=values), beam).values

    most = max(_MOST_STEPS // 6, min(_MOST_STEPS, _MOST_STEPS * LARGE // (2 * counts.grid.size)))
    for _ in progress.steps("Removing the beam", most):
        shown = np.maximum(blurred(sky, blur.beam), floor)
        misfit = (shown - target) * exposure
        if integral(misfit, misfit, areas, threads=threads).sum() < _CLOSE * (estimate.error or 0):
            break
        sky = np.maximum(sky * blurred(target / shown, blur.beam.conj()), floor)
    sharp = sky * np.where(seen, exposure, exposure[seen].mean())
    sharp *= np.sum(counts.values, where=seen) / np.sum(sharp, where=seen)
    return replace(
        estimate,
        field=replace(counts, values=sharp.astype(counts.values.dtype)),
        caveat="what the beam has erased is unknown; give --keep-beam",
        stages=estimate.stages.then("beam"),
    )
