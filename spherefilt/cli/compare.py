"""spherefilt compare"""

from pathlib import Path

from spherefilt.cli import studying
from spherefilt.cli.commands import define, path_argument
from spherefilt.options import groups
from spherefilt.options.clashes import check_paths
from spherefilt.options.schema import Options
from spherefilt.options.validation import refuse
from spherefilt.runtime.errors import InputError

_SECTIONS = {"Scoring": ("estimate",), **studying.SECTIONS}
_COMMON = ("output", "snr", "methods", "realisations", "bandlimit", "estimate", "jobs", "overwrite")


@define("compare", _SECTIONS, path_argument("paths", "CLEAN", nargs=-1), common=_COMMON)
def command(options: Options, threads: int, paths: tuple[Path, ...]) -> None:
    """Add noise to a clean map and compare methods on the same draws.

    Writes results.csv, summary.csv, summary.md, snr.png, maps.png and run.yaml, which repeats the
    run. With --estimate it scores existing maps instead.

    \b
    Example:
      spherefilt compare earth -L 64 --snr 0 -o out
      spherefilt compare truth.fits --estimate first.fits second.fits
    """
    if options.estimate and paths:
        _score(paths[0], (*options.estimate, *paths[1:]), options, threads)
    elif options.estimate or not (paths or options.signal):
        raise InputError("Name the clean map first, as in 'spherefilt compare earth …'.")
    else:
        studying.run_study(options.updated(signal=paths) if paths else options, threads)


def _score(source: Path, estimates: tuple[Path, ...], options: Options, threads: int) -> None:
    from spherefilt.pipeline.inputs import load
    from spherefilt.studies import results, scoring

    refuse(
        options,
        (
            *studying.STUDY,
            *groups.SETTINGS,
            *groups.MODELS,
            *groups.COUNTS,
            *groups.BEAM,
            *groups.TASKS,
            "keep_below",
        ),
        "with --estimate",
    )
    if folder := options.output:
        check_paths(options, *(folder / name for name in results.TABLES))
    clean = load(source, options)
    rows = [scoring.score_file(clean, path, options, threads) for path in estimates]
    if folder:
        results.write_tables(rows, folder, overwrite=options.overwrite)
    studying.show(results.summarise(rows), folder, options)
