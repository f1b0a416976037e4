"""spherefilt denoise"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from spherefilt.cli import console
from spherefilt.cli.commands import INPUT_SECTIONS, MODEL_SECTIONS, define, output_of, path_argument
from spherefilt.options import groups
from spherefilt.options.schema import Options

_SECTIONS = {
    "Output": ("output", *groups.BY_PRODUCTS, "uncertainty_draws", "inpaint"),
    "Method": ("method", "filter", "keep_below", *groups.TUNING),
    **MODEL_SECTIONS,
    "Observation": groups.OBSERVATION,
    **INPUT_SECTIONS,
}
_ORIGINS = {
    "file": "from the errors in the file",
    "estimated": "estimated from the map",
    "no floor": "assumed, since no noise floor is visible",
}


@define("denoise", _SECTIONS, path_argument("source", "MAP"))
def command(options: Options, threads: int, source: Path) -> None:
    """Remove the noise from a map.

    With no other option, the noise and the signal are both estimated from the map. The output has
    the input's format, grid, ordering, units and header.

    \b
    Example:
      spherefilt denoise noisy.fits -o clean.fits
    """
    from spherefilt.pipeline import files
    from spherefilt.pipeline.denoising import Denoiser

    output = output_of(options, "clean.fits")
    files.check(options)
    report = files.denoise_file(Denoiser(options, threads), source, options)
    if not options.quiet:
        console.show_facts([*_facts(report), ("Output", output)])


def _facts(report: dict[str, Any]) -> Iterator[tuple[str, str]]:
    def amount(*values: float) -> str:
        return f"rms {', '.join(f'{value:.4g}' for value in values)} {report['unit']}".strip()

    yield "Input", f"{report['input']}: {report['grid']}, L = {report['bandlimit']}"
    settings = (f"{name} {value}" for name, value in report["parameters"].items() if value)
    yield "Method", ", ".join([report["method"], *settings])
    if report["seen_share"] < 1:
        yield "Seen", f"{report['seen_share']:.1%} of the sphere"
    if report["deconvolved"]:
        yield "Beam", "removed from the output"
    if report["iterations"]:
        yield "Iterations", str(report["iterations"])
    if noise := report["noise"]:
        origin = _ORIGINS.get(noise["source"], f"from {noise['source']}")
        power = ", ".join(f"{value:.4g}" for value in noise["power"])
        yield "Noise", f"{amount(*noise['rms'])} (power {power}), {origin}"
    for when in ("before", "after"):
        if (error := report[f"error_rms_{when}"]) is not None:
            snr = report[f"snr_{when}_db"]
            yield f"Estimated error {when}", amount(error) + (f", SNR {snr:.1f} dB" if snr else "")
    outside, kept = report["out_of_band_rms"], report["out_of_band_kept_rms"]
    if outside > 1e-5 * report["input_rms"]:
        fate = f"{amount(kept)} kept as signal" if kept > 0.01 * outside else "removed"
        yield "Outside the band limit", f"{amount(outside)}; {fate}"
