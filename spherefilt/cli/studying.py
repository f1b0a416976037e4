"""What compare and sweep share."""

from pathlib import Path
from typing import Any

from spherefilt import progress
from spherefilt.cli import console
from spherefilt.cli.commands import INPUT_SECTIONS, MODEL_SECTIONS, output_of
from spherefilt.options import groups
from spherefilt.options.schema import Options

STUDY = ("snr", "methods", "realisations", "seed")
SECTIONS = {
    "Study": ("output", "signal", *STUDY),
    "Every method that reads them": ("keep_below", *groups.TUNING),
    **MODEL_SECTIONS,
    "Observation": groups.OBSERVATION,
    **INPUT_SECTIONS,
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
    from spherefilt.io.atomic import check_outputs
    from spherefilt.studies import results
    from spherefilt.studies.study import Study

    folder = output_of(options, "results")
    study = Study(options, threads)
    check_outputs([folder / name for name in results.FILES], overwrite=options.overwrite)
    tasks = study.tasks()
    rows = [row for i in progress.steps("Noise draws", len(tasks)) for row in study.run(tasks[i])]
    show(results.write_all(study, rows, folder, overwrite=options.overwrite), folder, options)


def show(summary: list[dict[str, Any]], folder: Path | None, options: Options) -> None:
    if not options.quiet:
        console.show_table(_COLUMNS, summary)
        if any(row["knows"] == "true signal" for row in summary):
            console.say("A method that knows the true signal is an oracle: its figure is a bound.")
        if folder:
            console.say(f"Wrote {folder}")
