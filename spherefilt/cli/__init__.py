"""The command line (private). Commands import what is slow only once they run."""

import gc
from typing import Any

import click

from spherefilt.cli import (
    compare,
    convert,
    denoise,
    design_filter,
    info,
    plot,
    simulate,
    sweep,
    transform,
)
from spherefilt.runtime.version import __version__

_COMMANDS = (denoise, transform, design_filter, compare, sweep, simulate, convert, info, plot)


class _Group(click.Group):
    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        """Run as a program, whose objects need no search for cycles as it ends."""
        try:
            return super().__call__(*args, **kwargs)
        finally:
            gc.freeze()

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)


@click.group(
    cls=_Group,
    commands=[module.command for module in _COMMANDS],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="spherefilt", message="%(prog)s %(version)s")
def main() -> None:
    """Remove noise from maps on the sphere.

    \b
    Example:
      spherefilt denoise noisy.fits -o clean.fits

    The name earth, or earth:L, stands for the Earth's topography wherever a map is read.
    """
