"""Monthly gravity fields from files to files: checks, water, low degrees, errors, kept filters."""

import json
import shutil
import subprocess
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from scipy.special import sph_harm_y

import spherefilt
from benchmarks import gravity as bench
from spherefilt.geometry import alm
from spherefilt.io import formats
from spherefilt.io.stokes import products
from spherefilt.io.stokes.technical_notes import read_note
from spherefilt.methods.joint import water
from spherefilt.runtime import parsers
from spherefilt.runtime.errors import InputError

netCDF4 = pytest.importorskip("netCDF4")

SIZE, MONTHS = 21, 13
DEGREES, ORDERS = alm.degrees_and_orders(SIZE)
SCALE = np.sqrt(np.where(ORDERS, 2, 4) * np.pi) * (-1.0) ** ORDERS  # a_ℓm over C − iS
STARTS = [date(2011 + (k + 8) // 12, (k + 8) % 12 + 1, 1) for k in range(MONTHS + 1)]
C20, C30 = -4.841695e-4, 9.572e-7
STATIC = 1e-7 * alm.white(np.random.default_rng(0), 1, SIZE)[0] * (DEGREES > 1)
STATIC[2:4] = C20, C30
LOOP = bench.closed_loop(MONTHS, SIZE)
TRUTH, NOISE = (alm.scaled(x, 1 / water.centimetres(SIZE)) / SCALE for x in LOOP[1:3])
NOTES = 1e-10 * np.random.default_rng(1).normal(size=(MONTHS, 5))  # C10, C11, S11, C20, C30


def gsm(k, values=None, *, folder="in", product="GSM", centre="UTCSR", release="0600", keep=True):
    """A Level-2 file whose rows start at degree 2, as JPL's do."""
    start, end = STARTS[k : k + 2]
    values = STATIC + TRUTH[k] + NOISE[k] if values is None else values
    name = f"{product}-2_{start:%Y%j}-{end - timedelta(1):%Y%j}_GRAC_{centre}_BA01_{release}"
    lines = [f"FIRST {name} SHM", "EARTH 0.3986004415E+15 0.6378136300E+07"]
    lines += [f"SHM {SIZE - 1} {SIZE - 1} 1.00 fully normalized inclusive permanent tide"]
    lines += [
        f"GRCOF2 {DEGREES[i]} {ORDERS[i]} {values[i].real:.12e} {0 - values[i].imag:.12e} 0.0 0.0 "
        f"{start:%Y%m%d}.0000 {end:%Y%m%d}.0000 yynn"
        for i in np.flatnonzero((DEGREES > 1) & keep)
    ]
    Path(folder).mkdir(exist_ok=True)
    Path(folder, name).write_text("\n".join(lines) + "\n")
    return f"{folder}/{name}"


def notes(without=()):
    """TN-13 and TN-14, the second with C30 from March 2012."""
    geocentre, ranging = ["A note", "end of header ====="], ["Title: SLR", "Product:"]
    for k in sorted(set(range(MONTHS)) - set(without)):
        c10, c11, s11, c20, c30 = NOTES[k]
        span = " ".join(f"{day:%Y%m%d}.0000" for day in STARTS[k : k + 2])
        geocentre += [f"GRCOF2 1 0 {c10:+.9e} 0.0 4e-11 0.0 {span}"]
        geocentre += [f"GRCOF2 1 1 {c11:+.9e} {s11:+.9e} 2e-11 2e-11 {span}"]
        begin, end = ((day - date(1858, 11, 17)).days for day in STARTS[k : k + 2])
        third = f"{C30 + c30:.13E} 0.1 0.3" if k >= 6 else "NaN NaN NaN"
        ranging += [f"{begin}.0 2012.0 {C20 + c20:.13E} 0.1 0.15 {third} {end}.0 2012.1"]
    Path("TN-13.txt").write_text("\n".join(geocentre) + "\n")
    Path("TN-14.txt").write_text("\n".join(ranging) + "\n")
    return "--low-degrees TN-13.txt --low-degrees TN-14.txt"


def stokes(folder):
    """C − iS of each file."""
    return np.array([spherefilt.read(x).values for x in sorted(Path(folder).iterdir())]) / SCALE


def grids(path):
    with netCDF4.Dataset(path) as file:
        return file["lwe_thickness"][:].filled(np.nan)


def size_in_water(values):
    return bench.rms(alm.scaled(values * SCALE, water.centimetres(SIZE)))


def said(result):
    return " ".join(result.output.split())


@pytest.fixture
def months(run):
    return [gsm(k) for k in range(MONTHS)]


@pytest.fixture
def kept(run, months):
    """A filter from all months but the last, and those months as they were published."""
    run(f"design-filter {' '.join(months[:-1])} --joint -o filter.fits")
    run(f"denoise {' '.join(months[:-1])} --joint -o published/")
    return stokes("published")


@pytest.mark.parametrize(
    ("last", "words"),
    [
        ({"product": "GAC", "values": TRUTH[0]}, r"differ in product (GSM and GAC)"),
        ({"values": TRUTH[0]}, "only a change"),
        ({"centre": "JPLEM"}, "differ in centre (CSR and JPL)"),
        ({"release": "0005"}, "differ in release (6 and 5)"),
        ({"values": 0 * STATIC}, "is no month"),
        ({"values": STATIC * (DEGREES < 16)}, "--lmax 15"),
        ({"values": STATIC * (ORDERS != 7)}, "lacks 14 coefficients"),
        ({"keep": ORDERS < 11}, "lacks 55 of its rows"),
    ],
)
def test_a_wrong_month_is_refused_by_name(run, last, words):
    names = [*map(gsm, range(7)), gsm(7, **last)]
    text = said(run(f"denoise {' '.join(names)} --joint -o out/", 2))
    assert words in text and names[-1] in text.partition("Error")[2]
    assert not Path("out").exists()


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("GSM-2_2022091-2022120_GRFO_JPLEM_BB01_0603.gz", ("GSM", "JPL", "6")),
        ("GAD-2_2005001-2005031_0031_EIGEN_G---_0005", ("GAD", "GFZ", "5")),
        ("kfilter_DDK3_GSM-2_2002095-2002120_GRAC_UTCSR_BA01_0600.gfc", ("DDK3 GSM", "CSR", "6")),
        ("ITSG-Grace2018_n96_2002-04", ("", "ITSG", "2018")),
        ("ITSG-Grace_operational_n96_2018-06", ("", "ITSG", "")),
        ("world_2006-01.gfc", ("", "", "")),
    ],
)
def test_a_name_gives_its_product(name, expected):
    assert products.identity(name) == expected


