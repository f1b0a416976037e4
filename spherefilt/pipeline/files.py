"""Denoising from a file to files: the map, and the by-products that the options name."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from spherefilt.geometry import alm
from spherefilt.geometry.arrays import Array
from spherefilt.geometry.fields import Field, Harmonics
from spherefilt.io import formats
from spherefilt.io.text import results
from spherefilt.options import groups
from spherefilt.options.records import history
from spherefilt.options.schema import Options
from spherefilt.pipeline.denoising import Denoised, Denoiser
from spherefilt.pipeline.inputs import load
from spherefilt.pipeline.observation import Observation
from spherefilt.plots.saving import check_figure_path, save
from spherefilt.runtime.atomic import check_outputs
from spherefilt.runtime.errors import InputError
from spherefilt.runtime.option import flag_of
from spherefilt.runtime.paths import without_columns


def _side_files(options: Options) -> list[Path]:
    """The files of models, masks and filters."""
    given = options.only(groups.DENOISE).values()
    values = [value for name, value in given.items() if name not in groups.BY_PRODUCTS]
    flat = [each for value in values for each in (value if isinstance(value, tuple) else [value])]
    return [without_columns(each)[0] for each in flat if isinstance(each, Path)]


def check(source: Path, options: Options) -> None:
    """Refuse outputs that could not be written, or that would destroy an input.

    Only the denoised map may take the place of the noisy one.
    """
    if isinstance(options.uncertainty, bool):
        raise InputError("--uncertainty needs the name of a file.")
    outputs = {n: path for n in ("output", *groups.BY_PRODUCTS) if (path := getattr(options, n))}
    side_files = _side_files(options)
    for name, path in outputs.items():
        read = side_files if name == "output" else [*side_files, source]
        if path.exists() and any(each.exists() and each.samefile(path) for each in read):
            raise InputError(
                f"{path} is an input, and {flag_of(name)} would replace it; give another name."
            )
    check_outputs(outputs.values(), overwrite=options.overwrite)
    if options.plot:
        check_figure_path(options.plot)


def denoise_file(denoiser: Denoiser, source: Path, options: Options) -> dict[str, Any]:
    """Write what the options name, and give the report. The map is written last."""
    assert options.output is not None
    data = load(source, options)
    for path in filter(None, (options.output, options.residual, options.uncertainty)):
        formats.check_writable(data, path)
    result, overwrite = denoiser(data), options.overwrite
    made = history("denoise", str(source), options)
    if options.residual:
        residual = formats.derived(data, result.residual())
        formats.write(residual, options.residual, history=made, overwrite=overwrite)
    if result.uncertainty is not None:
        spread = formats.derived(data, result.uncertainty, signed=False)
        formats.write(spread, options.uncertainty, history=made, overwrite=overwrite)
    if options.plot:
        save(
            _figure(result, options.keep_below, denoiser.threads), options.plot, overwrite=overwrite
        )
    if options.report:
        results.write_json(result.report, options.report, overwrite=overwrite)
    formats.write(result.clean, options.output, history=made, overwrite=overwrite)
    return result.report


def _spectrum(field: Field, bandlimit: int, threads: int) -> Array:
    """The power over the seen sky."""
    problem = Observation(None).problem(field, bandlimit, threads, "The map")
    return alm.spectrum(problem.alm) / problem.seen_share


def _figure(result: Denoised, kept: int, threads: int) -> Any:
    from spherefilt.plots.denoising import denoising_figure

    data, bandlimit = result.noisy, result.report["bandlimit"]
    fields = {"Input": data.field, "Denoised": result.clean.field, "Residual": result.residual()}
    spectra = {name: _spectrum(field, bandlimit, threads) for name, field in fields.items()}
    if result.noise is not None:
        spectra["Noise model"] = result.noise.spectrum()
    title = f"{Path(data.source).name}, {result.report['method']}"
    noisy, clean, residual = fields.values()
    if kept and isinstance(noisy, Harmonics):  # they would hide all the rest
        above = np.arange(noisy.bandlimit) >= kept
        noisy, clean = (replace(f, values=alm.scaled(f.values, above)) for f in (noisy, clean))
        title += f", ℓ ≥ {kept}"
    return denoising_figure(
        noisy,
        clean,
        residual,
        spectra,
        title=title,
        unit=data.unit,
        frame=data.frame,
        threads=threads,
    )
