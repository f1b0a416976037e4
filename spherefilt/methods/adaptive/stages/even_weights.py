"""A second estimate that weighs all pixels alike.

Weighing pixels by their precision assumes a signal that is alike everywhere. Where the noise is
high because the sky is bright, that smooths the brightest places most, and shows in the residual.
The solve also treats all modes of a degree alike, which is wasteful if the noise has a direction.
"""

from dataclasses import replace

from spherefilt.methods.adaptive import check
from spherefilt.methods.adaptive.fit import Change, Fit


def improve(fit: Fit) -> str | None:
    if fit.noise.has_quiet_orders:
        plan = replace(fit.plan, weighs_pixels=False)
    elif (residual := check.residual_of(fit)).excess > residual.allowed:
        plan = replace(fit.plan, even_weights=True)
        fit.first = fit.first._replace(error=fit.first.error + residual.excess)  # by Stein's lemma
    else:
        return "weighing by precision leaves no signal in the residual"
    values, response = fit.first_estimate_of(fit.data, fit.probe, plan)
    values, response = values - fit.clean, response - fit.response
    if max(fit.take(g, [Change(values[g], response[g])]) for g, _ in fit.obs.kind.groups) > 1 / 2:
        fit.plan = plan  # for the stages that make the estimate again
    return None
