"""The formats of maps and coefficients. Files are read by content and written by suffix."""

import gzip
import logging
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Protocol

from spherefilt.geometry.arrays import Array
from spherefilt.geometry.fields import Field, Kind, Map
from spherefilt.io import cutouts, layers
from spherefilt.io.dataset import Dataset, Layout, Reading
from spherefilt.io.earth import read_earth
from spherefilt.io.fits import alm_table, contents, healpix, plate_carree, s2let
from spherefilt.io.input_file import InputFile, refuse_options
from spherefilt.io.netcdf import maps
from spherefilt.io.numpy import npy, npz
from spherefilt.io.numpy.forms import ArrayForm
from spherefilt.io.stokes import gsm, icgem, shadr, shtools
from spherefilt.runtime import progress
from spherefilt.runtime.atomic import atomic
from spherefilt.runtime.errors import InputError

log = logging.getLogger(__name__)


class Module(Protocol):
    """What the file of a format defines."""

    @property
    def TITLE(self) -> str: ...

    def recognises(self, source: InputFile) -> bool: ...

    def read(self, source: InputFile) -> Dataset: ...

    def new_layout(self, data: Dataset) -> Layout | None:
        """The layout of a new file, or None if the format cannot hold the field."""


@dataclass(frozen=True)
class Format:
    module: Module
    suffixes: tuple[str, ...]  # the first is the `container` of its layouts
    options: tuple[str, ...]  # the fields of `Reading` that it uses


_FITS = (".fits", ".fit", ".fts")
_TEXT = (".txt", ".dat", ".sh", ".csv", ".tab")

# The first format that recognises a file reads it; the first that can hold a field writes it.
FORMATS = (
    Format(alm_table, _FITS, ("field",)),
    Format(healpix, _FITS, ("field", "index", "ordering")),
    Format(plate_carree, _FITS, ("field", "index")),
    Format(s2let, _FITS, ("field",)),
    Format(maps, (".nc", ".nc4", ".cdf", ".grd"), ("field", "index")),
    Format(npy, (".npy",), ("field", "index", "grid", "ordering", "normalization")),
    Format(npz, (".npz",), ("field", "index", "grid", "ordering", "normalization")),
    Format(gsm, _TEXT, ("normalization",)),
    Format(icgem, (".gfc",), ("normalization",)),
    Format(shadr, _TEXT, ("normalization",)),
    Format(shtools, _TEXT, ("normalization",)),
)

from_array = npy.from_array

_OPTIONS = tuple(
    option.name
    for option in fields(Reading)
    if option.name not in ("flat", "bare", "beside", "stack")
)

# Files that are not read, by how they start: what each is, and the remedy.
_FOREIGN = {
    rb"(?is)\s*<(!doctype html|html)": (
        "a web page, perhaps from a failed download; get a fresh copy"
    ),
    rb"version https://git-lfs": "a Git LFS pointer; fetch the file with 'git lfs pull'",
    rb"(?s).{0,100}GRIB...[\x01\x02]": (
        "a GRIB file; convert it to netCDF with 'cdo -f nc copy IN OUT.nc'"
    ),
    rb"\x0e\x03\x13\x01": "an HDF4 file; convert it to netCDF, for example with h4tonccf",
    rb"BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|\x1f\x9d": (
        "compressed, and not by gzip; unpack it with bunzip2, unxz, unzstd or uncompress"
    ),
}


class UnknownText(InputError):
    """A text file in no format of coefficients. It may be a spectrum."""


def read(source: str | Path, reading: Reading = Reading()) -> Dataset:  # noqa: B008
    """The map or coefficients in a file, or the built-in "earth" or "earth:L"."""
    if _is_earth(source):
        refuse_options(reading, source, "built-in coefficients", *_OPTIONS)
        return read_earth(str(source))
    with progress.task("Reading a file"):
        file = InputFile(Path(source), reading)
        row = _format_of(file)
        ignored = (option for option in _OPTIONS if option not in row.options)
        refuse_options(reading, file, row.module.TITLE, *ignored)
        return row.module.read(file)


def is_bare_array(path: Path) -> bool:
    """Whether the file's format has no header for its grid, and so takes --grid."""
    return not _is_earth(path) and "grid" in _format_of(InputFile(path, Reading())).options


def write(data: Dataset, path: str | Path, *, history: str = "", overwrite: bool = False) -> None:
    """Write `data` as it came, or anew if the suffix names another container. .gz compresses."""
    with (
        progress.task("Writing a file"),
        staged(data, Path(path), history=history, overwrite=overwrite),
    ):
        pass


