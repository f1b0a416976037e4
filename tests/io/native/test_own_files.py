"""Filter and wavelet files: round trips, layouts as astropy sees them, and damage."""

import gzip
from functools import partial

import numpy as np
import pytest
import reference
from astropy.io import fits

from spherefilt.covariance.pixelwise import PixelVariances
from spherefilt.covariance.samples import Template
from spherefilt.covariance.uncorrelated import Isotropic
from spherefilt.geometry import degrees
from spherefilt.geometry.fields import Harmonics, Kind
from spherefilt.geometry.grids import EvenGrid, HealpixGrid, RectGrid, named_grid
from spherefilt.io.native import container
from spherefilt.io.native.filter_file import read_filter, write_filter
from spherefilt.io.native.wavelet_file import Decomposition, read_wavelets, write_wavelets
from spherefilt.methods.filters import block_filter, diagonal_filter
from spherefilt.runtime.errors import InputError
from spherefilt.wavelets.kernels import Wavelets
from spherefilt.wavelets.transform import Transform

L = 6


def filter_file(path, form="low-rank", kind=Kind.SCALAR):
    template = Template(reference.random_field(L, kind).values, kind)
    white = Isotropic.white(0.5, kind, L)
    pixels = PixelVariances(np.ones((kind.components, 1)), named_grid("gl", L), L, kind)
    gain = {
        "isotropic": diagonal_filter(white, white),
        "diagonal": diagonal_filter(template, white),
        "rank 0": block_filter(white, white),
        "low-rank": block_filter(template, white),
        "dense": block_filter(template, pixels),
    }[form]
    write_filter(gain, path, history="spherefilt design-filter é", overwrite=False)
    return gain


def wavelet_file(path, transform=None, kind=Kind.SCALAR, grid=None, dtype=np.complex128):
    transform = transform or Transform(Wavelets(L))
    field = Harmonics(reference.random_field(L, kind).values.astype(dtype), kind)
    bands = partial(transform.analyse, field, threads=1)
    data = Decomposition(transform, kind, bands, grid, "µK", "galactic")
    write_wavelets(data, path, history="spherefilt transform", overwrite=False)
    return data


def check_header(path, kind):
    with fits.open(path) as hdus:
        hdus.verify("exception")
        assert (hdus[0].header["SFKIND"], hdus[0].header["SFFORMAT"]) == (kind, 1)
        assert hdus[0].header["HISTORY"][0].startswith("spherefilt ")
    assert container.kind_of(path) == kind


@pytest.fixture
def path(tmp_path):
    return tmp_path / "mine.fits"


@pytest.mark.parametrize("kind", [Kind.SCALAR, Kind.COMPLEX, Kind.IQU])
@pytest.mark.parametrize("form", ["isotropic", "diagonal", "rank 0", "low-rank", "dense"])
def test_filter_round_trip(path, form, kind):
    gain = filter_file(path, form, kind)
    back, values = read_filter(path), reference.random_field(L, kind, seed=1).values
    assert (type(back), back.kind, back.bandlimit) == (type(gain), kind, L)
    assert np.allclose(back.apply(values), gain.apply(values), rtol=0, atol=1e-14)
    assert np.allclose(back.gains(), gain.gains(), rtol=0, atol=1e-14)
    assert back.expected_error() == pytest.approx(gain.expected_error(), rel=1e-12)
    check_header(path, "filter")


@pytest.mark.parametrize("form", ["low-rank", "dense"])
def test_a_block_can_be_rebuilt_with_astropy_alone(path, form):
    gain = filter_file(path, form)
    data, header = fits.getdata(path, "DEGREE3", 1, header=True)
    rows = data[..., 0] + 1j * data[..., 1]
    assert header["LOWRANK"] == (form == "low-rank")
    if header["LOWRANK"]:
        left, right = np.split(rows[1:], 2)
        matrix = np.diag(rows[0]) + left.T @ right
    else:
        matrix = np.diag(rows[0]) + rows[1:]
    field = reference.random_field(L, seed=1)
    found = degrees.gather(gain.apply(field.values), Kind.SCALAR, 3)[0]
    assert np.allclose(matrix @ reference.full_orders(field)[9:16], found)


