"""Images in FITS: plate carrée (CAR) and equal-area (CEA) as pixell has them, and any cutout."""

import io
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, reduce
from pathlib import Path
from typing import BinaryIO

import numpy as np

from spherefilt.geometry.arrays import Array
from spherefilt.geometry.fields import Field, Kind, Map
from spherefilt.geometry.flat import FlatGrid
from spherefilt.geometry.grids import RectGrid
from spherefilt.io import layers, mapped
from spherefilt.io.cutouts import PLAIN_NOTE, Frame
from spherefilt.io.dataset import Caution, Dataset, Layer, Layout, OnlyFlat
from spherefilt.io.fits import bands, car_wcs, sky_images, writing
from spherefilt.io.fits.extensions import Image, Images
from spherefilt.io.fits.files import (
    Header,
    keyword,
    quiet,
    unit_text,
)
from spherefilt.io.fits.planes import Position, chosen_planes, cut, is_iau, shape_of
from spherefilt.io.fits.tables import Hdu, beam_cards, beam_of, number, time_of
from spherefilt.io.fits.writing import BLOCK
from spherefilt.io.input_file import InputFile
from spherefilt.io.lat_lon import LatLonGrid, Placement
from spherefilt.io.meanings import Meaning
from spherefilt.io.opening import damage_reported
from spherefilt.io.packing import INTEGERS_NOTE, Packing
from spherefilt.runtime.errors import InputError
from spherefilt.runtime.limits import check_memory

TITLE = "plate carrée FITS"

_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_NEW_AXES = {Kind.IQU: ("STOKES", 1), Kind.QU: ("STOKES", 2), Kind.COMPLEX: ("COMPLEX", 1)}

_WHOLE = (slice(None), slice(None))


@dataclass(frozen=True, eq=False)
class ImageLayout:
    """An image and the file around it."""

    placement: Placement | Frame
    kind: Kind
    header: Header
    packing: Packing
    planes: tuple[Position, ...]  # one for each row of the field
    signs: tuple[int, ...]
    stored: Array | None = None  # the old image; None if the field is written alone, as floats
    before: tuple[Array, ...] = ()
    after: tuple[Array, ...] = ()
    window: car_wcs.Window = _WHOLE
    inherited: Header | None = None  # the header with what it takes from other HDUs
    sides: tuple[str, ...] = ()  # the extensions that hold its errors and flags

    container = ".fits"

    def holds(self, field: Field) -> bool:
        grid = self.placement.grid
        return isinstance(field, Map) and (field.grid, field.kind) == (grid, self.kind)

    def field_only(self, *, signed: bool) -> "ImageLayout":
        header, planes = cut(bands.without_bands(self.inherited or self.header), self.planes)
        before = (writing.new_primary(),) if self.before else ()
        signs = self.signs if signed else (1,) * len(self.signs)
        return ImageLayout(
            self.placement,
            self.kind,
            header,
            self.packing,
            planes,
            signs,
            None,
            before,
            (),
            self.window,
        )

    def write(self, data: Dataset, path: Path, history: str) -> None:
        rows = dict(zip(self.planes, zip(data.field.values, self.signs, strict=True), strict=True))

        def image_of(plane: Position) -> Array:
            row, sign = rows[plane]
            image = np.full(shape_of(self.header)[-2:], np.nan, row.dtype)
            upright = _upright(image, self.inherited or self.header)
            upright[self.window] = self.placement.image(row if sign > 0 else -row)
            return image

        packed = self._packed(image_of)
        with path.open("wb") as file:
            writing.copy_hdus(file, *self.before)
            file.write(self._header(data, history, as_floats=packed is None))
            self._write_planes(file, packed.pop if packed else image_of, as_floats=packed is None)
            file.write(bytes(-file.tell() % BLOCK))
            writing.copy_hdus(file, *self.after)

    def _packed(self, image_of: Callable[[Position], Array]) -> dict[Position, Array] | None:
        """The images stored as the old ones were, if all their values can be."""
        if self.stored is None:
            return None
        mapped.check_unchanged(self.stored)
        packed = {}
        for plane in self.planes:
            if (encoded := self.packing.encode(image_of(plane), self.stored[plane])) is None:
                return None
            packed[plane] = encoded
            mapped.release(self.stored)
        return packed

    def _header(self, data: Dataset, history: str, *, as_floats: bool) -> bytes:
        cards: dict[str, object] = {"DATAMIN": None, "DATAMAX": None}
        if as_floats:
            cards["BITPIX"] = -8 * self.packing.float_type.itemsize
            cards |= {"BSCALE": None, "BZERO": None, "BLANK": None}
        whole = self.inherited or self.header
        cards |= beam_cards(data.beam, whole)
        if not data.beam and beam_of(whole) and not beam_of(self.header):
            cards |= {"BMAJ": 0.0, "BMIN": 0.0}  # or those of the primary header would hold
        if data.unit != keyword("BUNIT", whole):
            cards["BUNIT"] = unit_text(data.unit)
        if self.sides:
            history += f" Copied unchanged, and describing the input: {' '.join(self.sides)}."
        return writing.header_bytes(self.header, cards, history)

    def _write_planes(
        self, file: BinaryIO, image_of: Callable[[Position], Array], *, as_floats: bool
    ) -> None:
        dtype = self.packing.float_type.newbyteorder(">") if as_floats else self.packing.dtype
        own = set(self.planes)
        for plane in np.ndindex(shape_of(self.header)[:-2]):
            if plane in own:
                image = image_of(plane)
            else:
                assert self.stored is not None
                image = self.packing.decode(self.stored[plane]) if as_floats else self.stored[plane]
                mapped.release(self.stored)
            file.write(np.ascontiguousarray(image, dtype).data)


