"""info and convert, and real files through the commands."""

import json
from pathlib import Path

import numpy as np
import pytest
from reference import relative_error

import spherefilt
from spherefilt.runtime import limits


@pytest.mark.parametrize(
    ("target", "name"),
    [
        ("healpix:16", "a.fits"),
        ("healpix", "a.npy"),
        ("gl", "a.nc"),
        ("mw", "a.fits"),
        ("cc", "a.fits.gz"),
        ("fejer1", "a.npz"),
        ("alm", "a.txt"),
        ("alm", "a.gfc"),
    ],
)
def test_converting_there_and_back_loses_nothing(run, target, name):
    run(f"convert earth:16 --to {target} -o {name}")
    run(f"convert {name} --to alm -L 16 -o back.npy")
    assert relative_error(np.load("back.npy"), spherefilt.read("earth:16").values) < 1e-9


def test_converting_to_a_coarser_grid_says_what_is_lost(run):
    assert (
        "outside the band limit L = 12" in run("convert earth:32 --to healpix:4 -o a.fits").stderr
    )


def test_missing_pixels_stay_missing_on_the_new_grid(run):
    values = np.full(12 * 8**2, 3.0)
    values[:200] = np.nan
    np.save("holes.npy", values)
    run("convert holes.npy --to fejer1 -o a.npy")
    result = np.load("a.npy")
    assert np.isnan(result[:7]).all() and result[9:] == pytest.approx(3)
    assert "--inpaint" in run("convert holes.npy --to alm -o b.npy", 2).stderr


def test_info_describes_each_kind_of_file(run):
    np.save("map.npy", np.where(np.arange(48) < 12, np.nan, 2.0))
    np.savetxt("cl.txt", np.column_stack([np.arange(9), np.ones(9)]), header="ell C_ell")
    run("transform earth:8 -o w.fits")
    run("design-filter --signal-spectrum cl.txt --noise-power 1 -o f.fits")
    found = {
        name: json.loads(run(f"info {name} --json").stdout)
        for name in ("map.npy", "earth:8", "cl.txt", "w.fits", "f.fits")
    }
    assert [(each["content"], each["bandlimit"]) for each in found.values()] == [
        *(("map", 6), ("coefficients", 8), ("spectrum", 9), ("wavelets", 8), ("filter", 9))
    ]
    assert (found["map.npy"]["seen_share"], found["map.npy"]["mean"]) == (0.75, [pytest.approx(2)])
    assert "RING" in run("info map.npy").stdout


@pytest.mark.parametrize("header", ["ell beam", "# l b_l"])
def test_info_knows_a_beam_by_its_heading(run, header):
    Path("b.txt").write_text(f"{header}\n0 1.0\n1 0.9\n2 0.7\n3 0.4\n")
    facts = json.loads(run("info b.txt --json").stdout)
    assert (facts["content"], facts["bandlimit"]) == ("beam", 4)


def test_a_job_that_cannot_fit_is_refused_before_it_starts(run, monkeypatch):
    monkeypatch.setattr(limits, "available_memory", lambda: 10**7)
    assert "of memory" in run("denoise earth -o out.fits", 2).stderr
    assert "of memory" in run("convert earth:8 --to healpix:4096 -o out.fits", 2).stderr
    assert "largest supported" in run("convert earth:8 --to healpix:16384 -o out.fits", 2).stderr


def test_errors_that_a_format_cannot_hold_get_a_warning(run):
    np.savez("map.npz", map=np.arange(48.0), variance=np.ones(48))
    assert "errors that map.npz carries are left out" in run("convert map.npz -o map.npy").stderr
    assert "left out" not in run("convert map.npz -o copy.npz").stderr


def test_a_faulty_spectrum_is_explained_as_one(run):
    Path("cl.txt").write_text("# ell C_ell\n2 1.0\n3 0.5\n7 0.1\n8 0.1\n")
    assert "as a spectrum" in run("info cl.txt", 2).stderr


def test_lmin_hides_the_lowest_degrees(run):
    values = spherefilt.read("earth:9").values.astype(complex)
    np.save("a.npy", values)
    values[0] += 1e6
    np.save("b.npy", values)
    for name in "ab":
        run(f"plot {name}.npy --lmin 1 --title Earth -o {name}.png")
    assert Path("a.png").read_bytes() == Path("b.png").read_bytes()


def test_a_model_in_other_units_gets_a_warning(run):
    np.save("cl.npy", np.full(16, 1e15))
    result = run("denoise earth:16 --signal-spectrum cl.npy --noise-power 1 -o out.fits")
    assert "check their units" in result.stderr


@pytest.mark.parametrize(
    ("name", "source"),
    [
        ("wmap_mcmc_base_k_synch_stk_q_9yr_v5.fits", "file"),
        ("ITSG-Grace2018_n96_2002-04.gfc", "file"),
        ("941110_P.cdf", "no floor"),
        ("wmap_band_iqumap_r9_7yr_W_v4_udgraded32_masked.fits", "no floor"),
    ],
)
def test_real_files_work_at_the_first_attempt(run, shared_data, name, source):
    path, output = shared_data / name, "clean" + Path(name).suffix
    run(f"info {path}")
    run(f"denoise {path} -o {output} --report report.json")
    run(f"plot {output} -o figure.png")
    before, after = spherefilt.read(path).values, spherefilt.read(output).values
    assert np.array_equal(np.isnan(before), np.isnan(after))
    change = relative_error(np.nan_to_num(after), np.nan_to_num(before))
    assert change == 0 if name.endswith(".cdf") else 0 < change < 0.7
    assert json.loads(Path("report.json").read_text())["noise"]["source"] == source
