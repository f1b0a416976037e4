"""The manual's examples run as they are written."""

import pytest

from benchmarks import manual


def test_measuring_on_draws(tmp_path):
    manual.run(manual.ROOT / "docs" / "measuring.md", tmp_path)
    assert len(list(tmp_path.glob("draws/clean_*.fits"))) == 16
    assert (tmp_path / "measuring.png").stat().st_size > 10_000


def test_gravity_from_files_to_a_basin(tmp_path, shared_data):
    xarray = pytest.importorskip("xarray")
    manual.link_grace(tmp_path, shared_data, slice(77, 85))
    manual.run(manual.ROOT / "docs" / "gravity.md", tmp_path)
    assert xarray.load_dataset(tmp_path / "water.nc").lwe_thickness.shape == (8, 180, 360)
    assert str(xarray.load_dataset(tmp_path / "new.nc").time.values[0]).startswith("2010-12")
    assert (tmp_path / "amazon.png").stat().st_size > 10_000