def recognises(source: InputFile) -> bool:
    return bool(Images(source).all)


def read(source: InputFile) -> Dataset:
    notes: list[str] = []
    images = Images(source)
    image, wanted = images.chosen(notes)
    hdu, header = image.hdu, images.header(image)
    packing = _packing(header, source)
    stored = _stored(hdu, packing, source, notes)
    band_table = bands.table_of(hdu, source.hdus)
    if any(len(np.unique(bands.values_of(band_table, n), axis=0)) > 1 for n in ("CDELT", "CRPIX")):
        raise InputError(f"{source} has bands that differ in pixel size; save each as an image.")
    planes, names, kind = chosen_planes(header, wanted, source, notes, banded=bool(band_table))
    layers.check_room(source.reading, len(planes) * math.prod(stored.shape[-2:]), source)
    check_memory(
        4 * math.prod(stored.shape[-2:]) * packing.float_type.itemsize, f"Reading {source}"
    )
    found, title = None, "equal-area (CEA) FITS" if car_wcs.is_equal_area(header) else TITLE
    if car_wcs.is_cylindrical(header):
        sizes = reduce(np.fmax, (np.abs(packing.decode(stored[plane])) for plane in planes))
        try:
            found = car_wcs.placement(
                header, _upright(sizes, header), source, flat=source.reading.flat
            )
        except InputError as error:
            if not source.reading.flat:
                raise
            notes.append(Caution(f"It is not put on the sphere: {error}"))
        del sizes
    if not found:
        found, title = (_frame(header, source, notes), _WHOLE), "FITS image"
    placement, window = found
    negated = "U" in names and is_iau((header, source.hdus[0].header), source, notes)
    signs = tuple(-1 if negated and name == "U" else 1 for name in names) or (1,) * len(planes)
    notes += [*placement.notes, *([INTEGERS_NOTE] if packing.is_plain_integer else [])]

    size, dtype = placement.grid.size, packing.float_type
    check_memory((len(planes) + 2) * size * dtype.itemsize, f"Reading {source}")
    values = np.empty((len(planes), size), dtype)
    for row, plane, sign in zip(values, planes, signs, strict=True):
        upright = _upright(packing.decode(stored[plane]), header)[window]
        notes += placement.repeat_notes(upright)
        np.multiply(placement.pixels(upright), sign, out=row)
        mapped.release(stored)

    @cache
    def planes_of(side: Image) -> Array:
        """A side image as the field is held. One of two axes serves for every plane."""
        own = _packing(side.hdu.header, source)
        held = _stored(side.hdu, own, source, [])
        decoded = (own.decode(held[plane[: held.ndim - 2]]) for plane in planes)
        return np.stack([placement.pixels(_upright(each, header)[window]) for each in decoded])

    variance, hits = images.errors(image, values, planes_of, notes)
    is_flags = image.is_side and images.bad_pixels(image, planes_of) is not None
    planes_of.cache_clear()
    before, after = source.hdus_around(hdu)
    depth = len(planes) // kind.components
    time = time_of(header, source.hdus[0].header) if depth == 1 else ""
    return Dataset(
        Map(values, placement.grid, kind),
        source=str(source),
        format=title,
        names=names,
        unit=keyword("BUNIT", header),
        frame=car_wcs.frame(header) if getattr(placement.grid, "projection", True) else "",
        variance=variance,
        hits=hits,
        meaning=Meaning.FLAGS.name if is_flags else image.stated,
        beam=beam_of(header),
        notes=tuple(dict.fromkeys(notes)),
        layout=ImageLayout(
            placement,
            kind,
            hdu.header,
            packing,
            planes,
            signs,
            mapped.kept(stored),
            before,
            after,
            window,
            header,
            tuple(map(images.label, images.sides(image))),
        ),
        u_negated=negated,
        layers=tuple(Layer(str(k), time) for k in range(depth)),
    )


