"""--joint, from files and arrays to files and reports."""

import gzip
import json
import logging
from pathlib import Path

import numpy as np
import pytest

import spherefilt
from spherefilt.io import formats, layers
from spherefilt.options import validation
from spherefilt.options.schema import SCHEMA
from spherefilt.pipeline.stacks.files import denoise_files
from spherefilt.runtime import limits
from spherefilt.runtime.errors import InputError
from spherefilt.runtime.tasks.workers import allocated

PIXELS, DEGREES = 12 * 8**2, 13


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def bands(count=4):
    """A white sky, which no single layer can tell from its noise."""
    rng = np.random.default_rng(0)
    truth = np.tile(2 * rng.normal(size=PIXELS), (count, 1))
    return truth, truth + rng.normal(size=truth.shape)


def saved(arrays):
    names = [f"sky_2001-0{k + 1}.npy" for k in range(len(arrays))]
    for name, values in zip(names, arrays, strict=True):
        np.save(name, values)
    return names


def run(names, **raw):
    options = validation.parse({"output": "out", **raw}, SCHEMA).updated(
        joint=True, arguments=tuple(map(Path, names))
    )
    with allocated(1) as workers:
        return denoise_files(list(map(Path, names)), options, workers, into_folder=len(names) > 1)


def month(number, *, radius="6378136.3", tide="zero_tide", size=DEGREES, name=None):
    """A gzipped ICGEM file with a static field, and noise of 1e-11 in each coefficient."""
    degree, order = np.tril_indices(size)
    values = 1e-11 * np.random.default_rng(number).normal(size=(2, degree.size)) * (degree > 1)
    values += 1e-6 * np.random.default_rng(0).normal(size=values.shape)
    values[1, order == 0] = 0
    head = (
        f"earth_gravity_constant 3.986004415e14\nradius {radius}\ntide_system {tide}\nend_of_head"
    )
    name = name or f"field_{2005 + number // 12}-{number % 12 + 1:02}.gfc.gz"
    np.savetxt(
        name, np.c_[degree, order, values.T], "gfc %d %d %.12e %.12e", header=head, comments=""
    )
    return name


def test_files_are_denoised_together_and_keep_their_names(caplog):
    truth, noisy = bands()
    names = saved(noisy.astype("f4"))
    with caplog.at_level(logging.INFO, "spherefilt"):
        run(names, noise_rms=1, residual="gone", uncertainty="sigma", report="r.json")
    clean, gone, sigma = (
        np.array([np.load(f"{d}/{n}") for n in names]) for d in ("out", "gone", "sigma")
    )
    error = np.std(clean - truth)
    assert clean.dtype == np.float32
    assert error < 0.7  # the best for one layer is √(4/5), and for four √(4/17)
    np.testing.assert_allclose(clean + gone, noisy, atol=1e-5)
    assert sigma.shape == clean.shape
    report = json.loads(Path("r.json").read_text())
    assert [each["name"] for each in report["layers"]] == names
    assert report["layers"][1]["time"] == "2001-02-15T00:00:00"
    assert report["error_rms_before"] == pytest.approx(1, rel=0.05)
    assert sum("RING order" in message for message in caplog.messages) == 1


def test_python_takes_a_list_or_an_array():
    _, noisy = bands(3)
    options = {"joint": True, "noise_rms": 1, "no_network": True, "uncertainty": True}
    whole, listed = spherefilt.denoise(noisy, **options), spherefilt.denoise(list(noisy), **options)
    assert whole.values.shape == listed.uncertainty.values.shape == noisy.shape
    np.testing.assert_array_equal(whole.values, listed.values)
    spherefilt.write(listed, "folder")
    np.testing.assert_array_equal(np.load("folder/array_2.npy"), whole.values[1])
    with pytest.raises(InputError, match="cannot hold this stack"):
        spherefilt.write(whole, "stack.fits")
    with pytest.raises(InputError, match="stack of 3"):
        spherefilt.denoise(whole)


def test_masks_and_noise_may_be_given_for_each_layer():
    _, noisy = bands(3)
    mask = np.ones(noisy.shape)
    mask[1, :100] = 0
    result = spherefilt.denoise(
        noisy, joint=True, mask=mask, noise_rms=(1, 0.9, 0.8), no_network=True
    )
    np.testing.assert_array_equal(np.isnan(result.values), mask == 0)
    levels = [each["noise"]["rms"][0] for each in result.report["layers"]]
    assert levels == pytest.approx([1, 0.9, 0.8], rel=0.02)
    with pytest.raises(InputError, match="2 for 3 layers"):
        spherefilt.denoise(noisy, joint=True, mask=mask[:2])


def test_an_empty_layer_is_left_as_it_is():
    _, noisy = bands(3)
    noisy[1] = np.nan
    result = spherefilt.denoise(noisy, joint=True, noise_rms=1, no_network=True)
    np.testing.assert_array_equal(np.isnan(result.values), np.isnan(noisy))
    assert result.report["layers"][1]["noise"] is None


@pytest.mark.parametrize(
    ("raw", "words"),
    [
        ({"keep_beam": True}, "without a beam"),
        ({"method": "smooth"}, "own method"),
        ({"splits": True}, "exclude"),
        ({"signal_template": "earth"}, "no effect"),
        ({"jobs": 2, "draws": "d"}, "no effect"),
        ({"output": ".", "overwrite": True}, "is an input"),
        ({"output": "one.npy"}, "names a folder"),
        ({"residual": "out"}, "two outputs"),
        ({"plot": "figure.xyz"}, "figure.xyz"),
    ],
)
def test_options_that_are_refused(raw, words):
    with pytest.raises(InputError, match=words):
        run(saved(bands(2)[1]), **raw)
    assert not Path("out").exists()


