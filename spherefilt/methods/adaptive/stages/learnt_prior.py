"""The network's estimate, taken as far as the map's own risk allows."""

import numpy as np

from spherefilt.geometry.arrays import Array
from spherefilt.methods.adaptive.fit import Change, Fit
from spherefilt.methods.adaptive.network import probing
from spherefilt.methods.adaptive.network.whitening import Whitened
from spherefilt.runtime import progress

_SCALES = 1 / 6, 1 / 3, 2 / 3  # of the band limit: between the scales that are weighed separately


def improve(fit: Fit) -> None:
    fit.trust = max(_improve(fit, i) for i in fit.plan.learnt)


def _improve(fit: Fit, i: int) -> float:
    """Change component i of the estimate. Gives the weight that the network has got."""
    image = Whitened(fit, i)
    values = image.change(view=0)
    response = probing.response(image, values)  # every view follows the noise alike
    values, response = (fit.in_band(each) for each in (values, response))
    if not fit.risk(i, [Change(values, response)]).sure_weights().any():
        return 0.0
    for view in progress.steps("Turning the map", fit.plan.views - 1):
        values += (fit.in_band(image.change(view + 1)) - values) / (view + 2)
    if not fit.plan.by_scale or i in fit.plan.striped:  # stripes have too few modes to set more
        return fit.take(i, [Change(values, response)])

    def parts(values: Array, response: Array) -> list[Change]:
        return list(map(Change, fit.by_scale(values, _SCALES), fit.by_scale(response, _SCALES)))

    # A mean of two estimates needs other gains than either, so those of each scale are set anew.
    left = np.stack([fit.data[i] - fit.clean[i], fit.probe[i] - fit.response[i]]) * fit.seen[i]
    estimate, residual = parts(fit.clean[i], fit.response[i]), parts(*map(fit.in_band, left))
    return fit.take(i, parts(values, response), estimate[1:] + residual[1:])
