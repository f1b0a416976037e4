"""Wavelet coefficient files. `docs/files.md` describes the format."""

import dataclasses
import json
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from spherefilt.geometry.arrays import Array
from spherefilt.geometry.fields import Kind
from spherefilt.geometry.grids import POLAR_GAPS, EvenGrid, Grid, HealpixGrid, RectGrid
from spherefilt.io.fits.files import unit_text
from spherefilt.io.native import container
from spherefilt.runtime import limits
from spherefilt.runtime.errors import InputError
from spherefilt.wavelets.kernels import Scale, Wavelets
from spherefilt.wavelets.transform import Transform

_GRIDS: dict[str, Any] = {"healpix": HealpixGrid, "exact": RectGrid, "even": EvenGrid}


@dataclass(frozen=True, eq=False)
class Decomposition:
    """A field's wavelet bands, computed or read as they are asked for, and where it came from."""

    transform: Transform
    kind: Kind
    bands: Callable[[], Iterable[Array]]
    grid: Grid | None  # None if the field came as harmonic coefficients
    unit: str = ""
    frame: str = ""


def write_wavelets(data: Decomposition, path: Path, *, history: str, overwrite: bool) -> None:
    transform, wavelets = data.transform, data.transform.wavelets
    cards = {
        "BANDLIM": (wavelets.bandlimit, "degrees are below this"),
        "DILATION": (wavelets.dilation, "ratio between scales"),
        "JMIN": (wavelets.j_min, "first wavelet scale"),
        "NDIR": (wavelets.directions, "orientations over [0, pi)"),
        "SAMPLING": (transform.sampling, "rings of the coefficients"),
        "FULLRES": (transform.full_resolution, "all scales at the full band limit"),
        "FIELD": (data.kind.value, "kind of field"),
        "MAPUNIT": (unit_text(data.unit), ""),
        "FRAME": (data.frame, ""),
        "MAPGRID": (_grid_text(data.grid), ""),
    }

    def image(scale: Scale, band: Array) -> container.Image:
        about = {"EXTNAME": (_name(scale), ""), "BANDLIM": (scale.bandlimit, "of this scale")}
        return band.reshape(_shape(transform, data.kind, scale)), about

    images = map(image, transform.scales, data.bands())
    container.write(path, "wavelets", cards, images, history=history, overwrite=overwrite)


def read_wavelets(path: Path) -> Decomposition:
    with container.opened(path, "wavelets") as hdus:
        header = hdus[0].header
        limits.check_bandlimit(header["BANDLIM"], path)
        if header["DILATION"] <= 1 or header["SAMPLING"] not in ("gl", "mw"):
            raise ValueError("its dilation or sampling is impossible")
        try:
            wavelets = Wavelets(*(header[key] for key in ("BANDLIM", "DILATION", "JMIN", "NDIR")))
        except InputError as error:
            raise ValueError("its dilation and first scale do not fit its band limit") from error
        transform = Transform(wavelets, header["SAMPLING"], header["FULLRES"])
        kind, grid = Kind(header["FIELD"]), _grid(header["MAPGRID"])
        places = [container.place_of(hdus[_name(scale)]) for scale in transform.scales]
        for scale, (_, shape, _) in zip(transform.scales, places, strict=True):
            if shape != _shape(transform, kind, scale):
                raise ValueError(f"{_name(scale)} has the wrong shape")

        def bands() -> Iterator[Array]:
            for place in places:
                yield container.image_at(path, place).reshape(*place[1][:2], -1)

        return Decomposition(transform, kind, bands, grid, header["MAPUNIT"], header["FRAME"])


def _name(scale: Scale) -> str:
    return "SCALING" if scale.j is None else f"SCALE{scale.j}"


def _shape(transform: Transform, kind: Kind, scale: Scale) -> tuple[int, ...]:
    return (kind.components, scale.directions, *transform.grid(scale).shape)


def _grid_text(grid: Any) -> str:
    names = [name for name, grid_type in _GRIDS.items() if isinstance(grid, grid_type)]
    if not names:
        return "alm"
    return json.dumps({"type": names[0], **dataclasses.asdict(grid)}, default=lambda x: x.item())


def _grid(text: str) -> Grid | None:
    if text == "alm":
        return None
    fields = dict(json.loads(text))
    grid: Grid = _GRIDS[fields.pop("type")](**fields)
    geometry = fields.pop("geometry", "GL")
    counts = [fields.pop(key) for key in ("nside", "ntheta", "nphi") if key in fields]
    if (
        geometry not in ("GL", *POLAR_GAPS)
        or not all(isinstance(count, int) and count > 0 for count in counts)
        or not all(math.isfinite(angle) for angle in fields.values() if angle is not None)
        or grid.bandlimit > limits.MAX_BANDLIMIT
    ):
        raise ValueError("MAPGRID describes no possible grid")
    return grid
