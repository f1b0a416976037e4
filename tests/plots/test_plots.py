import subprocess
import sys

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

from spherefilt.geometry import alm
from spherefilt.geometry.fields import Harmonics, Kind, Map
from spherefilt.geometry.grids import HealpixGrid, RectGrid
from spherefilt.plots.curves import Curve, snr_figure
from spherefilt.plots.denoising import denoising_figure
from spherefilt.plots.filters import filter_figure
from spherefilt.plots.maps import Panel, map_panels
from spherefilt.plots.saving import check_figure_path, save
from spherefilt.plots.spectra import spectrum_figure
from spherefilt.runtime.errors import InputError

pytestmark = pytest.mark.filterwarnings("error")

GRID = HealpixGrid(16)
NASTY = "_$\\foo$ \\$ 50% \0\udcff"


def rendered(figure):
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[::-1, :, :3].astype(int)


def colour_at(figure, x, y):
    """The colour drawn at a point of the first axes, given as fractions from its lower left."""
    pixels = rendered(figure)
    column, row = figure.axes[0].transAxes.transform((x, y)).astype(int)
    return tuple(pixels[row, column])


def cap(grid, latitude, longitude, radius):
    theta, phi = grid.angles()
    lat, lon, radius = np.radians([latitude, longitude, radius])
    cosine = np.cos(theta) * np.sin(lat) + np.sin(theta) * np.cos(lat) * np.cos(phi - lon)
    return cosine[None] > np.cos(radius)


@pytest.mark.parametrize("grid", [GRID, RectGrid("CC", 37, 72, phi0=1.0)])
@pytest.mark.parametrize(("frame", "x"), [("", 0.7), ("geographic", 0.7), ("galactic", 0.3)])
def test_a_spot_lands_where_mollweide_puts_it(grid, frame, x):
    # At 45° north the projection's y is 0.592 and its half width 0.806.
    spot = Map(cap(grid, 45, 90, 8).astype(float), grid)
    figure = map_panels([Panel("", spot)], frame=frame, threads=1)
    yellow, purple = (253, 231, 36), (68, 1, 84)
    assert colour_at(figure, x, 0.796) == pytest.approx(yellow, abs=2)
    assert colour_at(figure, 1 - x, 0.796) == pytest.approx(purple, abs=2)


def test_missing_is_grey_and_beyond_the_sphere_white():
    constant = Map(np.where(cap(GRID, 0, 0, 30), np.nan, 5.0), GRID)
    figure = map_panels([Panel(NASTY, constant)], title=NASTY, unit=NASTY, threads=1)
    assert colour_at(figure, 0.5, 0.5) == pytest.approx((153, 153, 153), abs=2)
    assert colour_at(figure, 0.03, 0.03) == (255, 255, 255)
    rendered(map_panels([Panel("", Map(np.full((1, GRID.size), np.nan), GRID))], threads=1))


def test_a_patch_across_longitude_zero_is_zoomed():
    grid = HealpixGrid(64)
    patch = Map(np.where(cap(grid, 0, 355, 10), 1.0, np.nan), grid)
    axes = map_panels([Panel("", patch)], threads=1).axes[0]
    assert (*axes.get_xlim(), *axes.get_ylim()) == pytest.approx((-15, 5, -10, 10), abs=1.5)


def test_shared_scales_ignore_outliers():
    values = np.random.default_rng(0).normal(size=(1, GRID.size))
    values[0, 1000] = 1e9
    a, b = Map(values, GRID), Map(values / 10, GRID)
    figure = map_panels([Panel("a", a, "s"), Panel("b", b, "s"), Panel("c", b)], threads=1)
    first, second, third = (axes.images[0].get_clim() for axes in figure.axes[:3])
    assert first == second != third
    assert -first[0] == first[1] < 3
    assert len(figure.axes) == 3 + 2


def test_denoising_figure_of_polarised_coefficients():
    field = Harmonics(alm.white(np.random.default_rng(0), 3, 8), Kind.IQU)
    spectra = {NASTY: alm.spectrum(field.values)}
    figure = denoising_figure(field, field, field, spectra, title=NASTY, unit=NASTY, threads=1)
    rendered(figure)
    assert {"Input: I", "Residual: U", "T", "E", "B"} <= {a.get_title() for a in figure.axes}


def test_spectra_with_zeros_and_negatives():
    figure = spectrum_figure({"TE": np.array([0, 0, 4.0, -2]), NASTY: np.zeros(4)}, unit=NASTY)
    rendered(figure)
    positive, negative, _ = (line.get_ydata() for line in figure.axes[0].lines)
    np.testing.assert_array_equal([positive, negative], [[np.nan, 4, np.nan], [np.nan, np.nan, 2]])
    rendered(spectrum_figure({"": np.zeros(1)}))


def test_snr_lines_and_bars():
    def curves(x):
        return [
            Curve("optimal", "optimal", x, x + 5, 0 * x, True),
            Curve(NASTY, "smooth", x, x + 1, 0 * x + 0.1, False),
            Curve("exact", "smooth", x, x + np.inf, x * np.nan, False),
        ]

    figure = snr_figure({NASTY: curves(np.array([0.0, 10])), "b": curves(np.array([2.0]))})
    rendered(figure)
    lines, bars = figure.axes
    assert [line.get_linestyle() for line in lines.lines[:2]] == ["--", "-"]
    assert len({line.get_color() for line in lines.lines[:3]}) == 3
    assert [bar.get_width() for bar in bars.patches] == [7, 3, 0]


def test_filter_triangle_and_mean():
    figure = filter_figure({NASTY: np.array([1.0, 0.9, 0.3])}, title=NASTY)
    rendered(figure)
    image = figure.axes[0].images[0].get_array().filled(np.nan)
    np.testing.assert_array_equal(image, [[1, 0.9], [np.nan, 0.3]])
    np.testing.assert_allclose(figure.axes[1].lines[0].get_ydata(), [1, 0.5])


@pytest.mark.parametrize(
    ("suffix", "magic"),
    [("png", b"\x89PNG"), ("PDF", b"%PDF"), ("svg", b"<?xml"), ("jpg", b"\xff\xd8")],
)
def test_saved_bytes_repeat(tmp_path, suffix, magic):
    paths = [tmp_path / f"{name}.{suffix}" for name in "ab"]
    for path in paths:
        save(filter_figure({"": np.ones(3)}, title="地球"), path, overwrite=False)
    assert paths[0].read_bytes() == paths[1].read_bytes()
    assert paths[0].read_bytes().startswith(magic)


def test_paths_are_checked_without_matplotlib(tmp_path):
    with pytest.raises(InputError, match=r"\.png"):
        check_figure_path(tmp_path / "a.fits")
    code = "import sys, spherefilt.plots.saving; sys.exit('matplotlib' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_users_style_changes_no_figure(run, tmp_path):
    import matplotlib

    run("plot earth:8 -o plain.png")
    with matplotlib.rc_context({"text.usetex": True, "font.size": 30, "savefig.bbox": "tight"}):
        run("plot earth:8 -o styled.png")
        assert matplotlib.rcParams["font.size"] == 30
    assert (tmp_path / "plain.png").read_bytes() == (tmp_path / "styled.png").read_bytes()
