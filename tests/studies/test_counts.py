"""Poisson noise in simulate, compare and sweep."""

import re

import numpy as np
import pytest
from reference import csv_rows, decibels

import spherefilt
from spherefilt.geometry.grids import HealpixGrid

PIXELS = 12 * 16**2
RATE = 4 + 3 * np.cos(np.linspace(0, np.pi, PIXELS))
EXPOSURE = np.where(np.arange(PIXELS) < 312, 0, np.linspace(1, 3, PIXELS))


@pytest.fixture(autouse=True)
def maps(run):
    np.save("rate.npy", RATE)
    np.save("exposure.npy", EXPOSURE)


def scores(folder):
    return [{**row, "seconds": 0} for row in csv_rows(f"{folder}/results.csv")]


@pytest.mark.parametrize("name", ["counts.fits", "counts.npz"])
def test_simulated_counts_are_poissons_and_are_recognised(run, name):
    run(f"simulate rate.npy --noise poisson -o {name}")
    counts = spherefilt.read(name).values.ravel()
    assert np.array_equal(counts, np.rint(counts))
    assert counts.mean() == pytest.approx(4, rel=0.03)
    assert np.mean((counts - RATE) ** 2 / RATE) == pytest.approx(1, rel=0.1)
    assert "taken as counts" in run(f"denoise {name} --no-network -o clean.fits").stderr


def test_the_printed_factor_gives_the_snr_under_an_exposure(run):
    printed = run("simulate rate.npy --exposure exposure.npy --snr 15 -o counts.npy").stdout
    factor, counts = float(re.search(r"Scaled by\W+(\S+)", printed)[1]), np.load("counts.npy")
    assert not counts[EXPOSURE == 0].any()
    assert decibels(factor * RATE * EXPOSURE, counts) == pytest.approx(15, abs=0.4)


def test_ringing_is_raised_to_zero(run):
    np.save("source.npy", 1000.0 * (np.arange(PIXELS) == 1500))
    assert "ring" in run("simulate source.npy --noise poisson -L 8 -o counts.npy").stderr
    assert np.load("counts.npy").min() == 0


@pytest.mark.parametrize("command", ["simulate -o out.npy", "compare -o out"])
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("signed.npy --noise poisson", "no map of expected counts"),
        ("rate.npy --noise poisson --noise-rms 1", "does not go with counts"),
        ("rate.npy --noise gaussian --snr 0 --exposure exposure.npy", "no effect"),
        ("rate.npy --noise poisson --snr 250", "lower --snr"),
    ],
)
def test_what_cannot_be_counted_is_refused(run, command, arguments, message):
    np.save("signed.npy", RATE - 2)
    assert message in " ".join(run(f"{command} {arguments}", 2).stderr.split())


def test_adaptive_removes_a_beam_from_counts(run):
    np.save("rings.npy", 200 + 100 * np.cos(10 * HealpixGrid(8).angles()[0]))
    study = "--noise poisson --beam-fwhm 20deg --methods adaptive --realisations 1"
    run(f"compare rings.npy {study} -o out")
    row = np.genfromtxt("out/results.csv", delimiter=",", names=True, ndmin=1)[0]
    assert row["snr_out_db"] > row["snr_in_db"] + 4


def test_naming_gaussian_noise_changes_nothing(run):
    run("simulate rate.npy --snr 3 -o a.npy")
    run("simulate rate.npy --snr 3 --noise gaussian -o b.npy")
    assert np.array_equal(np.load("a.npy"), np.load("b.npy"))


@pytest.mark.parametrize("extra", ["--noise poisson -L 24", "--exposure exposure.npy"])
def test_a_study_of_counts_scores_in_the_signals_units_and_is_repeated(run, extra):
    methods = "adaptive:no_network,optimal,threshold"
    run(f"compare rate.npy {extra} --snr 10 --realisations 1 --methods {methods} -o out")
    rows = scores("out")
    assert float(rows[0]["snr_in_db"]) == pytest.approx(10, abs=0.7)
    assert all(float(row["snr_out_db"]) > 16 for row in rows)
    assert rows[0]["snr_out_db"] == rows[1]["snr_out_db"]  # the counts were recognised
    run("sweep out/run.yaml -o again")
    assert scores("again") == rows


def test_counts_stay_whole_when_the_clean_file_is_packed(run):
    netcdf = pytest.importorskip("netCDF4")
    with netcdf.Dataset("packed.nc", "w") as root:
        axes = {"lat": np.arange(-87.5, 90, 5), "lon": np.arange(0, 360, 5.0)}
        for name, angles in axes.items():
            root.createDimension(name, len(angles))
            root.createVariable(name, "f8", name)[:] = angles
        rate = root.createVariable("rate", "i2", ("lat", "lon"))
        rate.scale_factor = 0.013
        rate[:] = np.full((36, 72), 5.0)
    run("simulate packed.nc --noise poisson -o counts.nc")
    with netcdf.Dataset("counts.nc") as root:
        assert not (root["rate"][:] % 1).any()


def test_simulate_says_when_a_rough_signal_hides_the_counts(run):
    np.save("rough.npy", np.random.default_rng(0).uniform(0, 1000, PIXELS))
    assert "needs --noise" in run("simulate rough.npy --noise poisson -o counts.npy").stderr


def test_coefficients_have_no_pixels_to_count_in(run):
    assert "convert" in run("simulate earth:8 --noise poisson -o counts.fits", 2).stderr
