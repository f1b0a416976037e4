"""CDO and spherefilt agree on where the values of CDO's own files lie."""

import shutil
import subprocess

import numpy as np
import pytest

from spherefilt.geometry.fields import Map
from spherefilt.io.formats import derived, read, write
from spherefilt.runtime.errors import InputError

pytestmark = pytest.mark.skipif(not shutil.which("cdo"), reason="cdo is not on PATH")

SLOPE = "-expr,z=sin({0}(clat(const)))+cos({0}(clat(const)))*sin({0}(clon(const)))"


def cdo(*words):
    command = ["cdo", "-s", *map(str, words)]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


@pytest.mark.parametrize("model", ["nc", "nc4"])
@pytest.mark.parametrize("grid", ["r24x13", "global_15", "F8", "hp4_nested", "hp6_ring"])
def test_the_grid_comes_back(tmp_path, grid, model):
    slope = SLOPE.format("" if grid.startswith("hp") else "rad")  # HEALPix angles come in radians
    cdo("-f", model, slope, f"-const,1,{grid}", path := tmp_path / "in.nc")
    data = read(path)
    theta, phi = data.field.grid.angles()
    expected = np.cos(theta) + np.sin(theta) * np.sin(phi)
    np.testing.assert_allclose(data.field.values[0], expected, atol=1e-6)
    double = Map(2 * data.field.values, data.field.grid)
    for name, result in {"out": data.with_field(double), "alone": derived(data, double)}.items():
        write(result, out := tmp_path / f"{name}.nc", history="doubled")
        assert cdo("griddes", out) == cdo("griddes", path)
        assert not cdo("diffn", out, "-mulc,2", path)


@pytest.mark.parametrize(
    ("making", "remedy"),
    [("-f nc -gp2sp", "sp2gp"), ("-f grb -copy", "-f nc copy")],
)
def test_the_advised_conversion_works(tmp_path, making, remedy):
    cdo(*making.split(), "-const,1,F8", path := tmp_path / "in")
    with pytest.raises(InputError, match=f"'cdo {remedy} IN OUT"):
        read(path)
    cdo(*remedy.split(), path, tmp_path / "out.nc")
    np.testing.assert_allclose(read(tmp_path / "out.nc").field.values, 1, atol=1e-5)
