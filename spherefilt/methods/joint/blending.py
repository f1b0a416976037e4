"""The best point between a layer's joint estimate and its own, by their errors and distance.

A prediction brings in the edges of other layers, which may cost more than a weak one tells.
"""

from dataclasses import replace

import numpy as np

from spherefilt.geometry import conversion
from spherefilt.methods.observation import Estimate, Observation


def share_of(alone: Estimate, joint: Estimate, obs: Observation) -> float:
    """How far that point is from `joint`, toward `alone`."""
    if joint.error is None or alone.error is None:
        return float(joint.error is None)
    a, b = (each.like(obs.data, threads=obs.threads).values for each in (alone, joint))
    distance = conversion.energy(replace(obs.data, values=(a - b) * obs.seen)) or 1
    return float(np.clip(0.5 + (joint.error - alone.error) / (2 * distance), 0, 1))


def blended(
    joint: Estimate, alone: Estimate, obs: Observation, share: float | None = None
) -> Estimate:
    """It has the error, and all else but the field, of the nearer one."""
    share, start = share_of(alone, joint, obs) if share is None else share, joint.field
    step = alone.like(start, threads=obs.threads).values - start.values
    result = replace(start, values=start.values + share * step)
    return replace(alone if share > 0.5 else joint, field=result)