def test_a_bad_month_is_named_with_its_share_of_data(run, months):
    gsm(4, STATIC + TRUTH[4] + 100 * NOISE[4])
    text = said(run("denoise 'in/*' --joint -o out/ --report r.json"))
    shares = [each["data_share"] for each in json.loads(Path("r.json").read_text())["layers"]]
    assert "2012-01: so noisy" in text
    assert shares.pop(4) < 0.3 and 0.5 < min(shares) <= max(shares) < 1


def test_kept_degrees_pass_and_the_residual_has_the_dropped_ones(run, months):
    run("denoise 'in/*' --joint -o out/ --residual gone/ --keep-below 4 --lmax 18")
    clean = alm.resized(
        np.array([spherefilt.read(x).values for x in sorted(Path("out").iterdir())]), SIZE
    )
    np.testing.assert_allclose(clean / SCALE + stokes("gone"), stokes("in"), rtol=1e-10)
    assert not clean[:, DEGREES > 18].any()
    assert not stokes("gone")[:, DEGREES < 4].any() and stokes("gone")[:, DEGREES == 4].all()


def test_one_month_alone_is_told_what_to_do(run):
    text = said(run(f"denoise {gsm(0)} --noise-power 1e-22 -o out.txt"))
    assert "--joint" in text and "--filter" in text and "SNR" not in text


