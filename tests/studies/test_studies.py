"""compare, sweep and simulate."""

from pathlib import Path

import numpy as np
import pytest
from reference import csv_rows, decibels, random_field

import spherefilt


def untimed(folder):
    return [{**row, "seconds": 0} for row in csv_rows(f"{folder}/results.csv")]


def test_compare_writes_its_tables_figures_and_a_config_that_repeats_it(run):
    result = run("compare earth -L 16 --snr 0 --realisations 2 --seed 5 -o out")
    assert "oracle" in result.stdout
    assert {path.name for path in Path("out").iterdir() if not path.name.startswith(".")} == {
        *("results.csv", "summary.csv", "summary.md", "run.yaml", "snr.png", "maps.png")
    }
    assert " ".join(untimed("out")[0]) == (
        "signal method parameters knows snr_target_db realisation snr_in_db snr_out_db seconds"
    )
    run("sweep out/run.yaml -o again")
    assert untimed("again") == untimed("out")


def test_a_draw_depends_on_neither_the_other_methods_nor_the_order_of_work(run):
    common = "compare earth -L 12 --realisations 2"
    run(f"{common} --snr 10,0 --methods threshold,optimal -o both")
    run(f"{common} --snr 0 --methods optimal -o one")
    assert all(row in untimed("both") for row in untimed("one"))
    assert len({row["snr_in_db"] for row in untimed("both")}) == 4


def test_the_command_line_wins_and_paths_are_relative_to_the_config(run):
    Path("my études").mkdir()
    np.save("my études/field.npy", random_field(8, slope=1).values[0])
    Path("my études/study.yaml").write_text(
        "signal: field.npy\nsnr: [0, 5]\nrealizations: 1\n"
        "methods:\n  - {method: smooth, kappa: [1e-3, 1e-2]}\n"
    )
    run("sweep 'my études/study.yaml' --snr 7 -o out")
    assert [(row["parameters"], float(row["snr_target_db"])) for row in untimed("out")] == [
        ("kappa=0.001", 7),
        ("kappa=0.01", 7),
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("bandlimt: 8", "did you mean 'bandlimit'"),
        ("methods: [optimel]", "did you mean 'optimal'"),
        ("methods: [{method: smooth, nsigma: 3}]", "nsigma"),
        ("methods: [{method: threshold, knows: true signal}]", "cannot be told"),
        ("version: 2", "version 2"),
        ("realisations: 0", "must be from 1"),
    ],
)
def test_a_bad_config_is_refused_before_any_work(run, text, message):
    Path("study.yaml").write_text(f"signal: earth:8\nsnr: 0\n{text}\n")
    assert message in run("sweep study.yaml -o out", 2).stderr
    assert not Path("out").exists()


def test_simulate_reaches_the_snr_and_estimates_are_scored(run):
    run("simulate earth:64 --snr 6 --seed 1 -o a.fits")
    run("simulate earth:64 --snr 6 --seed 1 -o same.fits")
    run("simulate earth:64 --snr 6 --seed 2 -o b.fits")
    truth, a, same, b = (
        spherefilt.read(name).values for name in ("earth:64", "a.fits", "same.fits", "b.fits")
    )
    assert np.array_equal(a, same) and not np.array_equal(a, b)
    assert decibels(truth, a) == pytest.approx(6, abs=0.3)
    run("compare earth:64 --estimate a.fits b.fits -o out")
    found = [float(row["snr_out_db"]) for row in untimed("out")]
    assert found == pytest.approx([decibels(truth, a), decibels(truth, b)], abs=1e-3)


def test_simulate_adds_the_rms_asked_for_to_each_pixel(run):
    np.save("flat.npy", np.full(12 * 32**2, 5.0))
    run("simulate flat.npy --noise-rms 2 -o noisy.npy")
    assert np.load("noisy.npy").mean() == pytest.approx(5, abs=0.06)
    assert np.load("noisy.npy").std() == pytest.approx(2, rel=0.02)
