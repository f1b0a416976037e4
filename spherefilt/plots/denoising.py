"""One denoising at a glance."""

from collections.abc import Mapping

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
    threads: int,
) -> Figure:
    """The input, output and residual maps above `spectra`, each (components, L), by label.

    Input and output share their colours if `one_scale`.
    """
    names = noisy.kind.harmonic_names
    heights = [PANEL_HEIGHT * len(names), _SPECTRA_HEIGHT]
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
    for i, name in enumerate(names):
        axes = below.add_subplot(1, len(names), i + 1, title=name)
        curves = {label: share * power[i] for label, power in spectra.items()}
        draw_spectra(axes, curves, squared, key=i == len(names) - 1, multipoles=multipoles)
    return figure
