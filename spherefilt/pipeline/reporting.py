"""The account of what a method did to a dataset."""

import math
from typing import Any

from spherefilt import __version__
from spherefilt.io.dataset import Dataset
from spherefilt.methods.problem import Estimate, Problem
from spherefilt.methods.table import METHODS
from spherefilt.options.schema import Options
from spherefilt.sphere.fields import Map


def report(
    data: Dataset, method: str, options: Options, problem: Problem, estimate: Estimate
) -> dict[str, Any]:
    tuning = METHODS[method].tuning if method in METHODS else ()
    return {
        "version": 1,
        "spherefilt": __version__,
        "input": data.source,
        "grid": str(data.field.grid) if isinstance(data.field, Map) else "coefficients",
        "bandlimit": problem.bandlimit,
        "unit": data.unit,
        "method": method,
        "parameters": {n: v for n in tuning if (v := getattr(options, n)) is not None},
        "error_rms_before": rms(estimate.noise.energy() if estimate.noise else None),
        "error_rms_after": rms(estimate.error),
    }


def rms(energy: float | None) -> float | None:
    """The root mean square over the sphere of a field with this integral of its square."""
    return None if energy is None else math.sqrt(max(energy, 0) / (4 * math.pi))


def decibels(signal_energy: float, error_energy: float) -> float:
    if error_energy <= 0 or signal_energy <= 0:
        return math.inf if error_energy <= 0 else -math.inf
    return 10 * math.log10(signal_energy / error_energy)
