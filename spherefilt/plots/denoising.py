"""One denoising at a glance."""

from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from spherefilt.geometry.arrays import Array
from spherefilt.geometry.fields import Field, Map
from spherefilt.geometry.flat import FlatGrid
from spherefilt.plots.maps import PANEL_HEIGHT, PANEL_WIDTH, Panel, draw_maps
from spherefilt.plots.spectra import draw_spectra
from spherefilt.plots.style import new_figure, own_style

_SPECTRA_HEIGHT = 3.2


@own_style()
def denoising_figure(
    noisy: Field,
    clean: Field,
    residual: Field,
    spectra: Mapping[str, Array],
    *,
    title: str = "",
    unit: str = "",
    frame: str = "",
    one_scale: bool = True,
    scales: Sequence[Mapping[str, Any]] | None = None,
    threads: int,
) -> Figure:
    """The input, output and residual maps above `spectra`, each (components, L), by label.

    Input and output share their colours if `one_scale`. The report's `scales` go below all.
    """
    names = noisy.kind.harmonic_names
    heights = [PANEL_HEIGHT * len(names), _SPECTRA_HEIGHT * (1.45 if scales else 1)]
    figure = new_figure(3 * PANEL_WIDTH, sum(heights), title)
    layout = figure.add_gridspec(2, 1, height_ratios=heights)
    panels = [
        Panel("Input", noisy, "map" if one_scale else None),
        Panel("Denoised", clean, "map"),
        Panel("Residual", residual),
    ]
    draw_maps(figure.add_subfigure(layout[0]), panels, 3, unit=unit, frame=frame, threads=threads)
    below = figure.add_subfigure(layout[1])
    squared = unit and (f"{unit}²" if unit.isalpha() else f"({unit})²")
    multipoles, share = None, 1.0
    if isinstance(noisy, Map) and isinstance(grid := noisy.grid, FlatGrid):
        multipoles = grid.multipoles(next(iter(spectra.values())).shape[1])
        share = grid.share
    rows = [1, 0.45] if scales else [1]
    cells = below.add_gridspec(len(rows), len(names), height_ratios=rows)
    for i, name in enumerate(names):
        axes = below.add_subplot(cells[0, i], title=name)
        curves = {label: share * power[i] for label, power in spectra.items()}
        draw_spectra(axes, curves, squared, key=i == len(names) - 1, multipoles=multipoles)
        if scales:
            _draw_shares(below.add_subplot(cells[1, i], sharex=axes), scales, i)
    return figure


def _draw_shares(axes: Axes, scales: Sequence[Mapping[str, Any]], component: int) -> None:
    edges = [*(row["multipoles"][0] for row in scales), scales[-1]["multipoles"][1]]
    axes.stairs([row["kept"][component] for row in scales], edges, baseline=None, color="k")
    guessed = [row["multipoles"] for row in scales if not row["trusted"][component]]
    for number, (low, high) in enumerate(guessed):
        label = None if number else "The draws are a guess"
        axes.axvspan(low, high + 1, color="0.85", linewidth=0, zorder=0, label=label)
    axes.set(ylim=(0, 1.05), ylabel="Share kept")
    if guessed:
        axes.legend(loc="lower left")