def test_water_is_the_sum_of_harmonics_at_each_cell(run, months):
    run("denoise 'in/*' --joint -o out/")
    run(f"denoise {' '.join(months[::-1])} --joint -o water.nc --baseline 2011-10/2012-02")
    anomalies = stokes("out") - stokes("out")[1:6].mean(axis=0)
    love = [-0.303, -0.194, -0.132, -0.104, -0.089, -0.076, -0.069, -0.058, -0.051]
    love = np.interp(DEGREES, [2, 3, 4, 5, 6, 8, 10, 15, 20], love)
    cm = 6.378e8 * 5.517 / 3 * (2 * DEGREES + 1) / (1 + love)
    with netCDF4.Dataset("water.nc") as file:
        lat, lon, time = file["lat"][:], file["lon"][:], file["time"]
        bounds = netCDF4.num2date(file[time.bounds][:], time.units, time.calendar)
        assert file["lwe_thickness"].dimensions == ("time", "lat", "lon")
        assert file["lwe_thickness"].units == "cm" and "2011-10-01 to 2012-02-29" in file.baseline
    assert [str(each)[:10] for each in (*bounds[:, 0], bounds[-1, 1])] == list(map(str, STARTS))
    assert (lat[0], lat[-1], lon[0], lon[-1]) == (-89.5, 89.5, 0.5, 359.5)
    rows, columns = np.random.default_rng(0).integers([180, 360], size=(40, 2)).T
    angles = np.radians([90 - lat[rows], lon[columns]])[..., None]
    harmonics = sph_harm_y(DEGREES, ORDERS, *angles) * SCALE * np.where(ORDERS, 2, 1)
    expected = (anomalies * cm @ harmonics.T).real
    assert np.std(grids("water.nc")[:, rows, columns] - expected) < 0.003 * expected.std()
    in_python = spherefilt.denoise(months, joint=True, baseline="2011-10/2012-02").values
    np.testing.assert_allclose(in_python[:, ::-1], grids("water.nc"), atol=0.02)


@pytest.mark.skipif(not shutil.which("cdo"), reason="cdo is not on PATH")
def test_cdo_has_its_dates_and_can_regrid_it(run, months):
    run("denoise 'in/*' --joint -o water.nc")
    words = ["cdo", "-s", "showdate", "-remapcon,r36x18", "water.nc"]
    done = subprocess.run(words, capture_output=True, text=True, check=True)
    assert done.stdout.split()[:2] == ["2011-09-16", "2011-10-16"] and "Warning" not in done.stderr


@pytest.mark.parametrize(
    ("words", "days"),
    [
        ("2004/2009", ("2004-01-01", "2010-01-01")),
        ("2004-02/2004-02", ("2004-02-01", "2004-03-01")),
        ("2004-02-10/2005-12-31", ("2004-02-10", "2006-01-01")),
    ],
)
def test_a_period_includes_its_end(words, days):
    assert parsers.period_of(words) == days


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--baseline 2009/2004", "is no period"),
        ("--baseline 2004-13/2009", "is no period"),
        ("--baseline 2004/2009", "holds no month"),
        ("--uncertainty sigma/", "end the name"),
        ("--low-degrees TN-14.txt --low-degrees TN-14.txt", "both give C20"),
        ("--low-degrees MONTH", "neither TN-13"),
        ("--seed 1", "without --draws"),
    ],
)
def test_what_water_refuses(run, months, options, words):
    notes()
    options = options.replace("MONTH", months[0])
    assert words in said(run(f"denoise 'in/*' --joint -o water.nc {options}", 2))


def test_the_notes_coefficients_are_put_in_and_lacking_months_named(run, months):
    run("denoise 'in/*' --joint -o own/")
    text = said(run(f"denoise 'in/*' --joint -o out/ {notes(without=[2, 12])} --report r.json"))
    assert "TN-13.txt lacks 2011-11, 2012-09" in text and "TN-14.txt lacks 2011-11, 2012-09" in text
    own, got, given = stokes("own"), stokes("out"), np.r_[0:2, 3:12]
    low = np.c_[
        got[:, 1].real, got[:, SIZE].real, -got[:, SIZE].imag, got[:, 2:4].real - [C20, C30]
    ]
    np.testing.assert_allclose(low[given, :4], NOTES[given, :4], atol=1e-15)
    np.testing.assert_allclose(low[6:12, 4], NOTES[6:12, 4], atol=1e-15)
    np.testing.assert_allclose(got[:6, 3], own[:6, 3], atol=1e-17, rtol=0)
    np.testing.assert_allclose(low[2, :3], NOTES[given, :3].mean(axis=0), atol=1e-15)
    change = (got - own)[:, 2].real
    assert change[2] == pytest.approx(change[given].mean(), abs=1e-14)
    np.testing.assert_allclose(got[:, DEGREES > 3], own[:, DEGREES > 3], rtol=1e-10)
    report = json.loads(Path("r.json").read_text())["low_degrees"]
    assert [(x["coefficient"], x["months"], len(x["lacking"])) for x in report[2:]] == [
        ("C20", 11, 2),
        ("C30", 6, 1),
    ]


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [
        ("TN-14.txt", "-4.84", "-4.94"),
        ("TN-14.txt", "55805.0", "5580x.0"),
        ("TN-14.txt", "55835.0 2012.0", "55805.0 2012.0"),
        ("TN-13.txt", "20110901", "20111901"),
    ],
)
def test_a_damaged_note_is_refused(run, name, old, new):
    notes()
    Path(name).write_text(Path(name).read_text().replace(old, new, 1))
    with pytest.raises(InputError, match=name):
        read_note(Path(name))


