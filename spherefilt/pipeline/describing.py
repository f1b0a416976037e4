"""What a file holds, and how it will be read."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from spherefilt.geometry import conversion, projections
from spherefilt.geometry.fields import Map
from spherefilt.geometry.flat import FlatGrid
from spherefilt.io import cutouts, times
from spherefilt.io.dataset import Dataset
from spherefilt.io.formats import UnknownText
from spherefilt.io.native import container
from spherefilt.io.native.filter_file import read_filter
from spherefilt.io.native.gravity_file import read_gravity_filter
from spherefilt.io.native.wavelet_file import read_wavelets
from spherefilt.io.spectra.reading import (
    Spectrum,
    SpectrumKindUnknown,
    is_headed_as_beam,
    read_beam,
)
from spherefilt.methods.filters import DiagonalFilter
from spherefilt.options.schema import Options
from spherefilt.pipeline import inputs, models
from spherefilt.pipeline.reporting import rms
from spherefilt.runtime.errors import InputError

VERSION = 1


def map_or_spectrum(source: Path, options: Options) -> Dataset | Spectrum:
    if options.spectrum_kind:
        return models.spectrum_of(source, options)
    try:
        # A range of degrees is cut out on the whole sphere.
        return inputs.load(source, options, flat=not (options.asked_bandlimit or options.lmin))
    except InputError as not_a_map:
        try:
            return models.spectrum_of(source, options)
        except SpectrumKindUnknown as error:
            raise error from None
        except InputError as error:
            if isinstance(not_a_map, UnknownText):
                raise InputError(f"{source} holds no map, and as a spectrum: {error}") from None
            raise not_a_map from None


def describe(source: Path, options: Options) -> dict[str, Any]:
    if kind := container.kind_of(source):
        facts = {"filter": _filter, "gravity": _gravity_filter}.get(kind, _wavelets)(source)
    else:
        facts = _map_spectrum_or_beam(source, options)
    return {"version": VERSION, "file": str(source), **facts}


def _map_spectrum_or_beam(source: Path, options: Options) -> dict[str, Any]:
    try:
        content = map_or_spectrum(source, options)
    except InputError:
        if options.spectrum_kind or not is_headed_as_beam(source):
            raise
        return _beam(source)
    if isinstance(content, Dataset):
        return _dataset(content)
    is_beam = not options.spectrum_kind and is_headed_as_beam(source)
    return _beam(source) if is_beam else _spectrum(content)


def _beam(source: Path) -> dict[str, Any]:
    beam = read_beam(source)
    return {"content": "beam", "fields": ["T", "E"][: len(beam)], "bandlimit": beam.shape[1]}


def _dataset(data: Dataset) -> dict[str, Any]:
    field = data.field
    errors = "variance" if data.variance is not None else "hits" if data.hits is not None else None
    facts: dict[str, Any] = {
        "content": "map" if isinstance(field, Map) else "coefficients",
        "format": data.format,
        "grid": str(field.grid) if isinstance(field, Map) else None,
        "bandlimit": cutouts.real_bandlimit(data),
        "kind": field.kind.value,
        "fields": list(data.names),
        "precision": field.values.real.dtype.name,
        "unit": data.unit,
        "frame": data.frame,
        "errors": errors,
    }
    if not isinstance(field, Map):
        means = field.values[:, 0].real / math.sqrt(4 * math.pi)
        facts.update(mean=means.tolist(), rms=rms(conversion.energy(field)))
    elif (present := np.isfinite(field.values)).any(axis=1).all():
        weights, values = field.grid.areas * present, np.where(present, field.values, 0)
        seen = float(weights.sum() / (4 * np.pi * len(values)))
        facts.update(
            seen_share=min(float(f"{seen * field.grid.share:.12g}"), 1.0),
            minimum=np.min(values, axis=1, where=present, initial=np.inf).tolist(),
            maximum=np.max(values, axis=1, where=present, initial=-np.inf).tolist(),
            mean=np.average(values, axis=1, weights=weights).tolist(),
            rms=rms(conversion.energy(Map(values, field.grid)) / seen),
        )
    else:
        facts.update(seen_share=0.0)
    if (patch := cutouts.patch_of(data)) and patch.projection:
        facts.update(_patch(patch))
    return {**facts, "notes": list(data.notes)}


def _patch(patch: FlatGrid) -> dict[str, Any]:
    assert patch.projection
    theta, phi = np.degrees(patch.projection.angles(np.array([0.5]), np.array([0.5])))[:, 0]
    sphere = projections.sphere_of(patch)
    return {
        "part_of": str(sphere) if sphere else None,
        "centre": np.round([phi, 90 - theta], 9).tolist() if np.isfinite(theta) else None,
        "pixel_arcmin": (60 * np.degrees([patch.height, patch.width]) / patch.shape).tolist(),
    }


def _spectrum(spectrum: Spectrum) -> dict[str, Any]:
    return {
        "content": "spectrum",
        "fields": list(spectrum.columns),
        "first_degree": spectrum.first_degree,
        "bandlimit": len(next(iter(spectrum.columns.values()))),
        "unit": spectrum.unit,
        "notes": list(spectrum.notes),
    }


def _filter(source: Path) -> dict[str, Any]:
    gain, form = read_filter(source), "block"
    if isinstance(gain, DiagonalFilter):
        form = "isotropic" if gain.isotropic else "diagonal"
    return {
        "content": "filter",
        "form": form,
        "bandlimit": gain.bandlimit,
        "kind": gain.kind.value,
        "error_rms": rms(gain.expected_error()),
    }


def _gravity_filter(source: Path) -> dict[str, Any]:
    kept = read_gravity_filter(source)
    return {
        "content": "gravity filter",
        "bandlimit": kept.bandlimit,
        "months": len(kept.spans),
        "period": [times.from_mjd(day)[:10] for day in (kept.spans.min(), kept.spans.max())],
        **{name: getattr(kept.gravity, name) for name in ("product", "centre", "release")},
        "steps": [times.from_year(each.year)[:10] for each in kept.learnt.steps()],
        "error_rms": rms(kept.expected_error()),
        "unit": "cm of water",
    }


def _wavelets(source: Path) -> dict[str, Any]:
    data = read_wavelets(source)
    wavelets = data.transform.wavelets
    return {
        "content": "wavelets",
        "grid": str(data.grid) if data.grid else None,
        "bandlimit": wavelets.bandlimit,
        "kind": data.kind.value,
        "dilation": wavelets.dilation,
        "j_min": wavelets.j_min,
        "j_max": wavelets.j_max,
        "directions": wavelets.directions,
        "sampling": data.transform.sampling,
        "unit": data.unit,
    }
