"""Cutouts as flat patches: where their pixels lie, and how they are written back."""

import json
import tracemalloc

import netCDF4
import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

import spherefilt
from spherefilt.geometry import projections
from spherefilt.geometry.flat import FlatGrid
from spherefilt.io.dataset import Reading
from spherefilt.io.formats import read, write
from spherefilt.plots.projection import project

hp = pytest.importorskip("healpy")

FLAT = Reading(flat=True)
ROWS, COLUMNS = 24, 32


def sky(*shape):
    rng = np.random.default_rng(0)
    return 3 * np.sin(np.arange(shape[-1]) / 5) + rng.normal(size=shape)


def image(path, values, code="TAN", step=0.1, **cards):
    header = {"CTYPE1": f"RA---{code}", "CTYPE2": f"DEC--{code}", "CDELT1": -step, "CDELT2": step}
    header |= {"CRVAL1": 0.5, "CRVAL2": 0 if code in ("CAR", "CEA") else -30}
    header = fits.Header(header | {"CRPIX1": 16.5, "CRPIX2": 12.5} | cards)
    fits.writeto(path, values, header)
    return header


def disc(nside, lon, lat, radius=12):
    centre = hp.ang2vec(lon, lat, lonlat=True)
    pixels = hp.query_disc(nside, centre, radius * hp.nside2resol(nside), nest=True)
    return np.random.default_rng(1).permutation(pixels)


def table(path, nside, pixels, **columns):
    made = [fits.Column(name, "D", array=values) for name, values in columns.items()]
    hdu = fits.BinTableHDU.from_columns([fits.Column("PIXEL", "K", array=pixels), *made])
    hdu.header.update(PIXTYPE="HEALPIX", ORDERING="NESTED", NSIDE=nside, INDXSCHM="EXPLICIT")
    hdu.writeto(path)


@pytest.mark.parametrize(
    ("code", "cards"),
    [
        ("TAN", {"CROTA2": 25}),
        ("SIN", {}),
        ("ZEA", {"CRVAL2": 90}),
        ("CAR", {"CRPIX2": -300.5}),
        ("CAR", {"CRVAL2": 40}),
        ("CEA", {"CRPIX2": -30.5, "step": 0.5}),
        ("CAR", {"CTYPE1": "GLAT-CAR", "CTYPE2": "GLON-CAR", "CRVAL1": 0}),
        ("TAN", {"CTYPE1": "DEC--TAN", "CTYPE2": "RA---TAN"}),
    ],
)
def test_an_image_lies_where_astropy_puts_it(tmp_path, code, cards):
    values = sky(ROWS, COLUMNS)
    values[3, 4] = np.nan
    wcs = WCS(image(tmp_path / "in.fits", values, code, **cards))
    data = read(tmp_path / "in.fits", FLAT)
    grid = data.field.grid
    world = wcs.wcs_pix2world(*np.meshgrid(np.arange(COLUMNS), np.arange(ROWS)), 0)
    expected = hp.ang2vec(world[wcs.wcs.lng].ravel(), world[wcs.wcs.lat].ravel(), lonlat=True)
    np.testing.assert_allclose(hp.ang2vec(*grid.angles()), expected, atol=1e-9)
    np.testing.assert_array_equal(grid.nearest(*hp.vec2ang(expected)), np.arange(grid.size))
    np.testing.assert_array_equal(data.field.values[0], values.ravel())
    assert grid == read(tmp_path / "in.fits", FLAT).field.grid
    write(data, tmp_path / "out.fits")
    np.testing.assert_array_equal(fits.getdata(tmp_path / "out.fits"), values)


@pytest.mark.parametrize("nside", [256, 2**16])
@pytest.mark.parametrize(
    "centre", [(10, 5), (45, 0), (0, 90), (0, -90), (90, 41.81), (180, -60), (0, -41.81)]
)
def test_listed_pixels_keep_their_neighbours(tmp_path, nside, centre):
    pixels = disc(nside, *centre)
    table(tmp_path / "in.fits", nside, pixels, T=pixels, OTHER=-pixels)
    tracemalloc.start()
    data = read(tmp_path / "in.fits", FLAT)
    write(data, tmp_path / "out.fits")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3e6
    held = data.field.values.reshape(data.field.grid.shape)
    assert held.size < 4 * pixels.size
    for pairs in (np.stack([held[1:], held[:-1]]), np.stack([held[:, 1:], held[:, :-1]])):
        one, other = pairs[:, np.isfinite(pairs).all(axis=0)].astype(np.int64)
        assert (hp.get_all_neighbours(nside, one, nest=True)[::2] == other).any(axis=0).all()
    found = data.field.grid.nearest(*hp.pix2ang(nside, pixels, nest=True))
    np.testing.assert_array_equal(held.ravel()[found], pixels)
    assert (
        fits.getdata(tmp_path / "out.fits").tolist() == fits.getdata(tmp_path / "in.fits").tolist()
    )


