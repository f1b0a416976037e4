"""Denoising from a file to files: the map, and the by-products that the options name."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from spherefilt.geometry import alm
from spherefilt.geometry.arrays import Array
from spherefilt.geometry.fields import Field, Harmonics
from spherefilt.io import cutouts, formats
from spherefilt.io.coefficients import cut
from spherefilt.io.dataset import Dataset
from spherefilt.io.text import results
from spherefilt.io.text.path_lists import read_paths
from spherefilt.options import groups
from spherefilt.options.clashes import check_paths, refuse_clashes
from spherefilt.options.records import history
from spherefilt.options.schema import Options
from spherefilt.pipeline import draws, splits
from spherefilt.pipeline.conditions import Conditions
from spherefilt.pipeline.denoising import Denoised, Denoiser
from spherefilt.pipeline.patches import load_to_denoise
from spherefilt.plots.saving import check_figure_path, save
from spherefilt.runtime import progress
from spherefilt.runtime.atomic import together
from spherefilt.runtime.errors import InputError, SpherefiltError


def check(options: Options) -> None:
    """Refuse outputs that could not be written, or that would destroy an input."""
    if isinstance(options.uncertainty, bool):
        raise InputError("--uncertainty needs the name of a file.")
    check_paths(options, *_outputs(options))
    if options.plot:
        check_figure_path(options.plot)


def _outputs(options: Options) -> list[Path | None]:
    assert options.output is not None
    files = [getattr(options, name) or None for name in groups.OUTPUTS if name != "draws"]
    return [*files, *draws.paths(options.output, options)]


def with_listed(sources: Sequence[Path], options: Options) -> list[Path]:
    """The map, or the splits that `sources` and --list name."""
    if not (options.list and options.splits):
        return list(sources)
    listed = read_paths(options.list)
    refuse_clashes(options, _outputs(options), listed)
    return [*sources, *listed]


def denoise_file(denoiser: Denoiser, sources: Sequence[Path], options: Options) -> dict[str, Any]:
    """Write what the options name for one map or its splits, and give the report."""
    count = draws.count(options) if options.draws else 0
    return Result.of(denoiser, sources, options).write(range(count))


class Result(NamedTuple):
    denoised: Denoised
    options: Options
    history: str
    figure: Callable[[], Any]

    @classmethod
    def of(cls, denoiser: Denoiser, sources: Sequence[Path], options: Options) -> "Result":
        is_split = options.splits
        maps = splits.load(sources, options) if is_split else [load_to_denoise(sources[0], options)]
        for path in filter(None, (options.output, options.residual, options.uncertainty)):
            formats.check_writable(maps[0], path)
        result, title = denoiser(*maps), ", ".join(Path(each.source).name for each in maps)
        draw = partial(figure, result, title, options.keep_below, denoiser.threads)
        return cls(result, options, history("denoise", list(map(str, sources)), options), draw)

    def write(self, drawn: Sequence[int]) -> dict[str, Any]:
        """All the outputs, with the draws of these numbers. Gives the report."""
        result, options = self.denoised, self.options
        assert options.output is not None
        with published(options, result.report, self.figure):
            if options.residual:
                residual = formats.derived(result.noisy, result.residual())
                self._write(residual, options.residual, whole=True)
            if result.uncertainty is not None:
                spread = formats.derived(result.clean, result.uncertainty, signed=False)
                self._write(spread, options.uncertainty)
            for step in progress.steps("Drawing", len(drawn)) if drawn else ():
                self.write_draw(drawn[step])
            self._write(result.clean, options.output)
        return result.report

    def write_draw(self, number: int) -> None:
        result, options = self.denoised, self.options
        assert result.sampler is not None and options.output is not None
        drawn = formats.derived(result.clean, result.sampler.draw(options.seed, number))
        self._write(drawn, draws.path(options.output, options, number), f" (draw {number})")

    def _write(self, data: Dataset, path: Path, label: str = "", *, whole: bool = False) -> None:
        data = data if whole else cut(data, self.options.asked_bandlimit)
        formats.write(data, path, history=self.history + label, overwrite=self.options.overwrite)


@contextmanager
def published(options: Options, report: dict[str, Any], draw: Callable[[], Any]) -> Iterator[None]:
    """The maps that the block writes appear together with the figure and, last, the report.

    A figure that cannot be drawn does not cost the maps. One that the disk refuses does.
    """
    undrawn = None
    with together():
        yield
        try:
            if options.plot:
                save(draw(), options.plot, overwrite=options.overwrite)
        except Exception as error:
            if isinstance(error.__cause__, OSError):
                raise
            undrawn = error
        if options.report:
            results.write_json(report, options.report, overwrite=options.overwrite)
    if undrawn:
        raise SpherefiltError(
            f"{options.output} is written, but its figure {options.plot} is not: {undrawn}"
        ) from undrawn


def _spectrum(field: Field, bandlimit: int, threads: int) -> Array:
    """The power over the seen sky."""
    obs = Conditions(None).observed(field, bandlimit, threads, "The map")
    return obs.power / obs.seen_share


def figure(result: Denoised, name: str, kept: int, threads: int, *, one_scale: bool = True) -> Any:
    from spherefilt.plots.denoising import denoising_figure

    data, bandlimit = result.noisy, result.report["bandlimit"]
    if patch := cutouts.patch_of(data):
        bandlimit = patch.degrees_below(bandlimit)
    fields = {"Input": data.field, "Denoised": result.clean.field, "Residual": result.residual()}
    spectra = {name: _spectrum(field, bandlimit, threads) for name, field in fields.items()}
    if result.sampler:
        error = result.sampler.error_spectrum[:, :bandlimit]
        spectra["Draws"] = spectra["Denoised"][:, : error.shape[1]] + error
    if result.noise is not None:
        spectra["Noise model"] = result.noise.spectrum()
    title = f"{name}, {result.report['method']}"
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
        one_scale=one_scale,
        scales=result.report["scales"],
        threads=threads,
    )