def test_the_error_map_is_the_spread_of_the_draws_and_covers_the_truth(run, months):
    run(f"denoise 'in/*' --joint -o w.nc --uncertainty s.nc --draws d {notes()}")
    drawn, sigma = np.array([grids(each) for each in sorted(Path("d").iterdir())]), grids("s.nc")
    assert len(drawn) == 16 and np.abs(drawn.mean(axis=1)).max() < 1e-4
    assert np.std((drawn - grids("w.nc")) / sigma) == pytest.approx(1, abs=0.05)

    run(f"denoise 'in/*' --joint -o out/ --uncertainty sigma/ {notes()}")
    rows = np.array(
        [np.loadtxt(x, skiprows=4, usecols=(1, 2, 3, 4)) for x in Path("sigma").iterdir()]
    )
    degree, order, (cosines, sines) = *rows[0, :, :2].T, rows[..., 2:].T
    assert (cosines > 0).all() and (sines[order > 0] == cosines[order > 0]).all()
    assert cosines[(degree == 1) & (order == 0)].mean() == pytest.approx(4e-11, rel=0.3)
    error = (stokes("out") - stokes("out").mean(axis=0) - TRUTH)[:, DEGREES > 3]
    stated = stokes("sigma")[:, DEGREES > 3]
    assert 0.7 < np.linalg.norm(error) / np.linalg.norm(stated) < 1.3


def test_a_seed_fixes_the_draws(months):
    first, again, other = (
        spherefilt.denoise(months, joint=True, draws=True, seed=seed).draws[3].values
        for seed in (1, 1, 2)
    )
    assert (first == again).all() and (first != other).any()


def test_a_kept_filter_repeats_the_published_months_and_adds_one(run, months, kept):
    run("denoise 'in/*' --filter filter.fits -o again/")
    run(f"denoise {months[-1]} --filter filter.fits -o alone/")
    run("denoise 'in/*' --joint -o together/")
    again, together = stokes("again"), stokes("together")
    assert size_in_water(again[:-1] - kept) < 1e-3
    assert size_in_water(stokes("alone") - again[-1]) < 1e-3
    errors = [
        size_in_water(x[-1:] - x[:-1].mean(axis=0)) for x in (again - TRUTH, together - TRUTH)
    ]
    assert errors[0] < 1.15 * errors[1]
    assert json.loads(run("info filter.fits --json").stdout)["months"] == MONTHS - 1


def test_a_new_month_of_water_has_the_published_zero(run, months, kept):
    options, last = f"{notes()} --baseline 2012/2012-06", " ".join(months[-2:])
    run(f"denoise {' '.join(months[:-1])} --joint -o published.nc {options}")
    run(f"denoise {last} --filter filter.fits -o new.nc --uncertainty s.nc {options}")
    np.testing.assert_allclose(grids("new.nc")[0], grids("published.nc")[-1], atol=1e-3)
    assert grids("s.nc").shape == (2, 180, 360) and grids("s.nc").min() > 0


