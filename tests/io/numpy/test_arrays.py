import gzip
import json

import numpy as np
import pytest

from spherefilt.geometry.fields import Harmonics, Kind, Map
from spherefilt.geometry.grids import EvenGrid, HealpixGrid, RectGrid
from spherefilt.geometry.transforms import analysis
from spherefilt.io.dataset import Dataset, Reading
from spherefilt.io.formats import from_array, read, to_array, write
from spherefilt.runtime.errors import InputError

UNSEEN = -1.6375e30
LATITUDES = np.array([67.5, 22.5, -22.5, -67.5])
LONGITUDES = 45.0 * np.arange(8)


@pytest.fixture
def npy(tmp_path):
    def make(array):
        np.save(tmp_path / "in.npy", array)
        return tmp_path / "in.npy"

    return make


@pytest.fixture
def npz(tmp_path):
    def make(**arrays):
        np.savez_compressed(tmp_path / "in.npz", **arrays)
        return tmp_path / "in.npz"

    return make


def noise(*shape):
    return np.random.default_rng(0).normal(size=shape)


def coefficients(data, bandlimit):
    return analysis(data.field.values, data.field.grid, bandlimit, threads=1)[0]


def doubled(data):
    return data.with_field(Map(2 * data.field.values, data.field.grid, data.field.kind))


@pytest.mark.parametrize("dtype", ["<f8", ">f8"])
def test_cell_centred_dipole_in_either_byte_order(npy, dtype):
    data = read(npy(np.outer(np.sin(np.radians(LATITUDES)), np.ones(8)).astype(dtype)))
    assert coefficients(data, 2)[1] / np.sqrt(4 * np.pi) == pytest.approx(0.57735, abs=1e-5)
    assert "cell-centred" in data.notes[0]


def test_repeated_last_column(npy):
    array = np.outer(np.sin(np.linspace(0, np.pi, 5)), np.cos(np.linspace(0, 2 * np.pi, 9)))
    data = read(npy(array), Reading(grid="cc"))
    assert coefficients(data, 2)[2] / -np.sqrt(2 * np.pi) == pytest.approx(0.57735, abs=1e-5)
    np.testing.assert_allclose(to_array(data), array)


@pytest.mark.parametrize(
    ("kind", "extend", "grid"),
    [
        ("DH2", False, None),
        ("DH2", True, "dh"),
        ("DH", False, "dh"),
        ("DH", True, "dh"),
        ("GLQ", False, "gl"),
        ("GLQ", True, "gl"),
    ],
)
def test_grids_of_pyshtools(npy, kind, extend, grid):
    pysh = pytest.importorskip("pyshtools")
    model = pysh.SHCoeffs.from_random(np.ones(6), seed=1)
    data = read(npy(model.expand(grid=kind, extend=extend).data), Reading(grid=grid))
    m, ell = np.triu_indices(6)
    cosine, sine = model.coeffs[:, ell, m]
    expected = (-1.0) ** m * np.sqrt(np.where(m, 2, 4) * np.pi) * (cosine - 1j * sine)
    np.testing.assert_allclose(coefficients(data, 6), expected, atol=1e-10)


@pytest.mark.parametrize("marker", [np.nan, UNSEEN])
def test_missing_pixels_near_the_pole_do_not_change_the_grid(npy, marker):
    array = noise(4, 8)
    array[1, 3] = marker
    data = read(npy(array))
    assert data.field.grid == RectGrid("F1", 4, 8)
    assert np.flatnonzero(np.isnan(data.field.values)).tolist() == [11]
    np.testing.assert_array_equal(to_array(data), array)


@pytest.mark.parametrize("dtype", ["f2", "<f4", ">f4", ">f8", "g", ">c8", "c16"])
@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("shape", [(48,), (5, 8), (1, 4, 8)])
def test_round_trip_keeps_type_shape_and_order(npy, tmp_path, dtype, order, shape):
    array = noise(*shape, 2) @ [1, 1j] if "c" in dtype else noise(*shape)
    array = array.astype(dtype, order=order)
    data = read(npy(array))
    np.testing.assert_array_equal(data.field.values[0], array.real.ravel())
    assert data.field.values.dtype.isnative
    write(doubled(data), tmp_path / "out.npy")
    again = np.load(tmp_path / "out.npy")
    np.testing.assert_array_equal(again, 2 * array)
    assert (again.dtype, again.strides) == (array.dtype, array.strides)


def test_nested_and_gzip(npy, tmp_path):
    hp = pytest.importorskip("healpy")
    array, out = noise(3, 192), tmp_path / "out.npy.gz"
    data = read(npy(array), Reading(ordering="nested"))
    np.testing.assert_array_equal(data.field.values, hp.reorder(array, n2r=True))
    write(data, out)
    with gzip.open(out) as file:
        np.testing.assert_array_equal(np.load(file), array)
    np.testing.assert_array_equal(read(out).field.values, array)


