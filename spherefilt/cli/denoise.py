"""spherefilt denoise"""

from pathlib import Path

from spherefilt.cli import console
from spherefilt.cli.commands import INPUT_SECTIONS, MODEL_SECTIONS, define, output_of, path_argument
from spherefilt.options import groups
from spherefilt.options.schema import Options
from spherefilt.options.validation import history

_SECTIONS = {
    "Output": ("output",),
    "Method": ("method", "filter", *groups.TUNING),
    **MODEL_SECTIONS,
    **INPUT_SECTIONS,
}


@define("denoise", _SECTIONS, path_argument("source", "MAP"))
def command(options: Options, threads: int, source: Path) -> None:
    """Remove the noise from a map.

    The output has the input's format, grid, ordering, units and header.

    \b
    Example:
      spherefilt denoise noisy.fits -o clean.fits
    """
    from spherefilt.io import formats
    from spherefilt.io.atomic import check_outputs
    from spherefilt.pipeline.denoising import Denoiser
    from spherefilt.pipeline.inputs import load

    output = output_of(options, "clean.fits")
    check_outputs([output], overwrite=options.overwrite)
    denoiser = Denoiser(options, threads)
    data = load(source, options)
    formats.check_writable(data, output)
    result = denoiser(data)
    made = history("denoise", str(source), options)
    formats.write(result.clean, output, history=made, overwrite=options.overwrite)
    if not options.quiet:
        console.show_facts(result.report.items())
