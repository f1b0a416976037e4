"""What a filter keeps of each harmonic coefficient."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from spherefilt.geometry import alm
from spherefilt.geometry.arrays import Array
from spherefilt.plots.style import COLOURS, literal, new_figure, own_style, tidy

_MAX_CELLS = 1024  # along a side of the triangle; a larger one is sampled


@own_style()
def filter_figure(gains: Mapping[str, Array], *, title: str = "") -> Figure:
    """For each component's real gains, in healpy's order: their triangle and mean by degree."""
    figure = new_figure(9.5, 3.8 * len(gains), title)
    rows = figure.subplots(len(gains), 2, squeeze=False)
    for (name, gain), (left, right) in zip(gains.items(), rows, strict=True):
        prefix = f"{literal(name, 20)}: gain" if name else "Gain"
        limits = min(0.0, float(gain.min())), max(1.0, float(gain.max()))
        _draw_triangle(left, gain, limits)
        left.set_title(f"{prefix} of each coefficient", fontsize=11)
        mean = alm.degree_mean(gain)
        right.plot(mean, color=COLOURS[0], marker="." if len(mean) <= 32 else "")
        right.set(xlabel="Degree ℓ", ylim=(limits[0] - 0.03, limits[1] + 0.03))
        right.set_title(f"{prefix} averaged over orders", fontsize=11)
        tidy(right)
        for axis in (left.xaxis, left.yaxis, right.xaxis):
            axis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
    return figure


def _draw_triangle(axes: Axes, gain: Array, limits: tuple[float, float]) -> None:
    bandlimit = alm.bandlimit_of(gain)
    cells = min(bandlimit, _MAX_CELLS)
    sampled = np.arange(cells) * bandlimit // cells
    degree, order = np.meshgrid(sampled, sampled)
    image = gain[alm.index(degree, np.minimum(order, degree), bandlimit)]
    edges = (-0.5, bandlimit - 0.5)
    picture = axes.imshow(
        np.where(order <= degree, image, np.nan),
        "viridis",
        origin="lower",
        extent=(*edges, *edges),
        aspect="auto",
    )
    picture.set_clim(*limits)
    axes.figure.colorbar(picture, ax=axes)
    axes.set(xlabel="Degree ℓ", ylabel="Order m")
    axes.spines[["top", "right"]].set_visible(False)
