"""The beam that the options give: a gain for each degree, or on a cutout an image of the PSF."""

import logging
from pathlib import Path

import numpy as np

from spherefilt.geometry import projections
from spherefilt.geometry.arrays import Array
from spherefilt.geometry.fields import Map
from spherefilt.geometry.flat import FlatGrid
from spherefilt.geometry.psf import Psf
from spherefilt.io import cutouts, formats
from spherefilt.io.dataset import Dataset, Reading
from spherefilt.io.fits import plate_carree
from spherefilt.io.fits.tables import number
from spherefilt.io.input_file import InputFile
from spherefilt.io.spectra.reading import read_beam
from spherefilt.methods import smooth
from spherefilt.options.schema import Options, Source
from spherefilt.pipeline import models
from spherefilt.pipeline.inputs import Target
from spherefilt.runtime.errors import InputError

log = logging.getLogger(__name__)

_TABLE = 4, 16  # a table of gains has at most T, E, B and TE, and on a patch more degrees than this
_PIXEL_KEYS = {"PIXSCALE": 1, "PIXELSCL": 1, "CDELT2": 3600, "CD2_2": 3600}  # arcseconds in a unit
_ROUND = 0.02  # the most that a mode's gain may differ from its degree's, in a PSF that is round
_SAME_PIXELS = 0.01  # how far the pixels of a PSF may differ from the data's


def beam_of(options: Options, target: Target) -> tuple[Array | None, Psf | None]:
    """The product of the beam and the pixel window (components, L), and any PSF behind it."""
    if (image := _image(options.beam, flat=isinstance(target.grid, FlatGrid))) is not None:
        return _from_image(image, options, target)
    factors = [
        _window(each, target) for each in (options.beam, options.pixel_window) if each is not None
    ]
    if options.beam_fwhm:
        kappa = smooth.kappa_of(options.beam_fwhm)
        factors.append(smooth.gaussian(kappa, target.kind, target.bandlimit, target.grid))
    return (np.prod(factors, axis=0) if factors else None), None


def is_image(source: Source) -> bool:
    """Whether a patch's beam is an image. A file that is no table either is refused as such."""
    image = _image(source, flat=True)
    if image is None and isinstance(source, Path):
        read_beam(source)
    return image is not None


def _image(source: Source, *, flat: bool) -> Dataset | None:
    """The source as an image, unless it may be a table of gains."""
    if isinstance(source, Path) and source.suffix != ".npy":
        data = _from_file(source)
        patch = cutouts.patch_of(data) if data else None
        return data if patch and not _is_table(patch.shape, flat) else None
    if isinstance(source, Dataset) or source is None:
        return source
    is_file = isinstance(source, Path)
    if is_file and not formats.is_bare_array(source):
        return None
    values, name = (np.load(source), str(source)) if is_file else (np.asarray(source), "The PSF")
    if values.ndim < 2 or _is_table(values.shape[-2:], flat):
        return None
    if values.dtype.kind not in "fiub":
        raise InputError(f"{name} does not hold real numbers; give the image of the PSF itself.")
    grid = FlatGrid.plain(*values.shape[-2:])
    return Dataset(Map(values.astype(float).reshape(-1, grid.size), grid), name)


def _from_file(path: Path) -> Dataset | None:
    try:
        return formats.read(path, Reading(flat=True))
    except InputError:
        if plate_carree.recognises(InputFile(path, Reading())):
            raise
        return None


def _is_table(shape: tuple[int, ...], flat: bool) -> bool:
    return min(shape) <= _TABLE[0] and (max(shape) > _TABLE[1] or not flat)


def _from_image(data: Dataset, options: Options, target: Target) -> tuple[Array, Psf]:
    grid, field = target.grid, data.field
    if not isinstance(grid, FlatGrid) or not isinstance(field, Map) or not cutouts.patch_of(data):
        raise InputError(
            f"{data.source} is an image, which serves as the PSF only of a flat image of a patch; "
            "give the beam's amplitude at each degree, or --beam-fwhm."
        )
    if len(field.values) > 1:
        raise InputError(
            f"{data.source} holds {len(field.values)} images; save the PSF of these data alone."
        )
    _check_stated_pixel(data, grid)
    if options.pixel_window is not None:
        raise InputError(f"{data.source} is a PSF on the pixels; leave out --pixel-window.")
    image = _on_axes_of(grid, field, data.source).astype(float)
    if not np.isfinite(image).all() or not image.sum() > 0.1 * image.max() > 0:
        raise InputError(
            f"{data.source} has missing values, or a sum that is not well above zero, so it is no "
            "PSF; fill them with zeros, or give the clean beam in place of a dirty one."
        )
    if abs(image.sum() - 1) > 1e-3:
        log.info(
            f"{data.source}: the PSF was divided by its sum, {image.sum():.4g}, to keep fluxes"
        )
    psf = Psf(image / image.sum(), _centre(image, data.source))
    gains, off = psf.by_degree(grid, target.bandlimit)
    method = options.method or ("wiener" if options.chosen(("signal_spectrum",)) else "adaptive")
    if off > _ROUND and method != "adaptive":
        raise InputError(
            f"{data.source} is not round, and the method {method} takes only a round beam; use the "
            "default method, with no signal model."
        )
    return np.tile(gains, (target.kind.components, 1)), psf


