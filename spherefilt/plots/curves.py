"""How methods compare: the SNR of their output against that of their input."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import cycle

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import to_hex, to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from spherefilt.geometry.arrays import Array
from spherefilt.plots.style import COLOURS, legend, literal, new_figure, own_style, tidy

_MARKERS = "os^Dv<>ph"
_ORACLE = "told the true signal"

Looks = Mapping[str, tuple[str, str]]  # for each label, a colour and a marker


@dataclass(frozen=True, eq=False)
class Curve:
    """One method with one set of parameters, in dB. An `oracle` was told the true signal."""

    label: str
    method: str
    snr_in: Array
    snr_out: Array
    spread: Array
    oracle: bool = False


@own_style()
def snr_figure(curves: Mapping[str, Sequence[Curve]]) -> Figure:
    """A chart for each signal: lines against the input SNR, or bars if there is only one."""
    looks = _looks([curve for group in curves.values() for curve in group])
    bars = [all(len(curve.snr_in) == 1 for curve in group) for group in curves.values()]
    heights = [
        1.3 + 0.36 * len(group) if single else 5.0
        for group, single in zip(curves.values(), bars, strict=True)
    ]
    figure = new_figure(9, sum(heights))
    layout = figure.add_gridspec(len(curves), 1, height_ratios=heights)
    for i, (signal, group) in enumerate(curves.items()):
        axes = figure.add_subplot(layout[i], title=literal(signal, 60))
        tidy(axes)
        (_draw_bars if bars[i] else _draw_lines)(axes, group, looks)
    return figure


def _looks(curves: Sequence[Curve]) -> Looks:
    """A hue for each method, shaded from light to dark over its parameter values."""
    looks = {}
    for method, hue in zip(dict.fromkeys(curve.method for curve in curves), cycle(COLOURS)):
        labels = dict.fromkeys(curve.label for curve in curves if curve.method == method)
        shades = np.linspace(0.5, -0.5, len(labels)) if len(labels) > 1 else np.zeros(1)
        for label, shade, marker in zip(labels, shades, cycle(_MARKERS)):
            red, green, blue = np.multiply(to_rgb(hue), 1 - abs(shade)) + max(shade, 0)
            looks[label] = to_hex((red, green, blue)), marker
    return looks


def _finite(values: Array) -> Array:
    return np.where(np.isfinite(values), values, np.nan)


def _draw_lines(axes: Axes, curves: Sequence[Curve], looks: Looks) -> None:
    lines, labels = [], []
    for curve in curves:
        order = np.argsort(curve.snr_in)
        x, y, spread = (_finite(v)[order] for v in (curve.snr_in, curve.snr_out, curve.spread))
        colour, marker = looks[curve.label]
        dashes = "--" if curve.oracle else "-"
        axes.fill_between(x, y - spread, y + spread, color=colour, alpha=0.15, linewidth=0)
        lines += axes.plot(x, y, color=colour, marker=marker, markersize=4, linestyle=dashes)
        labels.append(curve.label)
    ends = axes.get_xlim()
    axes.set(xlim=ends, ylim=axes.get_ylim(), xlabel="Input SNR [dB]", ylabel="Output SNR [dB]")
    lines += axes.plot(ends, ends, color="0.7", linewidth=0.9, zorder=1)
    labels.append("no gain")
    if any(curve.oracle for curve in curves):
        lines += axes.plot([], [], color="0.3", linestyle="--")
        labels.append(_ORACLE)
    legend(axes, lines, labels)


def _draw_bars(axes: Axes, curves: Sequence[Curve], looks: Looks) -> None:
    for row, curve in enumerate(curves):
        snr = float(curve.snr_out[0])
        length, spread = np.nan_to_num(_finite(np.array([snr, curve.spread[0]])))
        axes.barh(
            row,
            length,
            height=0.7,
            xerr=spread or None,
            color=looks[curve.label][0],
            edgecolor="white",
            hatch="///" if curve.oracle else "",
        )
        axes.annotate(
            f"{snr:.2f}".replace("-", "−"),
            (max(length + spread, 0), row),
            xytext=(4, 0),
            textcoords="offset points",
            va="center",
            fontsize=9,
        )
    axes.set_yticks(range(len(curves)), [literal(curve.label) for curve in curves])
    axes.set(xlabel="Output SNR [dB]", ylim=(len(curves) - 0.4, -0.6))
    axes.margins(x=0.1)
    axes.grid(False, axis="y")
    key: dict[str, Artist] = {}
    if inputs := [float(curve.snr_in[0]) for curve in curves if np.isfinite(curve.snr_in[0])]:
        mean = sum(inputs) / len(inputs)
        line = axes.axvline(mean, color="0.3", linewidth=1, linestyle=":", clip_on=False)
        key[f"input, {mean:.2f} dB".replace("-", "−")] = line
    if any(curve.oracle for curve in curves):
        key[_ORACLE] = Patch(facecolor="0.5", edgecolor="white", hatch="///")
    if key:
        legend(axes, list(key.values()), list(key))
