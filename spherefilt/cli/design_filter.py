"""spherefilt design-filter"""

from spherefilt.cli import console
from spherefilt.cli.commands import INPUT_SECTIONS, MODEL_SECTIONS, define, output_of
from spherefilt.options import groups
from spherefilt.options.clashes import check_paths
from spherefilt.options.records import history
from spherefilt.options.schema import Options

_SECTIONS = {
    "Filter": ("output", "method", "isotropic", "like"),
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
    "design-filter", _SECTIONS, method="optimal (the default) or optimal-block.", common=_COMMON
)
def command(options: Options, threads: int) -> None:
    """Build a reusable filter from a signal and a noise model.

    Use the result with denoise --filter or transform --filter.

    \b
    Example:
      spherefilt design-filter --signal-template earth:64 --noise-power 3e4 \\
        -o filter.fits
    """
    from spherefilt.io.native.filter_file import write_filter
    from spherefilt.pipeline.filtering import design
    from spherefilt.pipeline.reporting import decibels, rms

    output = output_of(options, "filter.fits")
    check_paths(options, output)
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
