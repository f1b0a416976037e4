"""Months of gravity as a layer of water, in a CF file laid out as the GRACE Tellus grids are."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from spherefilt.geometry.arrays import Array
from spherefilt.geometry.fields import Field, Map
from spherefilt.geometry.grids import RectGrid
from spherefilt.io.dataset import Dataset
from spherefilt.io.netcdf.files import Group
from spherefilt.io.netcdf.writing import created, storable

GRID = RectGrid("F1", 180, 360, math.radians(0.5))  # cells of 1°, centred on half degrees

_EPOCH, _EPOCH_MJD = "2002-01-01 00:00:00", 52275


@dataclass(frozen=True, eq=False)
class WaterLayout:
    title: str  # what the values are
    spans: Array  # (months, 2), in MJD and in order
    shares: Sequence[float] | None  # of each month that is data
    record: Mapping[str, str]  # of what was applied

    container = ".nc"

    def holds(self, field: Field) -> bool:
        return (
            isinstance(field, Map) and field.grid == GRID and len(field.values) == len(self.spans)
        )

    def field_only(self, *, signed: bool) -> "WaterLayout":
        return self

    def write(self, data: Dataset, path: Path, history: str) -> None:
        with created(path, data.source, history) as root:
            root.setncatts({name: storable(words) for name, words in self.record.items()})
            root.createDimension("bnds", 2)
            days = f"days since {_EPOCH}"
            _axis(root, "time", self.spans - _EPOCH_MJD, "time", days, "T").calendar = "standard"
            _axis(root, "lat", np.c_[-90:90, -89:91], "latitude", "degrees_north", "Y")
            _axis(root, "lon", np.c_[0:360, 1:361], "longitude", "degrees_east", "X")
            water = root.createVariable(
                "lwe_thickness", "f4", ("time", "lat", "lon"), chunksizes=(1, *GRID.shape)
            )
            water.setncatts({"long_name": self.title, "units": "cm", "cell_methods": "time: mean"})
            water[:] = data.field.values.reshape(-1, *GRID.shape)[:, ::-1]
            if self.shares is not None:
                share = root.createVariable("data_share", "f4", ("time",))
                share.long_name = "share of the month's own variance that the data determine"
                share.units = "1"
                share[:] = self.shares


def _axis(root: Group, name: str, bounds: Array, title: str, unit: str, letter: str) -> Group:
    root.createDimension(name, None if letter == "T" else len(bounds))
    axis = root.createVariable(name, "f8", (name,))
    axis.setncatts(
        {"standard_name": title, "units": unit, "axis": letter, "bounds": f"{name}_bnds"}
    )
    axis[:] = bounds.mean(axis=1)
    root.createVariable(f"{name}_bnds", "f8", (name, "bnds"))[:] = bounds
    return axis
