"""Members that do not belong, and pixels that break the noise model."""

import json
import logging
from pathlib import Path

import numpy as np
import pytest
import skies
from astropy.io import fits
from scipy.ndimage import gaussian_filter
from skies import rms

import spherefilt

SIDE = 60
Y, X = np.mgrid[:SIDE, :SIDE]


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def clouds(rng, side=SIDE):
    sky = gaussian_filter(rng.normal(size=(side, side)), 3)
    return sky / sky.std()


def saved(name, values, **cards):
    axes = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CDELT1": -0.02, "CDELT2": 0.02}
    fits.writeto(name, values, fits.Header(axes | {"CRPIX1": 30, "CRPIX2": 30} | cards))
    return name


@pytest.mark.parametrize("place", [0, 2])
@pytest.mark.parametrize("odd", ["zeros", "constant", "noise", "another sky", "sum", "overlap"])
def test_a_split_that_is_none_is_refused_by_name(run, rng, odd, place):
    sky, noise = clouds(rng), 0.7 * rng.normal(size=(3, SIDE, SIDE))
    third = {
        "zeros": 0 * sky,
        "constant": 0 * sky + 5,
        "noise": noise[2],
        "another sky": clouds(rng) + noise[2],
        "sum": sky + noise[:2].mean(axis=0),
        "overlap": sky + (noise[0] + noise[2]) / np.sqrt(2),
    }[odd]
    names = [saved(f"half{i}.fits", sky + noise[i]) for i in range(2)]
    names.insert(place, saved("odd.fits", third))
    assert "odd.fits" in run(f"denoise {' '.join(names)} --splits -o out.fits", 2).stderr


@pytest.mark.parametrize("seed", range(5))
def test_true_splits_of_any_depth_and_a_calibration_of_two_percent_pass(seed):
    rng = np.random.default_rng(seed)
    sky = skies.dust(rng, 16)
    splits = [
        rng.normal(gain * sky, level) for gain, level in [(1, 0.3), (1.02, 0.5), (1, 2), (1, 1)]
    ]
    assert rms(spherefilt.denoise(splits, splits=True).values - sky) < 0.25


@pytest.mark.parametrize(
    ("odd", "words"),
    [("blank", "one value"), ("other", "nothing in common"), ("copy", "shares its noise")],
)
def test_an_odd_layer_is_named_and_spoils_no_other(run, rng, odd, words):
    sky = clouds(rng)
    layers = sky + 0.7 * rng.normal(size=(4, SIDE, SIDE))
    names = [saved(f"{i}.fits", layer) for i, layer in enumerate(layers)]
    saved(
        "odd.fits",
        {"blank": 0 * sky + 1, "other": rng.normal(clouds(rng), 0.7), "copy": layers[0]}[odd],
    )
    said = run(f"denoise odd.fits {' '.join(names)} --joint --noise-rms 0.7 -o out").stderr
    assert "odd.fits" in said and words in " ".join(said.split())
    assert rms(fits.getdata("out/2.fits") - sky) < 0.17


def test_layers_with_other_footprints_stay_one_patch(run, rng):
    sky = clouds(rng, SIDE + 10)
    for name, shift in [("a.fits", 0), ("b.fits", 10)]:
        own = sky[shift : shift + SIDE, shift : shift + SIDE]
        saved(name, rng.normal(own, 0.7), CRPIX1=30 - shift, CRPIX2=30 - shift)
    said = run("denoise a.fits b.fits --joint --noise-rms 0.7 --no-network -o out").stdout
    assert "flat 70×70" in said and rms(fits.getdata("out/b.fits") - own) < 0.22


@pytest.mark.parametrize(
    ("cards", "words"),
    [({"CDELT1": -0.03, "CDELT2": 0.03}, "0.02° and 0.03°"), ({"CRPIX1": 30.5}, "0.5 pixels")],
)
@pytest.mark.parametrize("how", ["--splits -o out.fits", "--joint -o out"])
def test_different_grids_say_how_they_differ(run, rng, cards, words, how):
    saved("a.fits", clouds(rng)), saved("b.fits", clouds(rng), **cards)
    assert words in " ".join(run(f"denoise a.fits b.fits {how}", 2).stderr.split())


@pytest.mark.parametrize("fault", ["top", "bottom", "fill", "flag"])
def test_stuck_pixels_spoil_neither_the_rest_nor_the_error(rng, fault):
    truth = 10 + skies.dust(rng, 32, contrast=0.1)
    data = rng.normal(truth, 0.5)
    bad, value = {
        "top": (data > np.quantile(data, 0.93), np.quantile(data, 0.93)),
        "bottom": (data < np.quantile(data, 0.07), np.quantile(data, 0.07)),
        "fill": (skies.directions()[0] > 0.7, data.mean()),
        "flag": (rng.random(data.size) < 0.02, -999.0),
    }[fault]
    whole, result = (
        spherefilt.denoise(each, noise_rms=0.5, no_network=True)
        for each in (data, np.where(bad, value, data))
    )
    error = rms((result.values - truth)[~bad])
    assert error < 1.07 * rms((whole.values - truth)[~bad])
    assert result.report["error_rms_after"] == pytest.approx(error, rel=0.2)
    assert fault in ("top", "bottom") or np.all(result.values[bad] == value)


