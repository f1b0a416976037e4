import netCDF4
import pytest


@pytest.fixture
def saved(tmp_path):
    """Make a file of variables, each given as (dimensions, stored values[, attributes])."""

    def saved(model="NETCDF4", **variables):
        with netCDF4.Dataset(tmp_path / "in.nc", "w", format=model) as root:
            root.history = "made"
            for name, (dimensions, values, *rest) in variables.items():
                attributes = dict(*rest)
                for dimension, length in zip(dimensions.split(), values.shape, strict=True):
                    if dimension not in root.dimensions:
                        root.createDimension(dimension, None if dimension == "time" else length)
                fill = attributes.pop("_FillValue", None)
                new = root.createVariable(name, values.dtype, dimensions.split(), fill_value=fill)
                new[:] = values
                new.setncatts(attributes)
        return tmp_path / "in.nc"

    return saved
