"""spherefilt transform"""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from spherefilt.cli import console
from spherefilt.cli.commands import INPUT_SECTIONS, define, output_of, path_argument
from spherefilt.options import groups
from spherefilt.options.clashes import check_paths
from spherefilt.options.records import history
from spherefilt.options.schema import Options
from spherefilt.options.validation import refuse
from spherefilt.runtime.errors import InputError

_SECTIONS = {
    "Output": ("output", "inverse", "filter"),
    "Wavelets": groups.WAVELETS,
    **INPUT_SECTIONS,
}
_COLUMNS = {"scale": "Scale", "degrees": "Degrees", "grid": "Grid", "rms": "rms"}
_COMMON = (
    "output",
    "inverse",
    "filter",
    "dilation",
    "j_min",
    "directions",
    "bandlimit",
    "overwrite",
)


@define("transform", _SECTIONS, path_argument("source", "MAP"), common=_COMMON)
def command(options: Options, threads: int, source: Path) -> None:
    """Compute wavelet coefficients, filter them, or take them back.

    \b
    Example:
      spherefilt transform earth:128 --directions 3 -o wavelets.fits
      spherefilt transform wavelets.fits --inverse -o back.fits
    """
    from spherefilt.io import formats
    from spherefilt.io.native import container, wavelet_file
    from spherefilt.pipeline import decomposing, filtering, inputs

    output = output_of(options, "wavelets.fits")
    check_paths(options, output)
    gain = filtering.load_filter(options.filter)
    if options.inverse or container.kind_of(source) == "wavelets":
        if not options.inverse and not gain:
            raise InputError(f"{source} holds wavelet coefficients; add --inverse or --filter.")
        refuse(options, {*groups.TRANSFORM} - {"filter"}, "on existing wavelet coefficients")
        data = wavelet_file.read_wavelets(source)
    else:
        container.check_name(output)
        data = decomposing.decompose(inputs.load(source, options), options, threads)
    if gain:
        data = decomposing.filtered(data, gain, str(source), threads)
    made, rows = history("transform", str(source), options), list[dict[str, Any]]()
    data = _tabulated(data, rows)
    if options.inverse:
        restored = decomposing.recompose(data, threads)
        formats.write(restored, output, history=made, overwrite=options.overwrite)
    else:
        wavelet_file.write_wavelets(data, output, history=made, overwrite=options.overwrite)
    if not options.quiet:
        console.show_table(_COLUMNS, rows)
        console.say(f"Wrote {output}")


def _tabulated(data: Any, rows: list[dict[str, Any]]) -> Any:
    """The same coefficients, which add a row to `rows` for each scale as it passes."""
    from spherefilt.geometry.conversion import energy
    from spherefilt.geometry.fields import Map
    from spherefilt.pipeline.reporting import rms

    def noted(scale: Any, band: Any) -> Any:
        grid, degrees = data.transform.grid(scale), scale.tile.nonzero()[0]
        total = energy(Map(band.reshape(-1, grid.size), grid)) / scale.directions
        rows.append(
            {
                "scale": "scaling" if scale.j is None else str(scale.j),
                "degrees": f"{degrees[0]}–{degrees[-1]}" if len(degrees) else "none",
                "grid": f"{scale.directions} × {grid}",
                "rms": f"{rms(total):.4g}",
            }
        )
        return band

    def bands() -> Iterator[Any]:
        return map(noted, data.transform.scales, data.bands())

    return replace(data, bands=bands)
