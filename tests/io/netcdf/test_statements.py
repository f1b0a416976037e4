"""What a file says of its maps is used, and stays true in the outputs."""

import gzip
import json
import logging
import os
import shutil
import subprocess
from pathlib import Path

import netCDF4
import numpy as np
import pytest

from spherefilt.geometry.fields import Map
from spherefilt.io.dataset import Reading
from spherefilt.io.formats import derived, read, write
from spherefilt.runtime.errors import InputError

AXES = {"lat": ("lat", np.array([67.5, 22.5, -22.5, -67.5])), "lon": ("lon", np.arange(8) * 45.0)}
ONES = np.ones((4, 8))
NUMBERS = np.arange(32, dtype="i2").reshape(4, 8)


def shifted(data, by):
    return data.with_field(Map(data.field.values + by, data.field.grid))


@pytest.mark.parametrize(
    ("name", "stated"), [("tosStderr", ""), ("spread", "sea_surface_temperature standard_error")]
)
def test_errors_need_not_be_listed(saved, name, stated):
    tos = ("lat lon", ONES, {"standard_name": "sea_surface_temperature"})
    path = saved(**AXES, **{name: ("lat lon", 3 * ONES, {"standard_name": stated})}, tos=tos)
    assert (read(path).variance == 9).all()
    assert read(path, Reading(field=(name,))).meaning == stated


@pytest.mark.parametrize(("least", "used"), [(1, True), (0, False)])
def test_counts_are_hits(saved, least, used):
    counts = ("lat lon", NUMBERS + least, {"standard_name": "number_of_observations"})
    data = read(saved(**AXES, n=counts, t=("lat lon", ONES, {"ancillary_variables": "n"})))
    assert np.array_equal(data.hits, NUMBERS.ravel() + 1) == used


@pytest.mark.parametrize(
    ("flags", "attributes", "bad"),
    [
        (NUMBERS // 30, {}, [30, 31]),
        (NUMBERS, {}, []),
        (NUMBERS, {"flag_values": [0, 1, 5], "flag_meanings": "no_data bad_data best"}, [0, 1]),
        (NUMBERS, {"flag_masks": [1, 16], "flag_meanings": "day failed"}, range(16, 32)),
        (NUMBERS // 30, {"flag_values": [0, 1], "flag_meanings": "day night"}, []),
    ],
)
def test_flags_are_read_by_their_meanings(saved, flags, attributes, bad):
    t = ("lat lon", ONES, {"ancillary_variables": "quality"})
    data = read(saved(**AXES, quality=("lat lon", flags, attributes), t=t))
    assert np.flatnonzero(np.isnan(data.field.values)).tolist() == list(bad)


def test_outputs_keep_what_their_attributes_name(saved, tmp_path):
    named = {"cell_measures": "area: cell", "grid_mapping": "crs"}
    path = saved(
        lat=(*AXES["lat"], {"units": "degrees_north"}),
        lon=(*AXES["lon"], {"units": "degrees_east", "bounds": "span"}),
        t=("lat lon", ONES, named | {"ancillary_variables": "t_err"}),
        t_err=("lat lon", ONES),
        cell=("lat lon", ONES, {"units": "m2"}),
        crs=("", np.array(0, "i4"), {"grid_mapping_name": "latitude_longitude"}),
        span=("lon two", np.add.outer(AXES["lon"][1], [-22.5, 22.5])),
    )
    data = read(path)
    write(derived(data, data.field), residual := tmp_path / "residual.nc")
    write(data, out := tmp_path / "out.nc")
    with netCDF4.Dataset(residual) as alone, netCDF4.Dataset(out) as whole:
        assert set(alone.variables) == set(whole.variables) - {"t_err"}
        assert "ancillary_variables" not in alone["t"].ncattrs()
        assert "Describes the input" in whole["t_err"].comment
    for each in (residual, out) if shutil.which("cdo") else ():
        assert not subprocess.run(["cdo", "-s", "info", each], capture_output=True).stderr


@pytest.mark.parametrize(("change", "dtype"), [(0.2, "f4"), (30.2, "i2")])
def test_packing_is_kept_only_if_it_is_fine(saved, tmp_path, caplog, change, dtype):
    packing = {"scale_factor": 0.5, "valid_range": np.array([0, 4000], "i2")}
    data = read(saved(**AXES, t=("lat lon", 100 * NUMBERS, packing)))
    with caplog.at_level(logging.INFO, "spherefilt"):
        write(shifted(data, change), tmp_path / "out.nc")
    with netCDF4.Dataset(tmp_path / "out.nc") as root:
        assert root["t"].dtype == dtype
        assert np.abs(root["t"][:] - 50 * NUMBERS - change).max() < change / 100
    assert ("without its valid_range" in caplog.text) == (dtype == "f4")


def test_a_time_is_the_middle_of_the_bounds_of_the_true_time(saved):
    days = {"units": "days since 2000-01-01"}
    path = saved(
        **AXES,
        time=("time", np.zeros(2), days | {"standard_name": "forecast_reference_time"}),
        valid=("time", np.array([10.0, 20]), days | {"standard_name": "time", "bounds": "span"}),
        span=("time two", np.array([[0.0, 10], [10, 20]])),
        t=("time lat lon", np.ones((2, 4, 8))),
    )
    times = [layer.time[:10] for layer in read(path, Reading(stack=1)).layers]
    assert times == ["2000-01-06", "2000-01-16"]


def test_a_locked_file_is_not_called_damaged(saved):
    fcntl = pytest.importorskip("fcntl")
    with (path := saved(**AXES, t=("lat lon", ONES))).open("rb") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        with pytest.raises(InputError, match=r"in\.nc is locked"):
            read(path)


@pytest.mark.skipif(not Path("/proc/self/fd").exists(), reason="lists descriptors as Linux does")
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_no_descriptor_stays_open_and_no_open_file_is_unlinked(saved, tmp_path, monkeypatch, pack):
    def held():
        return [each.resolve().name for each in Path("/proc/self/fd").iterdir() if each.is_file()]

    def unlink(name, real=os.unlink, **where):
        assert Path(name).name not in held()
        real(name, **where)

    path = saved(**AXES, t=("lat lon", NUMBERS))
    path.write_bytes(pack(path.read_bytes()))
    monkeypatch.setattr(os, "unlink", unlink)
    before = held()
    data = read(path)
    assert held() == before
    write(data, tmp_path / "out.nc")


def test_a_standard_error_given_as_a_variance_is_squared(saved, run):
    stated = {"standard_name": "sea_surface_temperature standard_error"}
    saved(**AXES, t=("lat lon", NUMBERS * 1.0), spread=("lat lon", 3 * ONES, stated))
    run("denoise in.nc --noise-variance in.nc:spread --no-network -o out.nc --report report.json")
    assert json.loads(Path("report.json").read_text())["noise"]["rms"] == pytest.approx([3])