def test_wide_or_scattered_pixels_stay_on_the_sphere(tmp_path):
    image(tmp_path / "wide.fits", sky(ROWS, COLUMNS), "CAR", step=2)
    image(tmp_path / "polar.fits", sky(ROWS, COLUMNS), "CAR", step=0.5, CRPIX2=-145.5)
    table(tmp_path / "far.fits", 64, [5, 6, 30000], T=[1, 2, 3])
    for name in ("wide", "polar", "far"):
        assert not isinstance(read(tmp_path / f"{name}.fits", FLAT).field.grid, FlatGrid)
    assert projections.laid_out(8192, hp.xyf2pix(8192, [0, 900], [0, 900], 4)) is None


@pytest.mark.parametrize("dimensions", [("lat", "lon"), ("lon", "lat")])
def test_a_regional_netcdf_grid(tmp_path, dimensions):
    axes = {"lat": 40.125 + np.arange(ROWS) / 4, "lon": -3.875 + np.arange(COLUMNS) / 4}
    values = sky(*(axes[name].size for name in dimensions))
    with netCDF4.Dataset(tmp_path / "in.nc", "w") as file:
        for name, unit in (("lat", "degrees_north"), ("lon", "degrees_east")):
            file.createDimension(name, axes[name].size)
            file.createVariable(name, "f4", (name,)).units = unit
            file[name][:] = axes[name]
        file.createVariable("t", "f8", dimensions)[:] = values
    clean = spherefilt.denoise(tmp_path / "in.nc", noise_rms=1)
    assert 0.5 < np.std(clean.patch - values) < 1.1
    spherefilt.write(clean, tmp_path / "out.nc")
    with netCDF4.Dataset(tmp_path / "out.nc") as file:
        np.testing.assert_array_equal(file["t"][:], clean.patch)
    spherefilt.write(clean, tmp_path / "out.npz")
    for name in ("out.nc", "out.npz"):
        np.testing.assert_array_equal(spherefilt.read(tmp_path / name).values, clean.values)


def test_a_plane_of_a_radio_cube(run):
    values = sky(1, 3, ROWS, COLUMNS)
    image("in.fits", values, "SIN", CTYPE3="FREQ", CTYPE4="STOKES", OBJECT="M83")
    extras = "--residual r.fits --uncertainty u.fits --plot p.png"
    run(f"denoise in.fits --index 1 --noise-rms 1 -o out.fits {extras}")
    clean, header = fits.getdata("out.fits", header=True)
    assert header["OBJECT"] == "M83"
    np.testing.assert_array_equal(clean[0, ::2], values[0, ::2])
    np.testing.assert_allclose(fits.getdata("r.fits")[0, 0], (values - clean)[0, 1])
    assert np.std(clean[0, 1] - 3 * np.sin(np.arange(COLUMNS) / 5)) < 0.6
    assert fits.getdata("u.fits").shape == (1, 1, ROWS, COLUMNS)


def test_a_whole_map_seen_in_a_patch_is_denoised_as_its_partial_form(run):
    pixels, whole = disc(128, 45, 0), np.full(12 * 128**2, hp.UNSEEN)
    whole[pixels] = sky(pixels.size)
    hp.write_map("whole.fits", whole, nest=True)
    table("part.fits", 128, pixels, T=whole[pixels])
    run("denoise whole.fits -o a.fits")
    run("denoise part.fits -o b.fits")
    whole[pixels] = fits.getdata("b.fits")["T"]
    np.testing.assert_allclose(hp.read_map("a.fits", nest=True), whole)
    assert spherefilt.denoise("part.fits").values.shape == whole.shape


def test_what_a_patch_cannot_do_is_refused(run):
    image("in.fits", sky(ROWS, COLUMNS))
    image("wide.fits", sky(ROWS, COLUMNS), step=3)
    for line in ("convert in.fits --to healpix", "denoise in.fits --method threshold"):
        assert "whole sphere" in run(f"{line} -o out.fits", 2).output
    assert ".fits" in run("denoise in.fits -o out.npz", 2).output
    assert "stated in angles" in run("denoise wide.fits --beam-fwhm 1deg -o out.fits", 2).output
    assert "plain image" in run("denoise wide.fits -o out.fits").output


@pytest.mark.parametrize("centre", [(0, 90), (200, -89.9), (0, 10)])
def test_the_picture_of_a_patch_has_each_value_at_its_coordinates(tmp_path, centre):
    pixels = disc(1024, *centre)
    table(tmp_path / "in.fits", 1024, pixels, T=hp.pix2ang(1024, pixels, True, True)[1])
    picture = project(read(tmp_path / "in.fits", FLAT).field, threads=1)
    drawn = picture.images[0]
    if picture.box:
        latitudes = np.linspace(*picture.box[2:], len(drawn))[:, None]
    else:
        latitudes = picture.graticule[0]
    assert np.isfinite(drawn).mean() > 0.15
    assert np.nanmax(np.abs(drawn - latitudes)) < 0.06


def test_info_describes_the_patch(run):
    image("in.fits", sky(ROWS, COLUMNS))
    facts = json.loads(run("info in.fits --json").stdout)
    np.testing.assert_allclose([*facts["centre"], *facts["pixel_arcmin"]], [0.5, -30, 6, 6], 1e-5)
    assert facts["seen_share"] == pytest.approx(2.4 * 3.2 / 41253, 1e-3)
    assert facts["bandlimit"] == 1800