def _check_stated_pixel(psf: Dataset, grid: FlatGrid) -> None:
    """The programs that model a PSF often write the size of its pixels, but no coordinates."""
    header, own = getattr(psf.layout, "inherited", None), cutouts.patch_of(psf)
    if header is None or not grid.projection or not own or own.projection:
        return
    ours = 3600 * np.degrees(np.linalg.norm(projections.pixel_steps(grid)[:, 0]))
    for key, unit in _PIXEL_KEYS.items():
        # A step of exactly 1 is FITS's default, and says nothing.
        stated = abs(number(key, header) or 0) * unit
        if stated not in (0, 3600) and abs(stated / ours - 1) > _SAME_PIXELS:
            raise InputError(
                f"{psf.source} has pixels of {stated:.4g}″ by its {key}, and the data have pixels "
                f"of {ours:.4g}″; resample the PSF to the data's pixels, or correct {key}."
            )


def _on_axes_of(grid: FlatGrid, psf: Map, source: str) -> Array:
    """The image of the PSF, turned as the data are if both have coordinates."""
    image = psf.values.reshape(psf.grid.shape)
    assert isinstance(psf.grid, FlatGrid)
    if not (grid.projection and psf.grid.projection):
        return image
    ours, theirs = (projections.pixel_steps(each) for each in (grid, psf.grid))
    turn = np.linalg.solve(ours, theirs)  # a step down or across the PSF, in the data's pixels
    whole = np.rint(turn)
    if np.abs(turn - whole).max() > _SAME_PIXELS or not np.array_equal(whole @ whole.T, np.eye(2)):
        sizes = (f"{3600 * np.degrees(abs(np.linalg.det(x)) ** 0.5):.4g}″" for x in (theirs, ours))
        raise InputError(
            "{} has pixels of {} and the data have pixels of {}, or its axes are turned; resample "
            "the PSF to the data's pixels.".format(source, *sizes)
        )
    image = image if whole[0, 0] else image.T
    return np.flip(image, tuple(np.flatnonzero(whole.sum(axis=1) < 0).tolist()))


def _centre(image: Array, source: str) -> tuple[float, float]:
    """The middle pixel; of an even side, whichever of the middle two, or their edge, is nearest."""
    core = (image - image.max() / 2).clip(0)
    found = np.array([np.average(each, weights=core) for each in np.indices(image.shape)])
    middle = (np.array(image.shape) - 1) / 2
    centre = middle + (middle % 1 > 0) * np.rint(2 * (found - middle)).clip(-1, 1) / 2
    peak = np.unravel_index(image.argmax(), image.shape)
    # The core of a lopsided PSF is off its peak, and the peak of a ring is off its core.
    if min(np.abs(found - centre).max(), np.abs(peak - centre).max()) > 0.5:
        raise InputError(
            f"{source} peaks at pixel ({found[1] + 1:.1f}, {found[0] + 1:.1f}), away from its "
            "middle, so every source would be moved; centre the PSF in its image."
        )
    return centre[0], centre[1]


def _window(source: Source, target: Target) -> Array:
    is_file = isinstance(source, Path)
    rows = read_beam(source) if is_file else np.atleast_2d(np.asarray(source, float))
    name = str(source) if is_file else "The beam"
    if rows.ndim != 2 or not np.isfinite(rows).all():
        raise InputError(f"{name} must hold finite amplitudes from ℓ = 0.")
    if rows.shape[1] < (needed := models.real_bandlimit(target.grid, target.bandlimit)):
        raise InputError(
            f"{name} ends at ℓ = {rows.shape[1] - 1}, short of the band limit {needed}; "
            f"pass --lmax {rows.shape[1] - 1}, or give a longer one."
        )
    rows = rows[[min(spin // 2, len(rows) - 1) for spin in target.kind.spins], :needed]
    if not isinstance(target.grid, FlatGrid):
        return rows
    # The mean of Q or U over a patch is of degree 2 or more.
    rows = np.where(target.kind.support(needed), rows, rows[:, min(2, needed - 1), None])
    return target.grid.sampled(rows, target.bandlimit)
