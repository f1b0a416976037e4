"""Figures to files. matplotlib is imported only once there is a figure."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING

from spherefilt.runtime.atomic import atomic
from spherefilt.runtime.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# For each format, the metadata that keeps the time of writing out of the file.
_FORMATS: dict[str, dict[str, None] | None] = {
    "png": None,
    "pdf": {"CreationDate": None},
    "svg": {"Date": None},
    "jpg": None,
    "jpeg": None,
}


def is_figure_path(path: Path) -> bool:
    return path.suffix[1:].lower() in _FORMATS


def check_figure_path(path: Path) -> None:
    """Refuse a name whose suffix is no picture format."""
    if not is_figure_path(path):
        raise InputError(f"{path} names no picture format; end it in .png, .pdf, .svg or .jpg.")


def save(figure: "Figure", path: Path, *, overwrite: bool) -> None:
    """Write in the format that the suffix names. The same drawing gives the same bytes."""
    from spherefilt.plots.style import own_style

    check_figure_path(path)
    form = path.suffix[1:].lower()
    with (
        atomic(path, overwrite=overwrite) as temporary,
        own_style(),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(temporary, format=form, dpi="figure", metadata=_FORMATS[form])