def test_layers_that_make_no_stack():
    one = bands(1)[1][0]
    with pytest.raises(InputError, match="two or more layers"):
        run(saved([one]), output="out.npy")
    with pytest.raises(InputError, match="different grids"):
        run(saved([one, one[:192]]))
    with pytest.raises(InputError, match="one file"):
        run(saved([one]) * 2)


def test_a_stack_too_large_is_refused_at_its_first_file(monkeypatch):
    names = saved(bands(1)[1]) + [f"missing{k}.npy" for k in range(99)]
    monkeypatch.setattr(limits, "available_memory", lambda: 100 * PIXELS * 8)
    with pytest.raises(InputError, match=r"99 more.*fewer layers"):
        run(names)


def test_a_failure_in_writing_replaces_nothing(monkeypatch):
    names = saved(bands(2)[1])
    Path("out").mkdir()
    Path("out", names[0]).write_text("old")
    saves = iter([np.save])
    monkeypatch.setattr(np, "save", lambda *a, **k: next(saves, lambda *a, **k: 1 / 0)(*a, **k))
    with pytest.raises(ZeroDivisionError):
        run(names, noise_rms=1, no_network=True, overwrite=True)
    assert [path.read_text() for path in Path("out").iterdir()] == ["old"]


def test_gravity_fields_are_filtered_and_reported_in_water():
    names = [month(k) for k in range(14) if k != 5]
    report = run(names, plot="month.png")
    before, after = (
        np.array([formats.read(Path(folder, n)).field.values[0] for n in names])
        for folder in (".", "out")
    )
    assert gzip.decompress(Path("out", names[0]).read_bytes()).count(b"gfc ") > 90
    assert after.std(axis=0).sum() < 0.7 * before.std(axis=0).sum()
    np.testing.assert_allclose(after.mean(axis=0), before.mean(axis=0), atol=1e-11)
    # A coefficient of degree ℓ is R·ρ·(2ℓ + 1)/(3·(1 + k)) of water, with k about −0.08.
    width = 2 * np.arange(2, DEGREES) + 1
    expected = 1e-11 * 6.378e8 * 5.517 / 3 / 0.92 * np.sqrt(np.sum(width**3))
    assert report["water_cm"]["error_rms_before"] == pytest.approx(expected, rel=0.3)
    assert report["error_rms_after"] is None and "water_cm" in report["no_error_reason"]
    assert 0 < report["water_cm"]["error_rms_after"] < expected
    assert Path("month.png").exists()


@pytest.mark.parametrize(
    ("last", "raw", "words"),
    [
        ({"radius": "6378136.46"}, {}, "differ in radius"),
        ({"tide": "tide_free"}, {}, "differ in tide"),
        ({"size": 9}, {}, "--lmax 8"),
        ({"name": "other_2005_03.gfc"}, {}, "both of 2005-03"),
        ({"name": "undated.gfc"}, {}, "no date"),
        ({}, {"noise_rms": 1}, "no effect"),
    ],
)
def test_gravity_fields_that_make_no_stack(last, raw, words):
    with pytest.raises(InputError, match=words):
        run([*map(month, range(13)), month(13, **last)], **raw)


def test_too_few_months():
    with pytest.raises(InputError, match="more months"):
        run([month(0), month(1)])


@pytest.mark.parametrize(
    "header",
    [
        "EARTH 0.3986004415E+15 0.6378136300E+07\nSHM 2 2 1.00 fully normalized inclusive",
        "header:\n permanent_tide_flag : inclusive\n"
        " earth_gravity_param :\n  value : 3.986004415e+14\n"
        " mean_equator_radius :\n  units : meters\n  value : 6.3781363E+06\n# End of YAML header",
    ],
)
def test_a_grace_header_gives_its_constants_and_epoch(header):
    rows = [
        f"GRCOF2 2 {m} 0.1E-05 0.0E+00 0.0 0.0 20050201.0000 20050301.0000 ynnn" for m in range(3)
    ]
    Path("GSM").write_text("\n".join([header, *rows, ""]))
    (data,) = layers.split(formats.read("GSM"))
    assert data.gravity[:3] == (3.986004415e14, 6378136.3, "zero tide")
    assert data.layers[0].time == "2005-02-15T00:00:00"


def test_too_many_layers_for_their_matrices_are_refused(monkeypatch):
    monkeypatch.setattr(limits, "available_memory", lambda: 50 * 10**6)
    with pytest.raises(InputError, match=r"each of 2,000 layers.*fewer layers"):
        spherefilt.denoise(np.random.default_rng(0).normal(size=(2000, 48)), joint=True)


def test_the_stack_has_an_error_where_its_layers_are_too_small_for_one():
    truth, noisy = bands(12)
    result = spherefilt.denoise(noisy, joint=True, noise_rms=1, no_network=True)
    report = result.report
    assert None in [each["error_rms_after"] for each in report["layers"]]
    assert report["no_error_reason"] is None
    assert report["error_rms_after"] == pytest.approx(np.std(result.values - truth), rel=0.15)
