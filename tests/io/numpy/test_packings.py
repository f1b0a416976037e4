import numpy as np
import pytest

from spherefilt.geometry.fields import Harmonics
from spherefilt.io.dataset import Reading
from spherefilt.io.formats import from_array, read, to_array, write
from spherefilt.runtime.errors import InputError

FLM = np.array([[0, 0, 1, 0, 0], [0, -3 + 1j, 2, 3 + 1j, 0], [6 - 2j, -5 + 1j, 4, 5 + 1j, 6 + 2j]])


@pytest.mark.parametrize("normalization", ["4pi", "schmidt"])
def test_pyshtools_array(normalization):
    sh, hp = pytest.importorskip("pyshtools"), pytest.importorskip("healpy")
    model = sh.SHCoeffs.from_random(np.ones(9), seed=1).convert(normalization)
    data = from_array(model.coeffs, Reading(normalization=normalization))
    lon, lat = hp.pix2ang(2, np.arange(48), lonlat=True)
    expected = model.expand(lat=lat, lon=lon)
    np.testing.assert_allclose(hp.alm2map(data.field.values[0], 2), expected, atol=1e-11)
    np.testing.assert_allclose(to_array(data), model.coeffs)


def test_an_entry_of_a_stack_comes_back_in_place(tmp_path):
    stack = np.tril(np.ones((3, 2, 4, 4)))
    stack[:, 1, :, 0] = 0
    np.savez(tmp_path / "in.npz", months=stack)
    with pytest.raises(InputError, match="--index"):
        read(tmp_path / "in.npz")
    data = read(tmp_path / "in.npz", Reading(index=1))
    write(data.with_field(Harmonics(2 * data.field.values)), tmp_path / "out.npz")
    stack[1] *= 2
    np.testing.assert_allclose(np.load(tmp_path / "out.npz")["months"], stack)
    back = read(tmp_path / "out.npz", Reading(index=1))
    np.testing.assert_allclose(back.field.values, 2 * data.field.values)


def test_s2fft_array():
    data = from_array(FLM)
    np.testing.assert_array_equal(data.field.values, [[1, 2, 4, 3 + 1j, 5 + 1j, 6 + 2j]])
    np.testing.assert_array_equal(to_array(data), FLM)
    with pytest.raises(InputError, match="not pixels"):
        from_array(FLM, Reading(grid="mw"))
    with pytest.raises(InputError, match="complex or spin"):
        from_array(1j * FLM)


@pytest.mark.parametrize(
    ("shape", "others", "expected"),
    [
        (48, {"sigma": 3}, 9),
        (48, {"sky_var": [3.0]}, 3),
        ((3, 48), {"sigma": [1, 2, 3]}, [[1], [4], [9]]),
        (48, {"mean": 0, "std": 3}, None),
        (48, {"sigma": -1}, None),
    ],
)
def test_one_number_gives_the_errors(tmp_path, shape, others, expected):
    np.savez(tmp_path / "in.npz", sky=np.ones(shape), **others)
    data = read(tmp_path / "in.npz")
    if expected is None:
        assert data.variance is None and "not used" in data.notes[-1]
    else:
        np.testing.assert_array_equal(data.variance, np.ones_like(data.field.values) * expected)
