"""denoise, design-filter, transform and plot, as users run them."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from reference import random_field, relative_error

import spherefilt
from spherefilt.cli import main
from spherefilt.geometry import alm, conversion
from spherefilt.geometry.fields import Kind
from spherefilt.geometry.grids import named_grid
from spherefilt.methods.table import METHODS


def save_map(name, grid="fejer1", bandlimit=12, kind=Kind.SCALAR, seed=0):
    field, grid = random_field(bandlimit, kind, seed), named_grid(grid, bandlimit)
    values = conversion.to_map(field, grid, threads=1).values.reshape(-1, *grid.shape)
    np.save(name, values[0] + 1j * values[1] if kind is Kind.COMPLEX else values[0])
    return field


@pytest.mark.parametrize("command", main.commands)
def test_help_has_an_example(run, command):
    assert f"  spherefilt {command} " in run(f"{command} --help").stdout


@pytest.mark.parametrize("command", main.commands)
def test_brief_help_fits_one_screen(command):
    def shown(flag):  # click leaves two of a terminal's 80 columns free
        return CliRunner().invoke(main, [command, flag], terminal_width=78).stdout

    brief, full = shown("-h"), shown("--help")
    assert len(brief.splitlines()) <= 24, "take an option out of the command's `common`"
    assert max(map(len, brief.splitlines())) <= 80
    assert "--help has the rest" in brief and f"  spherefilt {command} " in brief
    options = [param for param in main.commands[command].params if param.opts[0][0] == "-"]
    assert all(f" {flag}" in full for option in options for flag in option.opts)


@pytest.mark.parametrize("command", ["denoise", "compare", "sweep"])
def test_full_help_gives_the_noise_and_then_the_choice_of_method(run, command):
    text = " ".join(run(f"{command} --help").stdout.split())
    for name, method in METHODS.items():
        assert text.index("Noise model:") < text.index(f"{name} {method.summary}")


def test_version(run):
    assert run("--version").stdout == f"spherefilt {spherefilt.__version__}\n"


def test_the_command_line_starts_without_numpy():
    code = "import sys, spherefilt.cli; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.parametrize("kind", [Kind.SCALAR, Kind.COMPLEX])
@pytest.mark.parametrize("grid", ["gl", "mw", "cc", "fejer1"])
def test_a_transform_and_its_inverse_give_the_map_back(run, grid, kind):
    save_map("map.npy", grid, 13, kind)
    run(f"transform map.npy --grid {grid} --directions 2 --dilation 1.7 --j-min 1 -o w.fits")
    run("transform w.fits --inverse -o back.npy")
    assert relative_error(np.load("back.npy"), np.load("map.npy")) < 1e-11


def test_optimal_with_a_spectrum_is_the_wiener_gain(run):
    field = random_field(12)
    power = 5 / (1 + np.arange(12.0))
    np.save("alm.npy", field.values[0])
    np.savetxt("cl.txt", np.column_stack([np.arange(12), power]), header="ell C_ell")
    run("denoise alm.npy --signal-spectrum cl.txt --noise-power 2 -o out.npy")
    expected = field.values[0] * (power / (power + 2))[alm.degrees_and_orders(12)[0]]
    assert relative_error(np.load("out.npy"), expected) < 1e-12


def test_smooth_is_the_gauss_weierstrass_gain(run):
    field = random_field(12)
    np.save("alm.npy", field.values[0])
    run("denoise alm.npy --method smooth --kappa 0.02 -o out.npy")
    ell = alm.degrees_and_orders(12)[0]
    assert (
        relative_error(np.load("out.npy"), field.values * np.exp(-0.02 * ell * (ell + 1))) < 1e-12
    )


@pytest.mark.parametrize("rule", ["hard", "soft"])
def test_thresholding_keeps_all_at_zero_and_only_the_mean_at_infinity(run, rule):
    field = random_field(12)
    np.save("alm.npy", field.values[0])
    common = f"denoise alm.npy --method threshold --rule {rule} --noise-power 1"
    run(f"{common} --nsigma 0 -o all.npy")
    run(f"{common} --nsigma 1e9 -o none.npy")
    assert relative_error(np.load("all.npy"), field.values) < 1e-11
    assert np.load("none.npy")[0] == pytest.approx(field.values[0, 0])
    assert np.abs(np.load("none.npy")[1:]).max() < 1e-12


@pytest.mark.parametrize("method", ["optimal", "optimal-block"])
def test_a_stored_filter_gives_the_same_by_every_route(run, method):
    save_map("map.npy")
    for seed in (1, 2, 3):
        save_map(f"sample{seed}.npy", seed=seed)
    models = f"--method {method} --signal-template sample1.npy --noise-samples 'sample*.npy'"
    assert "Expected error after" in run(f"design-filter {models} -o f.fits").stdout
    run(f"denoise map.npy {models} -o direct.npy")
    run("denoise map.npy --filter f.fits -o stored.npy")
    run("transform map.npy --filter f.fits --directions 3 -o w.fits")
    run("transform w.fits --inverse -o wavelets.npy")
    assert relative_error(np.load("direct.npy"), np.load("map.npy")) > 0.1
    assert relative_error(np.load("stored.npy"), np.load("direct.npy")) < 1e-11
    assert relative_error(np.load("wavelets.npy"), np.load("direct.npy")) < 1e-11


def test_plot_draws_every_kind_of_file(run):
    np.savetxt("cl.txt", np.column_stack([np.arange(9), np.ones(9)]), header="ell C_ell")
    run("transform earth:8 --directions 2 -o w.fits")
    run("design-filter --signal-spectrum cl.txt --noise-power 1 -o f.fits")
    for source in ("earth:8", "cl.txt", "w.fits", "f.fits"):
        run(f"plot {source} -o figure.png --overwrite")
        assert Path("figure.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("denoise absent.fits", "absent.fits"),
        ("denoise map.npy -L 99", "use -L 12 or less"),
        ("denoise map.npy -L 8 --lmax 7", "exclude each other"),
        ("denoise map.npy --method smooth", "--fwhm"),
        ("denoise map.npy --method smooth --fwhm 10", "angle with a unit"),
        ("denoise map.npy --method smooth --kappa 1 --noise-rms 1", "--noise-rms has no effect"),
        ("denoise map.npy --method optimal --nsigma 2", "--nsigma has no effect"),
        ("denoise map.npy --noise-rms -1", "at least 0"),
        ("denoise map.npy --noise-rms nan", "not a finite number"),
        ("denoise map.npy --noise-samples 'none*.npy'", "No file matches"),
        ("denoise map.npy --filter map.npy", "map.npy"),
        ("denoise map.npy --signal-covariance wrong.npy --noise-power 1", "wrong size"),
        ("transform map.npy --dilation 1", "above 1"),
        ("transform map.npy --j-min 9", "past the last scale"),
        ("transform map.npy --inverse", "map.npy"),
        ("design-filter --noise-power 1 -L 8", "signal model"),
        ("simulate map.npy", "--snr"),
    ],
)
def test_bad_input_gets_one_message_and_leaves_the_old_output(run, line, message):
    save_map("map.npy")
    np.save("wrong.npy", np.eye(9))
    output = Path("out.fits" if line.startswith(("transform", "design")) else "out.npy")
    output.write_text("old")
    errors = [
        each
        for each in run(f"{line} -o {output} --overwrite", 2).stderr.splitlines()
        if not each.startswith("Note")
    ]
    assert len(errors) == 1 and message in errors[0]
    assert output.read_text() == "old"
    assert len(list(Path().iterdir())) == 3


def test_an_output_is_replaced_only_when_asked(run):
    Path("out.fits").write_text("old")
    assert "--overwrite" in run("simulate earth:8 --snr 0 -o out.fits", 2).stderr
    assert Path("out.fits").read_text() == "old"
    assert run("simulate earth:8 --snr 0 -o out.fits --overwrite -q").output == ""
    assert spherefilt.read("out.fits").bandlimit == 8
