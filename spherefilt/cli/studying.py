"""What compare and sweep share."""

from pathlib import Path
from typing import Any

from spherefilt.cli import console
from spherefilt.cli.commands import INPUT_SECTIONS, MODEL_SECTIONS, output_of
from spherefilt.options import groups
from spherefilt.options.schema import Options

STUDY = ("snr", "methods", "realisations", "seed")
SECTIONS = {
    "Study": ("output", "signal", "snr", "realisations", "seed"),
    **MODEL_SECTIONS,
    "Noise model": (*groups.NOISE, *groups.COUNTS),
    "Observation": groups.OBSERVATION,
    "Methods": ("methods",),
    "Every method that reads them": ("keep_below", *groups.SETTINGS),
    **INPUT_SECTIONS,
    "Many tasks": groups.TASKS,
}
_COLUMNS = {
    "signal": "Signal",
    "method": "Method",
    "parameters": "Parameters",
    "knows": "Knows",
    "snr_in_db": "In (dB)",
    "snr_out_db": "Out (dB)",
    "snr_out_std_db": "±",
    "gain_db": "Gain (dB)",
}


def run_study(options: Options, threads: int) -> None:
    from spherefilt.runtime.tasks.workers import allocated

    folder = output_of(options, "results")
    with allocated(threads, jobs=options.jobs, mpi=options.mpi) as workers:
        if workers is None:
            return
        from spherefilt.studies.conducting import conduct

        summary = conduct(options, workers)
    if summary is not None:
        show(summary, folder, options)
    elif not options.quiet:
        console.say(f"This shard is in {folder}. To merge, run with --resume and no --shard.")


def show(summary: list[dict[str, Any]], folder: Path | None, options: Options) -> None:
    if not options.quiet:
        console.show_table(_COLUMNS, summary)
        if any(row["knows"] == "true signal" for row in summary):
            console.say("A method that knows the true signal is an oracle: no user can run it so.")
        if folder:
            console.say(f"Wrote {folder}")
