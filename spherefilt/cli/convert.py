"""spherefilt convert"""

from pathlib import Path

from spherefilt.cli import console
from spherefilt.cli.commands import INPUT_SECTIONS, define, output_of, path_argument
from spherefilt.options.clashes import check_paths
from spherefilt.options.records import history
from spherefilt.options.schema import Options


@define(
    "convert",
    {"Output": ("output", "to"), **INPUT_SECTIONS},
    path_argument("source", "IN"),
    common=("output", "to", "bandlimit", "field", "grid", "overwrite"),
)
def command(options: Options, threads: int, source: Path) -> None:
    """Change a file's grid, band limit or format.

    The output's suffix picks the container: .fits, .npy, .npz, .nc, .txt or .gfc.

    \b
    Example:
      spherefilt convert earth:128 --to healpix:64 -o earth.fits
    """
    from spherefilt.io import formats
    from spherefilt.pipeline.converting import convert
    from spherefilt.pipeline.inputs import load

    output = output_of(options, "converted.fits")
    check_paths(options, output)
    result = convert(load(source, options), options, threads)
    made = history("convert", str(source), options)
    formats.write(result, output, history=made, overwrite=options.overwrite)
    if not options.quiet:
        held = getattr(result.field, "grid", f"coefficients to L = {result.field.bandlimit}")
        console.say(f"Wrote {output}: {held}")
