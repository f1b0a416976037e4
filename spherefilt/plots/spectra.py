"""Power spectra on logarithmic axes."""

from collections.abc import Mapping
from functools import partial
from itertools import cycle

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, NullFormatter

from spherefilt.geometry.arrays import Array
from spherefilt.plots.style import COLOURS, legend, literal, new_figure, own_style, tidy

_DECADES = 16  # below the peak; anything lower is rounding error


@own_style()
def spectrum_figure(curves: Mapping[str, Array], *, title: str = "", unit: str = "") -> Figure:
    """Spectra C_ℓ that start at ℓ = 0, under their labels. `unit` is that of the power."""
    figure = new_figure(7.5, 4.5, title)
    draw_spectra(figure.add_subplot(), curves, unit)
    return figure


def draw_spectra(
    axes: Axes,
    curves: Mapping[str, Array],
    unit: str,
    *,
    key: bool = True,
    multipoles: Array | None = None,
) -> None:
    """Draw from ℓ = 1, leaving out zeros. The size of negative cross power is dotted.

    `multipoles` gives the degree of each entry, for a patch.
    """
    lines, labels, sizes, negative = [], list(curves), [np.empty(0)], False
    for curve, colour in zip(curves.values(), cycle(COLOURS)):
        power = np.where(np.isfinite(curve[1:]), curve[1:], 0.0)
        degrees = np.arange(1, len(curve)) if multipoles is None else multipoles[1:]
        marker = "." if len(curve) <= 32 else ""
        plot = partial(axes.plot, degrees, color=colour, linewidth=1.2, marker=marker)
        lines += plot(np.where(power > 0, power, np.nan))
        if (power < 0).any():
            plot(np.where(power < 0, -power, np.nan), linestyle=":")
            negative = True
        sizes.append(abs(power[power != 0]))
    drawn = np.concatenate(sizes)
    if drawn.size:
        _logarithmic(axes, drawn)
    else:
        axes.text(0.5, 0.5, "No power above ℓ = 0", ha="center", transform=axes.transAxes)
    axes.set(xlabel="Degree ℓ", ylabel=f"Power [{literal(unit)}]" if unit else "Power")
    tidy(axes)
    if negative:
        lines.append(Line2D([], [], color="0.3", linestyle=":"))
        labels.append("negative")
    if key and any(labels):
        legend(axes, lines, labels)


def _logarithmic(axes: Axes, drawn: Array) -> None:
    axes.set(xscale="log", yscale="log")
    peak = float(drawn.max())
    axes.set_ylim(float(drawn[drawn >= peak * 10.0**-_DECADES].min()) / 2, peak * 2)
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if axes.get_xlim()[1] < 300 else (1,)))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter(NullFormatter())