@contextmanager
def staged(data: Dataset, path: Path, *, history: str, overwrite: bool) -> Iterator[None]:
    """Write at once, but give the file its name only if the block succeeds."""
    layout = _layout(data, path)
    errors = data.variance is not None or data.hits is not None
    if errors and layout is not data.layout and layout.container not in (".txt", ".gfc"):
        log.warning(f"{path}: the errors that {data.source} carries are left out of this format")
    with atomic(path, overwrite=overwrite) as temporary:
        layout.write(data, temporary, history)
        if path.suffix.lower() == ".gz":
            _compress(temporary)
        yield


def check_writable(data: Dataset, path: str | Path) -> None:
    """Refuse, before any work, a container that cannot hold a field like that of `data`."""
    _layout(data, Path(path))


def to_array(data: Dataset) -> Array:
    """The field as users hold it, in the ordering and type of the array that it came from."""
    form = getattr(data.layout, "form", None)
    if not (isinstance(form, ArrayForm) and form.holds(data.field)):
        form = ArrayForm.plain(data.field)
    return form.array(data.field)


def derived(
    data: Dataset, field: Field, unit: str | None = None, *, signed: bool = True
) -> Dataset:
    """Another field to be written like `data`, without the errors and other data of its file.

    `signed` is False for an uncertainty, whose U is positive in either polarisation convention.
    """
    return replace(
        data,
        field=field,
        unit=data.unit if unit is None else unit,
        variance=None,
        qu_covariance=None,
        hits=None,
        notes=(),
        signed=signed,
        layout=data.layout and data.layout.field_only(signed=signed),
    )


def container_of(path: Path) -> str | None:
    """The usual suffix of the container that a name asks for, if it asks for one."""
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    return next((row.suffixes[0] for row in FORMATS if suffix in row.suffixes), None)


def _is_earth(source: str | Path) -> bool:
    named = re.fullmatch(r"earth(:[^/]*)?", str(source), re.IGNORECASE)
    return bool(named) and not Path(source).is_file()


def _format_of(file: InputFile) -> Format:
    if own := contents.own_file(file.hdus):
        raise InputError(f"{file} holds {own}.")
    for row in FORMATS:
        if row.module.recognises(file):
            return row
    raise _unrecognised(file)


def _layout(data: Dataset, path: Path) -> Layout:
    container = container_of(path)
    if data.layout is not None:
        container = container or data.layout.container
        if container == data.layout.container and data.layout.holds(data.field):
            return data.layout
    if (patch := cutouts.patch_of(data)) and patch.projection:
        if sphere := cutouts.sphere_for(patch):
            return cutouts.MovedLayout(_layout(cutouts.on_sphere(data), path), sphere, patch)
        raise InputError(
            f"{path}: only its own format can say where the patch of {data.source} lies; end the "
            f"name in {data.layout.container if data.layout else '.fits'}."
        )
    able = []
    for row in sorted(FORMATS, key=lambda row: row.suffixes[0] != container):
        fits = layers.count(data.field) == 1 or row.module in (npy, npz)
        fits &= data.field.kind is not Kind.VECTOR or row.suffixes != _FITS
        if fits and (layout := row.module.new_layout(data)):
            if row.suffixes[0] == container:
                return layout
            able.append(row.suffixes[0])
    field = data.field
    held = f"a map on this {field.grid} grid" if isinstance(field, Map) else "these coefficients"
    if field.kind is Kind.VECTOR:
        held = "this vector field"
    if layers.count(field) > 1:
        held = "this stack"
        able += [data.layout.container] if data.layout else []
    cause = f"a {container} file cannot hold {held}" if container else "its suffix names no format"
    water = ", or for water give --joint or --filter" if data.gravity and container == ".nc" else ""
    raise InputError(f"{path}: {cause}; end the name in {' or '.join(dict.fromkeys(able))}{water}.")


def _compress(path: Path) -> None:
    plain = path.replace(path.with_name(".plain.part"))  # `atomic` removes it with its folder
    with (
        plain.open("rb") as given,
        path.open("wb") as file,
        gzip.GzipFile("", "wb", 1, file, mtime=0) as packed,
    ):
        shutil.copyfileobj(given, packed, 1 << 20)
    plain.unlink()


def _unrecognised(file: InputFile) -> InputError:
    if file.hdus:
        return InputError(f"{file} holds {contents.describe(file.hdus)}.")
    if not file.head:
        return InputError(f"{file} is empty.")
    for start, what in _FOREIGN.items():
        if re.match(start, file.head):
            return InputError(f"{file} is {what}.")
    titles = ", ".join(row.module.TITLE for row in FORMATS)
    cause = f"{file} is in none of the formats of maps and coefficients ({titles})"
    if b"\0" in file.head:
        return InputError(f"{cause}.")
    return UnknownText(f"{cause}; a spectrum goes to --signal-spectrum or --noise-spectrum.")
