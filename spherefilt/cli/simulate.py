"""spherefilt simulate"""

from dataclasses import replace
from pathlib import Path

from spherefilt.cli import console
from spherefilt.cli.commands import INPUT_SECTIONS, define, output_of, path_argument
from spherefilt.options import groups
from spherefilt.options.clashes import check_paths
from spherefilt.options.records import history
from spherefilt.options.schema import Options
from spherefilt.options.validation import refuse

_SECTIONS = {
    "Simulation": ("output", "snr", "seed"),
    "Noise model": (*groups.NOISE, *groups.COUNTS, "spectrum_kind"),
    "Conditions": ("mask", *groups.BEAM_MODELS),
    **INPUT_SECTIONS,
}
_COMMON = ("output", "snr", "noise_rms", "seed", "mask", "beam_fwhm", "bandlimit", "overwrite")


@define("simulate", _SECTIONS, path_argument("source", "CLEAN"), common=_COMMON)
def command(options: Options, threads: int, source: Path) -> None:
    """Add Gaussian noise to a clean map, or draw counts from it.

    The noise is white unless a model is given. With both, --snr scales the model. With
    --noise poisson the map, times any exposure, is the expected count, and --snr scales the map.

    \b
    Example:
      spherefilt simulate earth:128 --snr 5 --seed 1 -o noisy.fits
    """
    from spherefilt.geometry.conversion import energy, seen_share
    from spherefilt.geometry.fields import Field
    from spherefilt.io import formats
    from spherefilt.pipeline.inputs import load
    from spherefilt.pipeline.reporting import decibels, rms
    from spherefilt.studies import counting
    from spherefilt.studies.simulation import simulate, simulate_counts

    output = output_of(options, "noisy.fits")
    check_paths(options, output)
    counted = counting.is_asked(options)
    data, scaling = load(source, options), []
    clean: Field
    noisy: Field
    if counted:
        refuse(options, ["spectrum_kind"], "on counts")
        clean, noisy, factor = simulate_counts(data, options, threads)
        scaling = [("Scaled by", f"{factor:.6g}")] if options.snr else []
        # The clean file's packing would turn whole numbers into fractions.
        rescaled = options.snr or options.exposure is not None
        data = formats.derived(data, noisy, "counts" if rescaled else None)
    else:
        clean, noisy = simulate(data, options, threads)
    made = history("simulate", str(source), options)
    formats.write(
        replace(data, field=noisy, variance=None, qu_covariance=None, hits=None),
        output,
        history=made,
        overwrite=options.overwrite,
    )
    if counted and options.exposure is None:
        counting.note_if_unrecognised(noisy, output)
    if not options.quiet:
        noise = energy(replace(noisy, values=noisy.values - clean.values))
        level = f"rms {rms(noise / seen_share(clean)):.4g} {data.unit}".strip()
        snr = f"{decibels(energy(clean), noise):.2f} dB"
        console.show_facts([*scaling, ("Noise", level), ("SNR", snr), ("Output", output)])
