"""spherefilt denoise"""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from spherefilt.cli import console
from spherefilt.cli.commands import define, output_of, path_argument
from spherefilt.options import groups
from spherefilt.options.schema import Options
from spherefilt.options.validation import (
    check_joint,
    check_one_beam,
    check_splits,
    has_gravity_filter,
)
from spherefilt.runtime.errors import InputError
from spherefilt.runtime.importing import uncollected
from spherefilt.runtime.paths import is_pattern
from spherefilt.runtime.tasks.workers import Workers, allocated

_COMMON = (  # what -h shows
    "output",
    "noise_rms",
    "noise_variance",
    "mask",
    "beam_fwhm",
    "method",
    "plot",
    "draws",
    "overwrite",
)
_COLUMNS = {
    "input": "Input",
    "method": "Method",
    "noise": "Noise rms",
    "error": "Error rms after",
    "unit": "Unit",
    "snr_before_db": "SNR before (dB)",
    "snr_after_db": "SNR after (dB)",
}
_ORIGINS = {
    "file": "from the errors in the file",
    "counts": "Poisson's, from the counts",
    "weighted": "the stated noise over the mask's weights",
    "corrected": "the stated noise, corrected to fit the data",
    "lowered": "less than was stated, as the data have no room for that",
    "estimated": "estimated from the map",
    "no floor": "but only a token where the map proves none",
}


@define(
    "denoise", groups.DENOISE_SECTIONS, path_argument("sources", "MAP…", nargs=-1), common=_COMMON
)
def command(options: Options, threads: int, sources: tuple[Path, ...]) -> None:
    """Remove the noise from maps. With no other option, the noise and the signal are both
    estimated from the map.

    The output has the input's format, grid, ordering, units and header.

    With several maps or a pattern, --output, --residual, --uncertainty and --plot name folders.
    With --splits, the maps are of one sky, and each of those names one file. With --joint, the
    maps, or the layers of one file, are denoised together, and --plot names one file.

    \b
    Example:
      spherefilt denoise noisy.fits -o clean.fits
      spherefilt denoise 'noisy/*.fits' -o clean/ --jobs 4
      spherefilt denoise half1.fits half2.fits --splits -o clean.fits
      spherefilt denoise GSM-2_*.gz --joint -o water.nc
    """
    if not sources and not options.list:
        raise InputError("Name a map, as in 'spherefilt denoise noisy.fits -o clean.fits'.")
    check_one_beam(options)
    output = output_of(options, "clean.fits")
    several = len(sources) != 1 or is_pattern(sources[0]) or bool(options.list)
    folder, has_tasks = options.folder or output.is_dir(), bool(options.chosen(groups.TASKS))
    if options.splits and folder and not options.joint:  # a stack refuses --splits itself
        raise InputError(f"--splits makes one map, and {output} is a folder; name a file.")
    # One map's draws are tasks of their own, if -o names a file.
    is_one = not (several or folder or (has_tasks and not (options.draws and output.suffix)))
    is_stack = options.joint or has_gravity_filter(options)
    if is_stack or options.splits:  # before any worker starts
        (check_joint if is_stack else check_splits)(options)
    with allocated(threads, jobs=options.jobs, mpi=options.mpi) as workers:
        if workers is None:
            return
        if is_stack:
            _stack(sources, options, workers, into_folder=several or folder)
        elif is_one or options.splits:
            _one(sources, options, workers)
        else:
            _many(sources, options, workers)


def _one(sources: tuple[Path, ...], options: Options, workers: Workers) -> None:
    with uncollected():
        from spherefilt.pipeline import files
        from spherefilt.pipeline.denoising import Denoiser

    if options.draws and options.chosen(groups.TASKS):
        from spherefilt.pipeline import draw_tasks

        report = draw_tasks.denoise(sources, options, workers)
    else:
        files.check(options)
        denoiser = Denoiser(options, workers.threads)
        report = files.denoise_file(denoiser, files.with_listed(sources, options), options)
    _summarise(report and _facts(report), options)


def _stack(
    sources: tuple[Path, ...], options: Options, workers: Workers, *, into_folder: bool
) -> None:
    from spherefilt.pipeline.stacks.files import denoise_files

    report = denoise_files(sources, options, workers, into_folder=into_folder)
    _summarise(report and _stack_facts(report), options)


