"""HEALPix maps in netCDF, against ducc0's pixel centres."""

import ducc0
import netCDF4
import numpy as np
import pytest

from spherefilt.geometry.fields import Map
from spherefilt.io.dataset import Reading
from spherefilt.io.formats import derived, read, write
from spherefilt.runtime.errors import InputError

SOME = np.random.default_rng(0).permutation(192)


def sky(scheme, cells):
    return ducc0.healpix.Healpix_Base(4, scheme).pix2vec(cells) @ [1, 2, 3]


def mapping(**attributes):
    return "", np.array(0), {"grid_mapping_name": "healpix", **attributes}


@pytest.mark.parametrize("order", ["nested", "ring"])
@pytest.mark.parametrize("cells", [None, np.arange(192), SOME, SOME[:48]])
def test_whole_shuffled_and_partial_maps(saved, tmp_path, order, cells):
    if cells is None:
        cells, grid = np.arange(192), {"crs": mapping(healpix_nside=4, healpix_order=order)}
    else:
        grid = {"crs": mapping(refinement_level=2, indexing_scheme=order)}
        grid["number"] = ("cell", cells, {"standard_name": "healpix_index"})
    values = np.outer([1, 2], sky(order[:4].upper(), cells))
    data = read(saved(**grid, t=("time cell", values, {"grid_mapping": "crs"})), Reading(index=1))
    seen = np.flatnonzero(~np.isnan(data.field.values[0]))
    assert seen.size == cells.size
    np.testing.assert_allclose(data.field.values[0, seen], 2 * sky("RING", seen), atol=1e-12)
    half = Map(data.field.values / 2, data.field.grid)
    write(data.with_field(half), tmp_path / "out.nc")
    write(derived(data, half), tmp_path / "alone.nc")
    for name in ("out.nc", "alone.nc"):
        with netCDF4.Dataset(tmp_path / name) as root:
            assert (root["t"][:] == values[0]).all()
            assert set(root.variables) == {*grid, "t"}


@pytest.mark.parametrize(
    ("attributes", "cells", "cause"),
    [
        ({"indexing_scheme": "nuniq"}, SOME, "multi-order"),
        ({"refinement_level": 2}, SOME, "indexing_scheme"),
        ({"indexing_scheme": "ring"}, SOME, "refinement_level"),
        ({"healpix_order": "nested", "healpix_nside": 6}, SOME, "refinement_level"),
        ({"indexing_scheme": "ring", "refinement_level": 1}, SOME, "cells from 0 to 47"),
        ({"indexing_scheme": "ring", "refinement_level": 2}, SOME // 2, "distinct"),
        ({"indexing_scheme": "ring", "refinement_level": 3}, None, "no variable with all"),
    ],
)
def test_unclear_cells_are_refused(saved, attributes, cells, cause):
    index = {} if cells is None else {"cell": ("cell", cells)}
    with pytest.raises(InputError, match=rf"in\.nc.*{cause}"):
        read(saved(crs=mapping(**attributes), **index, t=("cell", np.ones(192))))
