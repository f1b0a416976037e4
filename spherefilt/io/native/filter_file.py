"""Filter files. `docs/files.md` describes the format."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from spherefilt.geometry import alm, degrees
from spherefilt.geometry.fields import Kind
from spherefilt.io.native import container
from spherefilt.methods.filters import BlockFilter, BlockGain, DiagonalFilter, Filter


def write_filter(gain: Filter, path: Path, *, history: str, overwrite: bool) -> None:
    cards: dict[str, tuple[Any, str]] = {
        "BANDLIM": (gain.bandlimit, "degrees are below this"),
        "FIELD": (gain.kind.value, "kind of field"),
    }
    if isinstance(gain, DiagonalFilter):
        cards["FORM"] = ("isotropic" if gain.isotropic else "diagonal", "structure of the filter")
        error = (gain.error, "expected integral of the squared error")
        images: Any = [(gain.gain, {"EXTNAME": ("GAIN", ""), "ERROR": error})]
    else:
        assert isinstance(gain, BlockFilter)
        cards["FORM"] = ("block", "structure of the filter")
        images = _block_images(gain)
    container.write(path, "filter", cards, images, history=history, overwrite=overwrite)


def read_filter(path: Path) -> Filter:
    """The filter in a file. The blocks of a block filter are read when they are needed."""
    with container.opened(path, "filter") as hdus:
        header = hdus[0].header
        bandlimit, kind = int(header["BANDLIM"]), Kind(header["FIELD"])
        if header["FORM"] == "block":
            if len(hdus) != 1 + bandlimit * degrees.channels(kind):
                raise ValueError("it lacks some degrees")
            places = [
                (container.place_of(hdu), hdu.header["LOWRANK"], float(hdu.header["ERROR"]))
                for hdu in hdus[1:]
            ]
            for position, ((_, shape, _), low_rank, _) in enumerate(places):
                size = 2 * (position // degrees.channels(kind)) + 1
                if shape[1:] != (size, 2) or (
                    shape[0] % 2 == 0 if low_rank else shape[0] != size + 1
                ):
                    raise ValueError("a block has the wrong size")
            return BlockFilter(partial(_read_blocks, path, places, kind), bandlimit, kind)
        isotropic = {"isotropic": True, "diagonal": False}[header["FORM"]]
        gain = container.image_at(path, container.place_of(hdus["GAIN"]))
        if gain.shape != (kind.components, bandlimit if isotropic else alm.count(bandlimit)):
            raise ValueError("the gains have the wrong size")
        return DiagonalFilter(gain, isotropic, kind, float(hdus["GAIN"].header["ERROR"]))


def _block_images(gain: BlockFilter) -> Iterator[container.Image]:
    for degree in range(gain.bandlimit):
        for channel, block in enumerate(gain.at(degree)):
            left = [] if block.left is None else [block.left.T]
            rows = np.vstack([block.diagonal, *left, block.right], dtype=np.complex128)
            cards = {
                "EXTNAME": (f"DEGREE{degree}", ""),
                "EXTVER": (channel + 1, "channel"),
                "LOWRANK": (block.left is not None, "rows: diagonal, left if T, right"),
                "ERROR": (block.error, "expected squared error"),
            }
            yield np.stack([rows.real, rows.imag], axis=-1), cards


def _read_blocks(path: Path, places: list[Any], kind: Kind, degree: int) -> list[BlockGain]:
    channels, blocks = degrees.channels(kind), []
    for place, low_rank, error in places[degree * channels : (degree + 1) * channels]:
        rows = container.image_at(path, place).astype(float, copy=False).view(complex)[..., 0]
        left, right = np.split(rows[1:], 2) if low_rank else (None, rows[1:])
        blocks.append(BlockGain(rows[0].real, None if left is None else left.T, right, error))
    return blocks