def _summarise(facts: Iterable[Any] | None, options: Options) -> None:
    if options.quiet:
        return
    if facts is None:
        console.say("This shard is done; after the others, --resume without --shard ends the run")
    else:
        console.show_facts([*facts, ("Output", options.output)])


def _many(patterns: tuple[Path, ...], options: Options, workers: Workers) -> None:
    from spherefilt.pipeline import batch

    outcomes = batch.denoise_all(patterns, options, workers)
    if not options.quiet:
        done = [each for each in outcomes if not each.error]
        if done:
            console.show_table(_COLUMNS, [_row(each.result) for each in done])
        earlier = sum(each.resumed for each in done)
        note = f", {earlier:,} of them from an earlier run" if earlier else ""
        console.say(f"{len(done):,} of {len(outcomes):,} maps are in {options.output}{note}")
    if failure := batch.failure_of(outcomes):
        raise failure


def _row(report: dict[str, Any]) -> dict[str, Any]:
    noise, error = report["noise"], report["error_rms_after"]
    level = noise and ", ".join(f"{value:.4g}" for value in noise["rms"])
    return {**report, "noise": level, "error": error and f"{error:.4g}"}


def _stack_facts(report: dict[str, Any]) -> Iterator[tuple[str, str]]:
    layers = report["layers"]
    yield "Input", f"{report['input']}: {report['grid']}, L = {report['bandlimit']}"
    days = sorted({layer["time"].partition("T")[0] for layer in layers if layer["time"]})
    yield "Layers", f"{len(layers):,}" + (f", from {days[0]} to {days[-1]}" if days[1:] else "")
    yield "Method", report["method"]
    if report["spikes_removed"] is not None:
        yield "Spikes removed", f"{report['spikes_removed']:,}"
    if report["deconvolved"]:
        widths = sorted(filter(None, (layer["resolution_arcmin"] for layer in layers)))
        span = " to ".join(dict.fromkeys(f"{each:.3g}′" for each in widths[:1] + widths[-1:]))
        left = f"; noise limits the resolution to about {span} (FWHM)"
        yield "Beams", "removed from the outputs" + (left if widths else "")
    if report["unit"] is None:
        yield from (_layer_fact(layer) for layer in layers if layer["input_rms"] is not None)
        return
    if in_water := "water_cm" in report:
        yield from _gravity_facts(report)
    unit = " cm of water" if in_water else f" {report['unit']}".rstrip()
    whole, *parts = (each.get("water_cm") or each for each in (report, *layers))
    for name, key in [("Noise", "error_rms_before"), ("Estimated error after", "error_rms_after")]:
        known = [each[key] for each in parts if each.get(key) is not None]
        words = [] if whole[key] is None else [f"rms {whole[key]:.4g}{unit}"]
        if known and (whole[key] is None or max(known) > 1.001 * min(known)):
            which = "the layers" if len(known) == len(parts) else f"{len(known):,} of the layers"
            words.append(f"{min(known):.4g} to {max(known):.4g}{'' if words else unit} in {which}")
        if whole[key] is None:
            reason = report["no_error_reason"] if key == "error_rms_after" else None
            words.append(
                ("else unknown" if known else "unknown") + (f": {reason}" if reason else "")
            )
        yield name, "; ".join(words)


def _gravity_facts(report: dict[str, Any]) -> Iterator[tuple[str, str]]:
    for step in report["steps"]:
        place = "about {date}, at latitude {latitude}°, longitude {longitude}°".format(**step)
        yield "Step", place + "; {:.0f} to {:+.0f} cm of water".format(*step["jump_cm"])
    if replaced := [f"{x['coefficient']} in {x['months']:,}" for x in report["low_degrees"]]:
        yield "Low degrees", f"from the notes: {', '.join(replaced)} of the months"
    if report["baseline"]:
        yield "Baseline", "{start} to {end}".format(**report["baseline"])
    if shares := sorted(filter(None, (each["data_share"] for each in report["layers"]))):
        span = " to ".join(dict.fromkeys(f"{each:.0%}" for each in (shares[0], shares[-1])))
        yield "Share that is data", f"{span} of a month's own variance; the rest is the prior's"


