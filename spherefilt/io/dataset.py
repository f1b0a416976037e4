"""What reading a file gives: a field in the package's conventions, and how to write it back."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple, Protocol

from spherefilt.geometry.arrays import Array
from spherefilt.geometry.fields import Field
from spherefilt.geometry.flat import FlatGrid
from spherefilt.runtime.errors import InputError

Beam = tuple[float, float, float]  # the major and minor FWHM and the position angle, in radians


@dataclass(frozen=True)
class Reading:
    """The user's choices on how to read a file. None leaves a choice to the file."""

    field: tuple[str, ...] | None = None
    index: int | None = None
    grid: str | None = None
    ordering: str | None = None
    normalization: str | None = None
    flat: bool = False  # whether a cutout may be read as a patch, and not on the whole sphere
    bare: FlatGrid | None = None  # the grid of an image of this shape that has no coordinates
    beside: tuple[str, ...] | None = None  # for a side map, the `field` of its data
    stack: int = 0  # the files in the stack that this one is part of; then all its layers are read


class UnfitOption(InputError):
    """The file may be sound, but one `option` of the `Reading` does not suit it."""

    def __init__(self, message: str, option: str = "") -> None:
        super().__init__(message)
        self.option = option


class OnlyFlat(InputError):
    """The file can be read only as a patch."""

    def __init__(self, holding: str) -> None:
        super().__init__(
            f"{holding}, which can be denoised only as a flat patch, and what was asked for needs "
            "the whole sphere; reproject it to a coarser HEALPix map, for example with the "
            "reproject package."
        )


class LowDegreeAdvice(str):
    """A note that the lowest degrees dwarf the rest; needless if the options set them aside."""


class SignNote(str):
    """A note on the sign of U; needless for a map of weights, which has no sign."""


class Caution(str):
    """A note that the result may be wrong."""


class Layer(NamedTuple):
    """What a file says of one of its maps."""

    name: str = ""
    time: str = ""  # the middle of its span, in ISO 8601
    unit: str = ""
    span: tuple[str, ...] = ()  # its start and end, if a gravity field gives them


class Gravity(NamedTuple):
    """What the Stokes coefficients of a gravity field refer to, as far as the file says."""

    gm: float | None  # m³/s²
    radius: float | None  # m
    tide: str  # "zero tide", "tide free", "mean tide" or unknown
    product: str = ""  # such as GSM or GAC
    centre: str = ""
    release: str = ""


class Layout(Protocol):
    """How a file held its field: container, orientation, precision, other columns and header."""

    @property
    def container(self) -> str:
        """The usual suffix of such a file: ".fits", ".npy"…"""

    def holds(self, field: Field) -> bool:
        """Whether `field` can take the place of the one that was read."""

    def field_only(self, *, signed: bool) -> "Layout":
        """The layout without the file's other data. Unless `signed`, no sign is ever changed."""

    def write(self, data: "Dataset", path: Path, history: str) -> None:
        """Write `data`, whose field this layout holds, in the same way."""


@dataclass(frozen=True, eq=False)
class Dataset:
    """A map or a set of coefficients, with what its file says about it."""

    field: Field
    source: str = "array"  # names the data in messages
    format: str = ""
    names: tuple[str, ...] = ()  # the columns or variables that were read
    unit: str = ""
    frame: str = ""  # "galactic", "equatorial", "ecliptic", "geographic"… or unknown
    # The errors that the file carries, shaped like field.values: the variance of each pixel, or
    # E|δa_ℓm|² of each coefficient.
    variance: Array | None = None
    qu_covariance: Array | None = None  # for each pixel
    hits: Array | None = None  # for each pixel; the variance is proportional to 1/hits
    notes: tuple[str, ...] = ()  # assumptions made in reading
    layout: Layout | None = None
    zeros_are_data: bool = False  # the file says so, however many lie together
    u_negated: bool = False  # whether the last component has the opposite sign in the file
    layers: tuple[Layer, ...] = ()  # see `io/layers.py`; empty if the file says nothing of them
    gravity: Gravity | None = None
    meaning: str = ""  # what the file says that the map is: its UTYPE or standard_name
    beam: Beam | None = None
    signed: bool = True  # False for an uncertainty; of coefficients, that is the root of E|δa_ℓm|²

    def with_field(self, field: Field) -> "Dataset":
        """The same dataset holding other values on the same grid."""
        return replace(self, field=field)
