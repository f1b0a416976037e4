"""Maps side by side, with colour bars."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure, FigureBase
from matplotlib.patches import Ellipse
from matplotlib.ticker import MaxNLocator, ScalarFormatter

from spherefilt.geometry.arrays import Array
from spherefilt.geometry.fields import Field
from spherefilt.plots.projection import Picture, project
from spherefilt.plots.style import literal, new_figure, own_style

PANEL_WIDTH, PANEL_HEIGHT = 4.2, 3.0  # inches, with the title and the colour bar
MISSING = "0.6"
_SKY_FRAMES = ("galactic", "equatorial", "ecliptic")  # seen from within, so east is to the left


@dataclass(frozen=True, eq=False)
class Panel:
    """A field to draw. Panels with the same `scale` share their colours, component by component."""

    title: str
    field: Field
    scale: str | None = None


@dataclass(frozen=True, eq=False)
class _Cell:
    """One component of a panel."""

    title: str
    picture: Picture
    component: int
    scale: str | int

    @property
    def image(self) -> Array:
        return self.picture.images[self.component]


@own_style()
def map_panels(
    panels: Sequence[Panel],
    *,
    columns: int | None = None,
    title: str = "",
    unit: str = "",
    frame: str = "",
    threads: int,
) -> Figure:
    """A map for each component of each panel: the first components, then the second, and so on."""
    count = sum(panel.field.kind.components for panel in panels)
    if columns is None:
        columns = len(panels) if count > len(panels) > 1 else 2 if count == 4 else 3
        columns = min(columns, 4)
    columns = min(columns, count)
    size = 1.5 if count == 1 else 1
    height = size * PANEL_HEIGHT * math.ceil(count / columns)
    figure = new_figure(size * PANEL_WIDTH * columns, height, title)
    draw_maps(figure, panels, columns, unit=unit, frame=frame, threads=threads)
    return figure


def draw_maps(
    figure: FigureBase,
    panels: Sequence[Panel],
    columns: int,
    *,
    unit: str,
    frame: str,
    threads: int,
) -> None:
    """Fill a figure, or a part of one, with maps."""
    cells = _cells(panels, threads)
    layout = figure.add_gridspec(math.ceil(len(cells) / columns), columns)
    axes = [figure.add_subplot(layout[i]) for i in range(len(cells))]
    groups = defaultdict(list)
    for i, cell in enumerate(cells):
        groups[cell.scale, cell.component].append(i)
    for group in groups.values():
        values = np.concatenate([cells[i].image[cells[i].picture.shown] for i in group])
        colours, clipped = _colours(values)
        for i in group:
            _draw(axes[i], cells[i], colours, frame)
        for block in _blocks(group, columns, len(cells)):
            span = len({i % columns for i in block})
            bar = figure.colorbar(
                colours,
                ax=[axes[i] for i in block],
                location="bottom",
                shrink=0.7 / span,
                aspect=28,
                pad=0.03,
                extend=clipped,
                ticks=MaxNLocator(5, steps=[1, 2, 5, 10]),
                format=_compact_numbers(),
            )
            bar.ax.tick_params(labelsize=8)
            bar.ax.xaxis.get_offset_text().set_fontsize(8)
            bar.set_label(literal(unit), fontsize=9, labelpad=2)


def _cells(panels: Sequence[Panel], threads: int) -> list[_Cell]:
    cells = []
    for i, panel in enumerate(panels):
        picture = project(panel.field, threads=threads)
        for component, name in enumerate(panel.field.kind.pixel_names):
            title = ": ".join(filter(None, [panel.title, name]))
            cells.append(_Cell(title, picture, component, panel.scale or i))
    return sorted(cells, key=lambda cell: cell.component)


def _blocks(group: list[int], columns: int, count: int) -> list[list[int]]:
    """The cells under each colour bar: all of a group if no other lies among them, else singly."""
    used = [i % columns for i in group]
    rows = range(group[0] // columns, group[-1] // columns + 1)
    box = [row * columns + k for row in rows for k in range(min(used), max(used) + 1)]
    return [group] if [i for i in box if i < count] == group else [[i] for i in group]


def _colours(values: Array) -> tuple[ScalarMappable, str]:
    """Colours that outliers do not wash out, and the ends of their bar that cut values off."""
    values = values[np.isfinite(values)]
    if not values.size:
        values = np.zeros(1)
    low, high = np.percentile(values, [0.5, 99.5])
    if low == high:
        low, high = values.min(), values.max()
    reach = max(abs(low), abs(high))
    if high - low <= 1e-12 * reach:
        low, high = low - (reach or 1) / 10, high + (reach or 1) / 10
    diverging = min(-low, high) > 0.2 * reach
    if diverging:
        low, high = -max(-low, high), max(-low, high)
    palette = colormaps["RdBu_r" if diverging else "viridis"].with_extremes(bad=MISSING)
    clipped = ("neither", "min", "max", "both")[(values.min() < low) + 2 * (values.max() > high)]
    return ScalarMappable(Normalize(low, high), palette), clipped


def _compact_numbers() -> ScalarFormatter:
    formatter = ScalarFormatter(useMathText=True)
    formatter.set_powerlimits((-3, 5))
    return formatter


def _draw(axes: Axes, cell: _Cell, colours: ScalarMappable, frame: str) -> None:
    box, graticule = cell.picture.box, cell.picture.graticule
    extent = None if graticule else box or (-2, 2, -1, 1)
    image = axes.imshow(cell.image, colours.cmap, origin="lower", extent=extent)
    image.set_norm(colours.norm)
    axes.set_title(literal(cell.title), fontsize=11)
    if graticule:
        _draw_graticule(axes, *graticule)
    elif box:
        west, east, south, north = box
        # True to shape at the middle latitude, short of drawing a sliver.
        shape = (north - south) / (east - west)
        true_shape = shape / math.cos(math.radians(north + south) / 2)
        axes.set_aspect(float(np.clip(true_shape, 0.2, 2)) / shape)
        start = 0 if frame.partition(" (")[0] in _SKY_FRAMES else -180
        axes.xaxis.set_major_formatter(lambda x, _: _degrees((round(x, 6) - start) % 360 + start))
        axes.yaxis.set_major_formatter(lambda y, _: _degrees(y))
        axes.locator_params(nbins=5 if east - west > 5 else 3)
        axes.tick_params(labelsize=8)
    else:
        outline = Ellipse((0, 0), 4, 2, fill=False, edgecolor="0.3", linewidth=0.6, clip_on=False)
        image.set_clip_path(axes.add_patch(outline))
        axes.set_axis_off()
    if frame.partition(" (")[0] in _SKY_FRAMES:
        axes.invert_xaxis()


def _draw_graticule(axes: Axes, latitudes: Array, longitudes: Array) -> None:
    """Labelled parallels and meridians. Each meridian is drawn from its own side of the sphere."""
    axes.set(xticks=[], yticks=[])
    y, x = (np.arange(0, length, 6) for length in latitudes.shape)
    latitudes, longitudes = latitudes[::6, ::6], longitudes[::6, ::6]
    if np.isnan(latitudes).all():
        return
    parallels = MaxNLocator(5).tick_values(np.nanmin(latitudes), np.nanmax(latitudes))
    lines = [(latitudes - each, each) for each in parallels if abs(each) < 90]
    for each in range(0, 360, 45):
        east = (longitudes - each + 180) % 360 - 180
        lines.append((np.where(np.abs(east) < 90, east, np.nan), each))
    for offsets, angle in lines:
        if (offsets < 0).any() and (offsets > 0).any():
            line = axes.contour(x, y, offsets, [0], colors="0.15", linewidths=0.4)
            axes.clabel(line, fmt={0: _degrees(angle)}, fontsize=8)


def _degrees(angle: float) -> str:
    return f"{round(angle, 6) + 0:.9g}°".replace("-", "−")