def _layer_fact(layer: dict[str, Any]) -> tuple[str, str]:
    """The figures of one layer, for a stack whose units differ."""
    noise, error = (
        "unknown" if layer[key] is None else f"rms {layer[key]:.4g} {layer['unit']}".strip()
        for key in ("error_rms_before", "error_rms_after")
    )
    reason = f": {layer['no_error_reason']}" if layer["no_error_reason"] else ""
    return Path(layer["name"]).name, f"noise {noise}; estimated error after {error}{reason}"


def _found(noise: dict[str, Any]) -> str:
    """What the map has shown of the noise's colour and evenness."""
    if not noise["colour"]:
        return ""
    hidden = " (any at coarse scales stays hidden)" * (noise["colour"] == "correlated")
    return f"{noise['colour']}{' and uneven' if noise['uneven'] else ''}{hidden}, "


def _facts(report: dict[str, Any]) -> Iterator[tuple[str, str]]:
    def amount(*values: float) -> str:
        return f"rms {', '.join(f'{value:.4g}' for value in values)} {report['unit']}".strip()

    if reason := report["unchanged_reason"]:
        is_stated = report["noise"]["source"] not in ("estimated", "no floor")
        yield "Unchanged", f"the map is left as it is, since {reason}"
        yield "Try", "leaving the noise out" if is_stated else "--noise-rms X, with the noise's rms"
    yield "Input", f"{report['input']}: {report['grid']}, L = {report['bandlimit']}"
    settings = (f"{name} {value}" for name, value in report["parameters"].items() if value)
    yield "Method", ", ".join([report["method"], *settings])
    if (percent := 100 * report["seen_share"]) < 99.999:
        whole = "image" if "no coordinates" in report["grid"] else "sphere"
        yield "Seen", f"{percent:{'.1f' if percent >= 1 else '.2g'}}% of the {whole}"
    if report["deconvolved"]:
        width = report["resolution_arcmin"]
        left = f"; noise limits the resolution to about {width:.3g}′ (FWHM)" if width else ""
        yield "Beam", f"removed from the output{left}"
    if report["iterations"]:
        yield "Iterations", str(report["iterations"])
    if report["stages"]:
        yield "Stages", ", ".join(report["stages"])
    if reason := report["stages"] and report["stages_skipped"].get("network"):
        yield "Network", f"not used: {reason}"
    elif report["network_weight"] is not None:
        yield "Network", f"weight {report['network_weight']:.2f}, by the map's own risk estimate"
    if report["spikes_removed"] is not None:
        yield "Spikes removed", f"{report['spikes_removed']:,}"
    if (noise := report["noise"]) and not (
        report["unchanged_reason"] and noise["source"] == "no floor"
    ):
        origin = _found(noise) + _ORIGINS.get(noise["source"], f"from {noise['source']}")
        if doubt := noise["rms_doubt"]:
            origin += f" to about {max(doubt, 0.01):.0%}"
        power = ", ".join(f"{value:.4g}" for value in noise["power"])
        yield "Noise", f"{amount(*noise['rms'])} (power {power}), {origin}"
    for when in ("before", "after"):
        if (error := report[f"error_rms_{when}"]) is not None:
            snr = report[f"snr_{when}_db"]
            yield f"Estimated error {when}", amount(error) + (f", SNR {snr:.1f} dB" if snr else "")
    if report["error_rms_after"] is None and (span := report["error_rms_range"]):
        low, high = (f"{float(f'{each:.2g}'):g}" for each in span)
        within = f"from {low} to {high}" if span[0] else f"at most {high}"
        yield "Estimated error after", f"rms {within} {report['unit']}".strip()
    elif noise and report["no_error_reason"] and not report["unchanged_reason"]:
        yield "Estimated error after", f"unknown: {report['no_error_reason']}"
    if scales := report["scales"]:
        from spherefilt.pipeline.draws import first_untrusted

        guessed = first_untrusted(scales)
        trust = "measured at every scale" if guessed is None else f"a guess from ℓ = {guessed} up"
        shares = ", ".join(f"{row['kept'][0]:.0%}" for row in scales)
        yield "Power kept", f"{shares}, from the coarsest octave to the finest"
        yield "Draws", f"they hold the rest, which is {trust}"
    outside, kept = report["out_of_band_rms"], report["out_of_band_kept_rms"]
    if outside > 1e-5 * report["input_rms"]:
        fate = f"detail of {amount(kept)} is kept" if kept > 0.01 * outside else "removed"
        yield "Outside the band limit", f"{amount(outside)}; {fate}"
