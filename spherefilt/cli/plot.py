"""spherefilt plot"""

from pathlib import Path

from spherefilt.cli import console
from spherefilt.cli.commands import INPUT_SECTIONS, define, output_of, path_argument
from spherefilt.options.clashes import check_paths
from spherefilt.options.schema import Options

_SECTIONS = {"Figure": ("output", "title", "lmin", "spectrum_kind"), **INPUT_SECTIONS}
_COMMON = ("output", "title", "field", "bandlimit", "overwrite")


@define("plot", _SECTIONS, path_argument("source", "FILE"), common=_COMMON)
def command(options: Options, threads: int, source: Path) -> None:
    """Draw a map, a spectrum, wavelet scales or a filter.

    \b
    Example:
      spherefilt plot earth -o earth.png
    """
    from spherefilt.pipeline.drawing import file_figure
    from spherefilt.plots.saving import check_figure_path, save

    output = output_of(options, "figure.png")
    check_figure_path(output)
    check_paths(options, output)
    save(file_figure(source, options, threads), output, overwrite=options.overwrite)
    if not options.quiet:
        console.say(f"Wrote {output}")
