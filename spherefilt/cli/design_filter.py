"""spherefilt design-filter"""

from pathlib import Path

from spherefilt.cli import console
from spherefilt.cli.commands import INPUT_SECTIONS, MODEL_SECTIONS, define, output_of, path_argument
from spherefilt.options import groups
from spherefilt.options.clashes import check_paths, refuse_clashes
from spherefilt.options.records import history
from spherefilt.options.schema import Options
from spherefilt.options.validation import check_design

_SECTIONS = {
    "Filter": ("output", "method", "isotropic", "like"),
    "Gravity fields": ("joint", "list"),
    **MODEL_SECTIONS,
    "Beam, which the filter removes": groups.BEAM_MODELS,
    **INPUT_SECTIONS,
}
_COMMON = (
    "output",
    "noise_power",
    "noise_spectrum",
    "signal_spectrum",
    "signal_template",
    "method",
    "bandlimit",
    "overwrite",
)


@define(
    "design-filter",
    _SECTIONS,
    path_argument("sources", "[MONTH…]", nargs=-1),
    method="optimal (the default) or optimal-block.",
    joint="Learn the filter from the monthly gravity fields that are named.",
    common=_COMMON,
)
def command(options: Options, threads: int, sources: tuple[Path, ...]) -> None:
    """Build a reusable filter from a signal and a noise model, or from gravity fields.

    Use the result with denoise --filter or transform --filter.

    \b
    Example:
      spherefilt design-filter --signal-template earth:64 --noise-power 3e4 \\
        -o filter.fits
      spherefilt design-filter GSM-2_*.gz --joint -o filter.fits
    """
    from spherefilt.io.native.filter_file import write_filter
    from spherefilt.pipeline.filtering import design
    from spherefilt.pipeline.reporting import decibels, rms

    output = output_of(options, "filter.fits")
    check_paths(options, output)
    check_design(options, has_sources=bool(sources))
    if options.joint:
        return _from_months(sources, output, options, threads)
    gain, signal, noise = design(options, threads)
    made = history("design-filter", "", options)
    write_filter(gain, output, history=made, overwrite=options.overwrite)

    def described(error: float) -> str:
        return f"rms {rms(error):.4g}, SNR {decibels(signal.energy(), error):.2f} dB"

    if not options.quiet:
        console.show_facts(
            [
                ("Filter", f"{options.method or 'optimal'}, L = {gain.bandlimit}"),
                ("Expected error before", described(noise.energy())),
                ("Expected error after", described(gain.expected_error())),
                ("Output", output),
            ]
        )


def _from_months(patterns: tuple[Path, ...], output: Path, options: Options, threads: int) -> None:
    from spherefilt.io.native import container
    from spherefilt.io.native.gravity_file import write_gravity_filter
    from spherefilt.pipeline.batch import named_sources
    from spherefilt.pipeline.reporting import rms
    from spherefilt.pipeline.stacks.gravity.denoising import designed
    from spherefilt.pipeline.stacks.stack import Stack

    sources, listed = named_sources(patterns, options)
    refuse_clashes(options, [output], listed)
    container.check_name(output)
    kept = designed(stack := Stack.load(sources, options), options, threads)
    made = history("design-filter", stack.name, options)
    write_gravity_filter(kept, output, history=made, overwrite=options.overwrite)
    if not options.quiet:
        console.show_facts(
            [
                ("Filter", f"joint-gravity, L = {kept.bandlimit}, from {len(sources):,} months"),
                ("Steps", str(len(kept.learnt.steps()))),
                ("Expected error after", f"rms {rms(kept.expected_error()):.4g} cm of water"),
                ("Output", output),
            ]
        )
