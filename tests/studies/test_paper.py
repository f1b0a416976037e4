"""The paper's experiment and its claims, through the command line."""

import pytest
from reference import ROOT, csv_rows

from spherefilt.studies import results


@pytest.fixture(autouse=True)
def no_figures(monkeypatch):
    monkeypatch.setattr(results, "_write_figures", lambda *args, **options: None)


def scores(folder="out"):
    return [float(row["snr_out_db"]) for row in csv_rows(f"{folder}/summary.csv")]


def check_table(run, signal, optimal, block, threshold):
    """The margins are three standard errors of the two means, plus the reference's rounding."""
    common = f"compare {signal} -L 64 --snr -0.057 --threads 1"
    run(f"{common} --methods optimal --realisations 200 -o many")
    run(f"{common} --methods optimal-block,threshold --realisations 40 -o few")
    assert scores("many") == [pytest.approx(optimal, abs=0.06)]
    assert scores("few") == [pytest.approx(block, abs=0.45), pytest.approx(threshold, abs=0.2)]


def test_the_reference_figures_on_the_earth(run):
    check_table(run, "earth", 10.73, 18.9, 8.9)


def test_the_reference_figures_on_the_map_that_the_paper_fits(run, shared_data):
    check_table(run, shared_data / "earth_tomo_mw_128.fits", 9.78, 18.7, 8.0)


def test_optimal_beats_thresholding_and_every_kappa_at_every_snr(run):
    kappas = [0, 1e-5, 3e-5, 1e-4, 3e-4, 1e-3, 2e-3, 4e-3, 0.01, 0.03, 0.1, 1]
    methods = ",".join(["optimal", "threshold", *(f"smooth:kappa={k}" for k in kappas)])
    run(f"sweep {ROOT}/configs/paper_snr.yaml --methods {methods} -o out")
    rows = csv_rows("out/summary.csv")
    assert {float(row["snr_target_db"]) for row in rows} == set(range(-10, 21, 5))
    for snr in range(-10, 21, 5):
        optimal, *others = (row for row in rows if float(row["snr_target_db"]) == snr)
        assert optimal["knows"] == "true signal"
        assert float(optimal["snr_out_db"]) > max(float(row["snr_out_db"]) for row in others)


def test_blocks_win_under_anisotropic_noise(run):
    run(f"sweep {ROOT}/configs/anisotropic.yaml --realisations 40 -o out")
    isotropic, diagonal, block = scores()[:3]
    assert block > max(isotropic, diagonal) + 0.2
    assert all(row["knows"] == "signal model" for row in csv_rows("out/results.csv"))