@pytest.mark.parametrize(
    ("shape", "reading", "part"),
    [
        ((5, 48), Reading(index=3), 3),
        ((3, 48), Reading(field=("Q", "U")), slice(1, 3)),
        ((3, 4, 8), Reading(field=("I",)), 0),
        ((4, 3, 48), Reading(index=1, field=("Q", "U")), (1, slice(1, 3))),
    ],
)
@pytest.mark.parametrize("archive", [False, True])
def test_only_the_chosen_part_changes(npy, npz, tmp_path, shape, reading, part, archive):
    array = noise(*shape)
    path = npz(maps=array) if archive else npy(array)
    write(doubled(read(path, reading)), out := path.with_stem("out"))
    array[part] *= 2
    np.testing.assert_array_equal(np.load(out)["maps"] if archive else np.load(out), array)


def test_triangular_complex_array_holds_coefficients(npy):
    values = noise(21) + 1j * (np.arange(21) > 5)
    field = read(npy(values)).field
    assert isinstance(field, Harmonics)
    np.testing.assert_array_equal(field.values[0], values)


def test_masked_integers_in_memory_are_left_untouched():
    array = np.ma.masked_equal(np.arange(12), 3)
    values = from_array(array).field.values[0]
    np.testing.assert_array_equal(values, array.astype(float).filled(np.nan))
    assert array.data[3] == 3


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (np.ones((4, 7)), "--grid mw"),
        (np.ones(50), "12·nside²"),
        (np.ones((48, 3)), "transpose"),
        (np.ones((5, 48)), "--index"),
        (np.ones(300, complex), "--grid healpix or --grid alm"),
        (np.full(36, 1j), "L² coefficients"),
        (np.ones(0), "no map"),
        (np.array([{}] * 12), "never unpickled"),
        (np.array(["a"] * 12), "not numbers"),
    ],
)
def test_unclear_arrays_are_refused(npy, npz, array, message):
    for path in npy(array), npz(map=array):
        with pytest.raises(InputError, match=rf"in\.np.*{message}"):
            read(path)


def test_archive_keeps_other_arrays_and_gathers_history(npz, tmp_path):
    i, q, u, hits = noise(4, 48)
    data = read(npz(U=u, Q=q, I=i, hits=hits, label="sky"), Reading(ordering="nested"))
    write(doubled(data), tmp_path / "a.npz", history="first")
    again = read(tmp_path / "a.npz", Reading(grid="healpix"))
    np.testing.assert_array_equal(again.field.values, 2 * data.field.values)
    write(again, tmp_path / "b.npz", history="second")
    with np.load(tmp_path / "b.npz") as archive:
        np.testing.assert_array_equal([archive[n] for n in "IQU"], [2 * i, 2 * q, 2 * u])
        assert (archive["hits"].tolist(), archive["label"]) == (hits.tolist(), "sky")
        assert json.loads(str(archive["spherefilt"]))["history"] == ["first", "second"]


@pytest.mark.parametrize("index", [None, 1])
def test_errors_beside_a_stack(npz, index):
    maps, hits = noise(3, 48), np.arange(48)
    data = read(npz(hits=hits, maps=maps, variance=maps**2), Reading(index=index))
    assert data.names == ("maps",)
    np.testing.assert_array_equal(data.variance, data.field.values**2)
    np.testing.assert_array_equal(data.hits, hits)


@pytest.mark.parametrize("kind", [Kind.SCALAR, Kind.COMPLEX, Kind.QU, Kind.IQU])
@pytest.mark.parametrize(
    "grid", [HealpixGrid(5), RectGrid("GL", 4, 8, 0.3), EvenGrid(3, 5, 0.1, 1.0, 0.2, 1.2), None]
)
def test_new_archive_records_what_a_shape_cannot_say(tmp_path, kind, grid):
    values = noise(kind.components, grid.size if grid else 36)
    field = Map(values, grid, kind) if grid else Harmonics(values + 0j, kind)
    write(Dataset(field, unit="µK", frame="galactic"), tmp_path / "out.npz")
    data = read(tmp_path / "out.npz")
    assert (getattr(data.field, "grid", None), data.field.kind) == (grid, kind)
    assert (data.unit, data.frame) == ("µK", "galactic")
    np.testing.assert_array_equal(data.field.values, values)


@pytest.mark.parametrize(
    "axes",
    [
        {"lat": LATITUDES, "lon": LONGITUDES},
        {"lats": LATITUDES[::-1], "lons": LONGITUDES - 180},
        {"theta": np.radians(90 - LATITUDES), "phi": np.radians(LONGITUDES)},
        dict(zip(["lon", "lat"], np.meshgrid(LONGITUDES, LATITUDES), strict=True)),
    ],
)
def test_coordinates_that_fit_are_accepted(npz, axes):
    data = read(npz(**axes, height=noise(4, 8)))
    assert (data.names, data.field.grid) == (("height",), RectGrid("F1", 4, 8))


@pytest.mark.parametrize(
    ("axes", "remedy"),
    [
        ({"lat": LATITUDES[::-1]}, "northern row first"),
        ({"lat": LATITUDES / 10}, "--grid"),
        ({"lon": LONGITUDES - 180}, "from longitude 0"),
    ],
)
def test_coordinates_that_contradict_the_grid_are_refused(npz, axes, remedy):
    with pytest.raises(InputError, match=rf"in\.npz.*does not fit.*{remedy}"):
        read(npz(**axes, height=noise(4, 8)))