def new_layout(data: Dataset) -> Layout | None:
    """A primary image as pixell writes it. Gaussian rings are uneven, so it cannot hold them."""
    field = data.field
    if not isinstance(field, Map) or min((grid := field.grid).shape) < 2:
        return None
    placement: Placement | Frame
    cards: dict[str, object]
    if isinstance(grid, FlatGrid):
        placement, cards = Frame(grid), {}
    elif not isinstance(grid, LatLonGrid) or (isinstance(grid, RectGrid) and grid.geometry == "GL"):
        return None
    elif grid == RectGrid("MW", grid.ntheta, 2 * grid.ntheta - 1):
        return None  # S2LET's own grid is written in its format
    else:
        placement, cards = car_wcs.new_coordinates(grid, data.frame)
    from astropy.io import fits

    header = fits.Header([("SIMPLE", True), ("BITPIX", -64), ("NAXIS", 2)])
    header.update(NAXIS1=grid.shape[1], NAXIS2=grid.shape[0])
    count = field.kind.components
    if count > 1:
        label, first = _NEW_AXES[field.kind]
        header.update(NAXIS=3, NAXIS3=count)
        cards |= {"CTYPE3": label, "CRPIX3": 1.0, "CRVAL3": float(first), "CDELT3": 1.0}
    header.update(cards | ({"POLCCONV": "COSMO"} if 2 in field.kind.spins else {}))
    planes = tuple(np.ndindex(shape_of(header)[:-2]))
    packing = Packing(field.values.dtype)
    return ImageLayout(placement, field.kind, header, packing, planes, (1,) * count)


def _frame(header: Header, source: InputFile, notes: list[str]) -> Frame:
    """The grid of an image that is no part of a whole one. It needs no coordinates."""
    rows, columns = shape_of(header)[-2:]
    if min(rows, columns) < 2:
        raise InputError(f"{source} has a {rows}×{columns} image, which is no map; check the path.")
    if not source.reading.flat:
        axes = keyword("CTYPE1", header) or "no coordinates"
        raise OnlyFlat(f"{source} holds a {rows}×{columns} image ({axes}) on no grid of the sphere")
    if sky_images.is_celestial(header):
        try:
            return sky_images.frame_of(header, (rows, columns), source)
        except InputError as error:
            notes.append(Caution(f"It is not put on the sphere: {error}"))
    bare, transposed = source.reading.bare, car_wcs.is_transposed(header)
    if bare and bare.shape == (rows, columns):
        return Frame(bare, transposed)
    return Frame(FlatGrid.plain(rows, columns), transposed, (PLAIN_NOTE,))


def _upright(image: Array, header: Header) -> Array:
    """A view of the image with a row for each latitude."""
    return image.T if car_wcs.is_transposed(header) else image


def _packing(header: Header, source: InputFile) -> Packing:
    scale, zero = (
        number(name, header) if name in header else default
        for name, default in [("BSCALE", 1.0), ("BZERO", 0.0)]
    )
    if not scale or zero is None or header.get("BITPIX") not in _TYPES:
        raise InputError(f"{source} has a damaged BITPIX, BSCALE or BZERO; get a fresh copy.")
    dtype, blank = np.dtype(_TYPES[header["BITPIX"]]), number("BLANK", header)
    if (
        blank is None
        or dtype.kind == "f"
        or not np.iinfo(dtype).min <= blank <= np.iinfo(dtype).max
    ):
        return Packing(dtype, scale, zero)
    return Packing(dtype, scale, zero, (int(blank),))


def _stored(hdu: Hdu, packing: Packing, source: InputFile, notes: list[str]) -> Array:
    """The image as the file has it, unscaled."""
    from astropy.io import fits

    shape, content = shape_of(hdu.header), hdu.content
    nbytes = math.prod(shape) * packing.dtype.itemsize
    with damage_reported(f"{source} has a damaged image", Exception):
        if not nbytes:
            raise ValueError("an axis is empty")
        if b"BINTABLE" in content[:30].tobytes():
            check_memory(2 * nbytes, f"Reading {source}")
            notes.append("The image is tile-compressed, and is written uncompressed.")
            file = io.BytesIO(writing.new_primary().tobytes() + content.tobytes())
            with quiet(), fits.open(file, do_not_scale_image_data=True) as hdus:
                return np.asarray(hdus[1].data, packing.dtype)
        cards = range(0, content.size, 80)
        end = next(at for at in cards if content[at : at + 8].tobytes().rstrip(b" \0") == b"END")
        return content[(end // BLOCK + 1) * BLOCK :][:nbytes].view(packing.dtype).reshape(shape)