@pytest.mark.parametrize("least", [0.02, 1e-4, 1e-12])
def test_a_vanishing_exposure_spoils_no_other_pixel(rng, least):
    rate, faint = 3 * skies.dust(rng, 16), np.abs(skies.directions(16)[2]) < 0.1
    errors = []
    for exposure in (np.where(faint, 0, 1.0), np.where(faint, least, 1.0)):
        counts = 1.0 * np.where(
            faint, rng.poisson(rate * exposure), np.random.default_rng(1).poisson(rate)
        )
        result = spherefilt.denoise(counts, exposure=exposure)
        errors.append(rms((result.values - rate)[~faint]))
    assert errors[1] < 1.05 * errors[0]


@pytest.mark.parametrize("options", [{}, {"noise_rms": 0.52}], ids=str)
def test_heavy_tails_get_no_false_error(rng, options, caplog):
    truth = skies.dust(rng, 32)
    result = spherefilt.denoise(
        truth + 0.3 * rng.standard_t(3, truth.size), no_network=True, **options
    )
    assert result.report["error_rms_after"] is None
    assert rms(result.values - truth) < 0.4


@pytest.mark.parametrize("width", [1.6, 2, 3])
def test_despike_spares_what_a_beam_has_spread(run, rng, width):
    truth = 15 * np.exp(-4 * np.log(2) * ((X % 15 - 7) ** 2 + (Y % 15 - 7) ** 2) / width**2)
    data = rng.normal(truth)
    data[15::15, 15::15] += 15
    run(f"denoise {saved('in.fits', data)} --noise-rms 1 --despike -o out.fits --report r.json")
    assert json.loads(Path("r.json").read_text())["spikes_removed"] == 9


def table(name, **columns):
    hdu = fits.BinTableHDU.from_columns([fits.Column(k, "D", array=v) for k, v in columns.items()])
    hdu.header.update(PIXTYPE="HEALPIX", ORDERING="RING", NSIDE=16)
    hdu.writeto(name)


@pytest.mark.parametrize("told", ["", "--noise poisson"])
def test_counts_ignore_errors_of_root_n(run, rng, told):
    counts = 1.0 * rng.poisson(skies.dust(rng, 16) / 2)
    table("with.fits", COUNTS=counts, ERROR=np.sqrt(counts)), table("alone.fits", COUNTS=counts)
    for name in ("with", "alone"):
        run(f"denoise {name}.fits {told} -o {name}_out.fits")
    assert np.array_equal(*(spherefilt.read(f"{x}_out.fits").values for x in ("with", "alone")))


def test_counts_refuse_a_weight_that_they_cannot_use(run, rng):
    counts = 1.0 * rng.poisson(skies.dust(rng, 16))
    table("in.fits", COUNTS=counts, ERROR=1 + 0 * counts)
    assert "not √N" in run("denoise in.fits --noise poisson -o out.fits", 2).stderr
    with pytest.raises(spherefilt.InputError, match="between 0 and 1"):
        spherefilt.denoise(counts, noise="poisson", mask=rng.uniform(0.1, 1, counts.size))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("scale", [1e-25, 1e20])
@pytest.mark.parametrize("way", ["blind", "mask", "splits", "joint", "wiener"])
def test_single_precision_holds_any_unit(rng, scale, way):
    truth = skies.dust(rng, 20)
    halves = rng.normal(truth, 0.7, (2, truth.size))

    def result(unit, dtype):
        data = list((halves * unit).astype(dtype))
        options = {
            "mask": {"mask": 1.0 * (skies.directions(20)[0] < 0.8), "noise_rms": 0.7 * unit},
            "splits": {"splits": True},
            "joint": {"joint": True, "no_network": True},
            "wiener": {"method": "wiener", "noise_rms": 0.7 * unit},
        }.get(way, {})
        values = spherefilt.denoise(
            data if way in ("splits", "joint") else data[0], **options
        ).values
        assert values.dtype == dtype
        return np.nan_to_num(values.astype(float)) / unit

    assert rms(result(scale, "f4") - result(1, "f8")) < 0.02


def test_a_field_that_was_never_negative_gets_a_warning(rng, caplog):
    rain = np.maximum(skies.dust(rng, 16) - 1.5, 0) ** 2 + np.abs(rng.normal(0, 0.02, 3072))
    with caplog.at_level(logging.WARNING):
        result = spherefilt.denoise(rain, noise_rms=0.02, bandlimit=20)
    assert result.values.min() < 0 and "cannot be negative" in caplog.text


@pytest.mark.parametrize("given", ["--noise-rms 5", "--noise-rms 0.15 --mask mask.npy"])
def test_the_summary_does_not_credit_a_level_that_was_not_used(run, rng, given):
    truth = skies.cmb_like(rng, 16)
    np.save("in.npy", rng.normal(truth, 0.3)), np.save("mask.npy", np.full(truth.size, 0.25))
    assert "from --noise-rms" not in run(f"denoise in.npy {given} -o out.npy").stdout


def test_a_vector_field_is_continuous_over_the_poles(rng):
    from spherefilt.geometry.fields import Kind, Map
    from spherefilt.geometry.grids import named_grid
    from spherefilt.io.dataset import Dataset
    from spherefilt.options.schema import Options
    from spherefilt.pipeline.denoising import Denoiser

    theta, phi = (grid := named_grid("cc", 24)).angles()
    wind = 5 * np.array([np.cos(theta) * np.cos(phi), -np.sin(phi)])  # it blows along x
    noisy = Dataset(Map(rng.normal(wind, 2), grid, Kind.VECTOR))
    error = Denoiser(Options(noise_rms=(2,)), 1)(noisy).clean.field.values - wind
    assert rms(error[:, np.sin(theta) < 0.01]) < 0.4
