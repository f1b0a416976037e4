"""An array whose shape is no sphere's is a flat image."""

import logging

import numpy as np
import pytest

import spherefilt
from spherefilt import InputError

QUICK = {"no_network": True, "noise_rms": 0.5}


def image(rows, columns):
    truth = 3 * np.sin(np.arange(rows)[:, None] / 5) * np.cos(np.arange(columns) / 6)
    return truth, truth + np.random.default_rng(0).normal(0, 0.5, truth.shape)


@pytest.mark.parametrize("shape", [(30, 30), (21, 33), (40, 20), (48, 48)])
def test_it_is_denoised_with_a_note(shape, caplog):
    truth, noisy = image(*shape)
    with caplog.at_level(logging.INFO):
        clean = spherefilt.denoise(noisy, **QUICK).values
    assert np.std(clean - truth) < 0.3 and "no place on the sphere" in caplog.text


def test_a_spheres_shape_is_flat_only_if_asked(caplog):
    noisy = image(12, 24)[1]
    with caplog.at_level(logging.INFO):
        assert spherefilt.denoise(noisy, **QUICK).patch is None
    assert "--grid flat" in caplog.text
    assert spherefilt.denoise(noisy, grid="flat", **QUICK).patch.shape == (12, 24)


@pytest.mark.parametrize("suffix", [".npy", ".npz"])
def test_files_and_masks(tmp_path, suffix):
    noisy = image(16, 32)[1]
    for name, values in (("in", noisy), ("mask", noisy < 2)):
        (np.save if suffix == ".npy" else np.savez)(tmp_path / (name + suffix), values)
    options = {"grid": "flat", "mask": tmp_path / f"mask{suffix}", **QUICK}
    clean = spherefilt.denoise(tmp_path / f"in{suffix}", **options)
    np.testing.assert_array_equal(np.isfinite(clean.values), noisy < 2)
    spherefilt.write(clean, tmp_path / f"out{suffix}")
    again = spherefilt.read(tmp_path / f"out{suffix}", grid="flat" if suffix == ".npy" else None)
    np.testing.assert_array_equal(again.patch, clean.values)


def test_a_curvilinear_grid_is_flat(tmp_path):
    rows, columns = np.indices((12, 24))
    np.savez(
        tmp_path / "in.npz", t=image(12, 24)[1], lat=rows + columns / 9, lon=columns - rows / 9
    )
    assert spherefilt.read(tmp_path / "in.npz").patch.shape == (12, 24)


def test_what_needs_angles_or_the_sphere_is_refused():
    noisy = image(20, 20)[1]
    with pytest.raises(InputError, match="stated in angles"):
        spherefilt.denoise(noisy, beam_fwhm="1deg")
    with pytest.raises(InputError, match="fits no grid on the whole sphere"):
        spherefilt.wavelet_transform(noisy)
