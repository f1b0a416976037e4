"""What all figures share: their frame, colours and the handling of users' text."""

import textwrap
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import matplotlib.style
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

# Okabe and Ito's colours, which readers with any colour vision tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#333333")


@contextmanager
def own_style() -> Iterator[None]:
    """Set the user's matplotlibrc aside. Both drawing and saving read it."""
    with matplotlib.style.context(["default", {"svg.hashsalt": "spherefilt"}]):
        yield


def new_figure(width: float, height: float, title: str = "") -> Figure:
    """A figure of this size in inches, plus room for its title."""
    heading = literal(title, int(9 * width))
    room = 0.3 * len(heading.splitlines())
    layout = ConstrainedLayoutEngine(w_pad=0.09, h_pad=0.06)
    figure = Figure((width, height + room), dpi=150, layout=layout)
    if heading:
        figure.suptitle(heading, fontsize=13)
    return figure


def literal(text: str, width: int = 45) -> str:
    """Any text, in at most three lines of `width`, escaped so that it is never read as maths."""
    printable = "".join(c if c.isprintable() else " " for c in text)
    lines = textwrap.wrap(printable, width, max_lines=3, placeholder="…")
    return "\n".join(lines).replace("$", r"\$")


def tidy(axes: Axes) -> None:
    """A faint grid and an open frame."""
    axes.grid(color="0.92", linewidth=0.7)
    axes.set_axisbelow(True)
    axes.spines[["top", "right"]].set_visible(False)


def legend(axes: Axes, handles: Sequence[Artist], labels: Sequence[str]) -> None:
    """A legend beside the axes, where it hides nothing."""
    box = axes.legend(
        handles,
        ["?"] * len(handles),
        loc="upper left",
        bbox_to_anchor=(1.01, 1),
        frameon=False,
        fontsize=9,
        handlelength=2.8,
        ncols=1 + len(handles) // 21,
    )
    # Set afterwards, since matplotlib may drop a label that starts with an underscore.
    for text, label in zip(box.get_texts(), labels, strict=True):
        text.set_text(literal(label))
