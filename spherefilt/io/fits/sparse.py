"""Sparse HEALPix tables: a row for each pixel of each band that is not zero."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from spherefilt.geometry.arrays import Array
from spherefilt.geometry.fields import Field, Kind, Map
from spherefilt.io import mapped
from spherefilt.io.dataset import Dataset, Layout
from spherefilt.io.fits import bands, map_tables, writing
from spherefilt.io.fits.files import frame_of
from spherefilt.io.fits.map_tables import Pixelisation
from spherefilt.io.fits.tables import Column, Hdu, number
from spherefilt.io.fits.writing import Output
from spherefilt.io.input_file import InputFile, refuse_options
from spherefilt.io.pixel_conventions import blank_missing
from spherefilt.io.slices import choose_slice, takes_all
from spherefilt.runtime.errors import InputError

_FLOAT = np.dtype(np.float64)


@dataclass(frozen=True, eq=False)
class SparseLayout:
    """One band among the rows of the others."""

    pixels: Pixelisation  # it lists the region
    hdus: tuple[Hdu, ...]
    table: Hdu
    band: int
    alone: Layout

    container = ".fits"

    def holds(self, field: Field) -> bool:
        fits = isinstance(field, Map) and self.alone.holds(field)
        return fits and not self.pixels.is_exceeded_by(field.values)

    def field_only(self, *, signed: bool) -> Layout:
        return self.alone

    def write(self, data: Dataset, path: Path, history: str) -> None:
        order, band_table = self.pixels.order, bands.table_of(self.table, list(self.hdus))
        assert order.listed is not None
        values = data.field.values[0, order.places(slice(0, self.pixels.count))]
        listed = values != 0
        count = int(listed.sum())
        new = {"PIX": order.listed[listed], "VALUE": values[listed]}
        new["CHANNEL"] = np.full(count, self.band)
        mapped.check_unchanged(self.table.content)
        channels = _channels(self.table)
        outputs = []
        for column in filter(None, map(self.table.column, new)):
            name, old = column.name.upper(), _whole(column)
            parts = old[channels < self.band], new[name], old[channels > self.band]
            code = {"PIX": "K", "VALUE": writing.float_code(column.float_type)}.get(name)
            unit = data.unit if name == "VALUE" and data.unit != column.unit else None
            take = np.concatenate(parts).__getitem__
            outputs.append(Output(column, take, 1, code or column.code, unit))
        rows = count + int((channels != self.band).sum())
        with path.open("wb") as file:
            for hdu in self.hdus:
                if hdu is self.table:
                    cards = {"ORDERING": self.pixels.cards["ORDERING"]}
                    writing.write_table(
                        file, hdu.header, outputs, rows, cards=cards, history=history
                    )
                elif hdu is band_table and (sizes := hdu.column("NPIX")) and sizes.repeat == 1:
                    counts = _whole(sizes)
                    counts[self.band] = count
                    kept = [writing.copied(c) for c in hdu.columns if c is not sizes]
                    kept.append(Output(sizes, counts.__getitem__, 1, "K"))
                    writing.write_table(
                        file, hdu.header, kept, counts.size, cards={}, history="", heap=hdu.heap
                    )
                else:
                    writing.copy_hdus(file, hdu.content)


def chosen_band(source: InputFile, hdu: Hdu, notes: list[str]) -> int:
    if not all((column := hdu.column(name)) and column.repeat == 1 for name in ("PIX", "VALUE")):
        raise InputError(
            f"{source} is a sparse HEALPix table without the columns PIX and VALUE; save it again "
            "with gammapy, or with INDXSCHM = EXPLICIT."
        )
    table, channels = bands.table_of(hdu, source.hdus), _channels(hdu)
    count = (
        table.rows if table else int(np.clip(np.nan_to_num(channels), 0, 1e6).max(initial=0)) + 1
    )
    if channels.size != hdu.rows or not np.isin(channels, np.arange(count)).all():
        raise InputError(
            f"{source} has a CHANNEL that is none of its {count} bands; get a fresh copy."
        )
    if takes_all(source.reading) and count > 1:
        raise InputError(
            f"{source} is a sparse table, whose bands cannot be written back as a stack; save each "
            "with 'spherefilt convert --index N', and give those files."
        )
    (band,), slice_notes = choose_slice(["BANDS"], [count], source.reading.index, source)
    notes += slice_notes
    return band


def read(
    source: InputFile, hdu: Hdu, band: int, pixels: Pixelisation, title: str, notes: list[str]
) -> Dataset:
    """One band. `pixels` lists the region, in which a pixel without a row is zero."""
    refuse_options(source.reading, source, "a sparse table, see --index", "field")
    index, value, region = hdu.column("PIX"), hdu.column("VALUE"), pixels.order.listed
    assert index is not None
    assert value is not None
    assert region is not None
    rows, grid = _channels(hdu) == band, pixels.grid
    listed = replace(index, cells=index.cells[rows]).indices(0, grid.size - 1, source)
    if bands.region_of(hdu.header).startswith("DISK_INC"):
        region = np.union1d(region, listed)
        notes.append("Pixels with no row whose centres lie outside the DISK_INC are left missing.")
    elif not np.isin(listed, region).all():
        raise InputError(f"{source} lists pixels outside its region; mend or remove HPX_REG.")
    pixels = replace(pixels, order=replace(pixels.order, listed=region))
    inside = np.zeros(region.size, value.float_type)
    inside[np.searchsorted(region, listed)] = _whole(value)[rows]
    if not inside.size:
        raise InputError(f"{source} has no pixel in its region; mend or remove HPX_REG.")
    blank_missing(inside, number("BAD_DATA", hdu.header))
    values = np.full((1, grid.size), np.nan, inside.dtype)
    values[0, pixels.order.places(slice(0, region.size))] = inside
    outside = "; those outside HPX_REG are missing" if region.size < grid.size else ""
    notes.append(f"The table is sparse, so pixels with no row are zero{outside}.")
    if extra := [name for name in hdu.names if name not in ("PIX", "CHANNEL", "VALUE")]:
        notes.append(f"The columns {', '.join(extra)} are not read, and not written.")
    data = Dataset(
        Map(values, grid, Kind.SCALAR),
        source=str(source),
        format=title,
        names=(value.name,),
        unit=value.unit,
        frame=frame_of(hdu.header, source.hdus[0].header),
        notes=tuple(notes),
        zeros_are_data=True,
    )
    alone = map_tables.new_layout(data, replace(pixels, order=replace(pixels.order, listed=None)))
    return replace(data, layout=SparseLayout(pixels, tuple(source.hdus), hdu, band, alone))


def _channels(hdu: Hdu) -> Array:
    column = hdu.column("CHANNEL")
    return _whole(column) if column else np.zeros(hdu.rows)


def _whole(column: Column) -> Array:
    return column.values(slice(0, column.size), _FLOAT) if column.size else np.empty(0)
