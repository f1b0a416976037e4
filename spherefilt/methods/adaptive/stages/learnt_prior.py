"""The network's estimate, taken as far as the map's own risk allows."""

from spherefilt.geometry.arrays import Array
from spherefilt.methods.adaptive.fit import Change, Fit
from spherefilt.methods.adaptive.network import probing
from spherefilt.methods.adaptive.network.whitening import Whitened
from spherefilt.runtime import progress

_SCALES = 1 / 6, 1 / 3, 2 / 3  # of the band limit: between the scales that are weighed separately


def improve(fit: Fit) -> None:
    groups = (group for group, _ in fit.obs.kind.groups if group.start in fit.plan.learnt)
    fit.trust = max(_improve(fit, group) for group in groups)


def _improve(fit: Fit, group: slice) -> float:
    """Change a group of the estimate's components. Gives the weight that the network has got."""
    image = Whitened(fit, group)
    values = image.change(view=0)
    response = probing.response(image, values)  # every view follows the noise alike
    values, response = (fit.in_band(each, group) for each in (values, response))
    if not fit.risk(group, [Change(values, response)]).sure_weights().any():
        return 0.0
    for view in progress.steps("Turning the map", fit.plan.views - 1):
        values += (fit.in_band(image.change(view + 1), group) - values) / (view + 2)
    if not fit.plan.by_scale or group.start in fit.plan.striped:  # too few modes set more weights
        return fit.take(group, [Change(values, response)])

    def parts(*pair: Array) -> list[Change]:
        return list(map(Change, *(fit.by_scale(each, group, _SCALES) for each in pair)))

    # A mean of two estimates needs other gains than either, so those of each scale are set anew.
    clean, follows, seen = fit.clean[group], fit.response[group], fit.seen[group]
    residual = parts(*fit.residual(group))
    fit.steady = fit.response.copy() if fit.steady is None else fit.steady
    trust = fit.take(group, parts(values, response), parts(clean, follows)[1:] + residual[1:])
    fit.steady[group] += min(trust, 1) * response * seen
    return trust
