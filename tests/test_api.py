"""The Python interface."""

import doctest
import inspect
import pydoc
from pathlib import Path

import numpy as np
import pytest
from reference import relative_error

import spherefilt
from spherefilt.options import keywords


@pytest.fixture
def pixels():
    theta, phi = np.meshgrid(
        (np.arange(16) + 0.5) * np.pi / 16, np.arange(32) * np.pi / 16, indexing="ij"
    )
    return np.cos(theta) + np.sin(theta) ** 3 * np.cos(3 * phi)


def test_every_public_name_exists():
    assert all(getattr(spherefilt, name).__doc__ for name in spherefilt.__all__)


def test_the_stub_for_editors_is_up_to_date():
    stored = Path(spherefilt.__file__).with_name("api_options.pyi").read_text(encoding="utf-8")
    assert stored == keywords.stub(), "the options have changed; run `make stubs`"


def test_help_shows_each_option_with_its_type_and_default():
    text = pydoc.render_doc(spherefilt.denoise, renderer=pydoc.plaintext)
    assert "**options" not in text and "--noise" not in text
    assert "noise_rms : float | Sequence[float], optional" in text
    assert "rule : Literal['hard', 'soft'], optional\n        For threshold. Default: hard." in text


@pytest.mark.parametrize("name", keywords.KEYWORDS)
def test_the_example_in_a_docstring_runs(name):
    names = {"spherefilt": spherefilt, "numpy": np}
    (example,) = doctest.DocTestFinder().find(getattr(spherefilt, name), globs=names)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed


def test_every_keyword_in_the_signature_is_taken_and_none_means_not_given(pixels):
    _, *names = inspect.signature(spherefilt.denoise).parameters
    assert {"normalisation", "L", "kappa", "threads"} <= {*names}
    for name in names:
        given = {name: None, "method": "smooth", "kappa": 0}
        assert spherefilt.denoise(pixels, **given).values == pytest.approx(pixels)


def test_an_array_comes_back_in_its_own_shape_and_precision(pixels):
    result = spherefilt.denoise(pixels.astype(np.float32), method="smooth", kappa=0)
    assert result.values.dtype == np.float32
    assert result.values == pytest.approx(pixels, abs=1e-5)
    assert result.report["method"] == "smooth"


def test_wavelet_coefficients_can_be_edited_and_stored(pixels, tmp_path):
    coefficients = spherefilt.wavelet_transform(pixels + 7, directions=3)
    coefficients.scaling[:] = 0
    spherefilt.write(coefficients, tmp_path / "w.fits")
    back = spherefilt.inverse_wavelet_transform(spherefilt.read(tmp_path / "w.fits"))
    assert relative_error(back.values, pixels) < 1e-11


def test_a_filter_is_designed_stored_and_applied(pixels, tmp_path):
    gain = spherefilt.design_filter(signal_spectrum=np.full(16, 3.0), noise_power=1)
    assert gain.error_rms == pytest.approx(np.sqrt(0.75 * 16**2 / (4 * np.pi)))
    spherefilt.write(gain, tmp_path / "f.fits")
    result = spherefilt.denoise(pixels, filter=spherefilt.read(tmp_path / "f.fits"))
    assert relative_error(result.values, 0.75 * pixels) < 1e-11


def test_a_misspelt_option_is_refused(pixels):
    with pytest.raises(spherefilt.InputError, match="did you mean 'noise_rms'"):
        spherefilt.denoise(pixels, noise_rsm=1)