@pytest.mark.parametrize(
    ("transform", "kind", "grid", "dtype"),
    [
        (Transform(Wavelets(L)), Kind.SCALAR, None, np.complex128),
        (
            Transform(Wavelets(L, 2**0.5, 1, 3)),
            Kind.COMPLEX,
            HealpixGrid(np.int64(2)),
            np.complex64,
        ),
        (
            Transform(Wavelets(L, 3, 0, 2), "mw", True),
            Kind.IQU,
            RectGrid("CC", 7, 12, 0.1),
            complex,
        ),
        (Transform(Wavelets(L)), Kind.QU, EvenGrid(9, 17, 0.1 / 3, 1 / 3, np.pi, 1 / 2.7), complex),
    ],
)
def test_wavelet_round_trip(path, transform, kind, grid, dtype):
    data = wavelet_file(path, transform, kind, grid, dtype)
    back = read_wavelets(path)
    assert (back.transform, back.kind, back.grid) == (transform, kind, grid)
    assert (back.unit, back.frame) == ("uK", "galactic")
    for found, band in zip(back.bands(), data.bands(), strict=True):
        assert found.dtype == band.dtype
        assert np.array_equal(found, band)
    finest = fits.getdata(path, f"SCALE{transform.wavelets.j_max}")
    assert finest.shape[:3] == (kind.components, transform.wavelets.directions, L)
    check_header(path, "wavelets")


def use_filter(path):
    return read_filter(path).gains()


def use_wavelets(path):
    return list(read_wavelets(path).bands())


FILES = {
    "block": (filter_file, use_filter),
    "dense": (partial(filter_file, form="dense"), use_filter),
    "diagonal": (partial(filter_file, form="diagonal"), use_filter),
    "wavelets": (wavelet_file, use_wavelets),
}


def edited(change):
    def damage(path):
        with fits.open(path, mode="update") as hdus:
            change(hdus)

    return damage


def last_image(change):
    return edited(lambda hdus: setattr(hdus[-1], "data", change(hdus[-1].data)))


def drop_last_image(path):
    with fits.open(path) as hdus:
        start = hdus[-1].fileinfo()["hdrLoc"]
    path.write_bytes(path.read_bytes()[:start])


def card(key, value):
    return edited(lambda hdus: hdus[0].header.set(key, value))


DAMAGE = {
    "newer": (card("SFFORMAT", 2), "format version 2.*upgrade"),
    "no version": (edited(lambda hdus: hdus[0].header.remove("SFFORMAT")), "damaged"),
    "other kind": (card("SFKIND", "other"), "is not a"),
    "field": (card("FIELD", "vector"), "damaged"),
    "band limit": (card("BANDLIM", 5), "damaged"),
    "text for a number": (card("BANDLIM", "six"), "damaged"),
    "image lost": (drop_last_image, "damaged"),
    "row lost": (last_image(lambda data: data[1:].copy()), "damaged"),
    "integers": (last_image(lambda data: data.astype(np.int16)), "floating-point"),
    "NaN": (last_image(lambda data: data * np.nan), "NaN"),
    "cut": (lambda path: path.write_bytes(path.read_bytes()[:-2870]), "truncated"),
    "gzipped": (lambda path: path.write_bytes(gzip.compress(path.read_bytes())), "gunzip"),
    "text": (lambda path: path.write_text("1 2 3"), "not a FITS"),
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("name", FILES)
def test_damage_is_refused_by_name(path, name, damage):
    (make, use), (spoil, message) = FILES[name], DAMAGE[damage]
    make(path)
    spoil(path)
    with pytest.raises(InputError, match=f"mine.fits.*{message}"):
        use(path)


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("JMIN", 40),
        ("NDIR", 0),
        ("DILATION", 1.0),
        ("SAMPLING", "cc"),
        ("MAPGRID", "3"),
        ("MAPGRID", '{"type": "healpix", "nside": -1}'),
        ("MAPGRID", '{"type": "healpix", "nside": 1000000}'),
        ("MAPGRID", '{"type": "exact", "geometry": "XY", "ntheta": 6, "nphi": 11}'),
    ],
)
def test_impossible_wavelet_headers_are_refused(path, key, value):
    wavelet_file(path)
    card(key, value)(path)
    with pytest.raises(InputError, match=r"mine\.fits is damaged"):
        read_wavelets(path)


def test_a_file_that_vanishes_while_in_use_is_named(path):
    filter_file(path)
    gain = read_filter(path)
    path.unlink()
    with pytest.raises(InputError, match=r"mine\.fits was changed or removed"):
        gain.gains()


def test_a_misleading_suffix_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"end its name in \.fits"):
        filter_file(tmp_path / "filter.npz")
    assert not list(tmp_path.iterdir())