def test_a_model_meets_the_linear_filter_that_the_data_met(run, months, kept):
    """So the data's result, less the model's, is what the filter passes of the noise alone."""
    for k in range(MONTHS - 1):
        gsm(k, TRUTH[k], folder="model")
        gsm(k, 0.1 * TRUTH[k], folder="weak")
    assert "taken for a model" in said(run("denoise 'model/*' --filter filter.fits -o a/"))
    run("denoise 'weak/*' --filter filter.fits -o b/")
    model, data, truth = (x - x.mean(axis=0) for x in (stokes("a"), kept, TRUTH[:-1]))
    assert size_in_water(10 * stokes("b") - stokes("a")) < 0.01 * size_in_water(model)
    assert size_in_water(model - truth) > 0.05 * size_in_water(truth)
    assert size_in_water(data - model) < 0.8 * size_in_water(data - truth)
    one = min(Path("model").iterdir())
    assert "covers only 1 of" in said(run(f"denoise {one} --filter filter.fits -o c/", 2))


def test_a_model_may_be_a_map_of_water(run, months, kept):
    for k in range(MONTHS):
        gsm(k, TRUTH[k], folder="model")
    run("denoise 'model/*' --joint -o model.nc")  # it shows no noise, and is only converted
    with netCDF4.Dataset("model.nc", "a") as file:
        file["lwe_thickness"][:] *= 10
        file["lwe_thickness"].units = "kg m-2"
        file["time"][:] = file["time_bnds"][:, 0]  # as GLDAS stamps its months
        file["time"].delncattr("bounds")
    run("denoise model.nc --filter filter.fits -o a.nc")
    run("denoise 'model/*' --filter filter.fits -o b.nc")
    assert np.std(grids("a.nc") - grids("b.nc")) < 0.01 * grids("b.nc").std()


def test_what_a_kept_filter_refuses(run, months, kept):
    other = gsm(12, centre="GFZOP", folder="other")
    assert "differ in centre" in said(run(f"denoise {other} --filter filter.fits -o a.txt", 2))
    assert "only denoise" in said(run("transform earth:8 --filter filter.fits -o a.fits", 2))
    assert "--lmax" in said(run(f"denoise {months[0]} --filter filter.fits --lmax 9 -o a.txt", 2))
    assert "only with --joint" in said(run("design-filter 'in/*' -o a.fits", 2))
    fits.setval("filter.fits", "SFFORMAT", value=2)
    assert "upgrade" in said(run(f"denoise {months[0]} --filter filter.fits -o a.txt", 2))


def test_a_filter_made_in_python_is_that_of_the_command(months, kept):
    spherefilt.write(spherefilt.design_filter(months[:-1], joint=True), "own.fits")
    result = spherefilt.denoise(months[0], filter=spherefilt.read("own.fits"))
    assert size_in_water(result.values / SCALE - kept[:1]) < 1e-3


def test_the_real_files_say_what_they_are(shared_data):
    folder = shared_data / "grace"
    found = [
        formats.read(x).gravity[3:]
        for x in (*sorted(folder.glob("GSM*")), min(folder.glob("csr/*")))
    ]
    assert found == [("GSM", "CSR", "5"), ("GSM", "JPL", "6"), ("GSM", "CSR", "6")]
    (c10, c11), (c20, c30) = map(read_note, sorted(folder.glob("TN-1*")))
    assert c10.spans[0].tolist() == [52369, 52395] and len(c10.spans) == len(c11.spans)
    assert c11.values[0] == 2.897447347e-10 + 6.826708442e-11j
    assert c20.values[0] == -4.8416934147454e-4 and c30.spans[0, 0] == 55987


@pytest.mark.parametrize("suffix", ["txt", "npy"])
def test_an_uncertainty_has_a_deviation_for_c_and_for_s(run, suffix):
    """Far above the noise nothing is filtered, so σ is the noise's: √(power/4π) for C and for S."""
    cs = np.tril(1e3 * np.random.default_rng(0).normal(size=(2, 12, 12)))
    cs[1, :, 0] = 0
    degree, order = np.tril_indices(12)
    np.save("in.npy", cs)
    np.savetxt("in.txt", np.c_[degree, order, cs[:, degree, order].T], "%d %d %.9e %.9e")
    run(f"denoise in.{suffix} --method wiener --noise-power 1 -o o.npy --uncertainty s.{suffix}")
    got = np.load("s.npy")[:, degree, order] if suffix == "npy" else np.loadtxt("s.txt").T[2:]
    expected = np.array([order >= 0, order > 0]) / np.sqrt(4 * np.pi)
    np.testing.assert_allclose(got, expected, rtol=0.2)
