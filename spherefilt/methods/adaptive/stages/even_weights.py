"""A second estimate that weighs all pixels alike, for noise that follows the sky.

Weighing pixels by their precision assumes a signal that is alike everywhere. Where the noise is
high because the sky is bright, that smooths the brightest places most, and shows in the residual.
"""

from dataclasses import replace

from spherefilt.methods.adaptive import check
from spherefilt.methods.adaptive.fit import Change, Fit


def improve(fit: Fit) -> str | None:
    if not fit.plan.weighs_pixels:
        return "the noise is nearly even, so the first estimate has them"
    residual = check.residual_of(fit)
    if residual.excess < residual.allowed:
        return "weighing by precision leaves no signal in the residual"
    plan = replace(fit.plan, even_weights=True)
    values, response = fit.first_estimate_of(fit.data, fit.probe, plan)
    changes = map(Change, values - fit.clean, response - fit.response)
    if max(fit.take(i, [change]) for i, change in enumerate(changes)) > 1 / 2:
        fit.plan = plan  # for the stages that make the estimate again
    return None
