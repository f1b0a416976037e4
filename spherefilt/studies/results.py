"""The tables and figures of a study."""

from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from spherefilt.geometry.fields import Harmonics
from spherefilt.io.text import results
from spherefilt.studies.study import Row, Study

_KEY = ("signal", "method", "parameters", "knows", "snr_target_db")
COLUMNS = (*_KEY, "realisation", "snr_in_db", "snr_out_db", "seconds")
SUMMARY = (*_KEY, "realisations", "snr_in_db", "snr_out_db", "snr_out_std_db", "gain_db", "seconds")
TABLES = ("results.csv", "summary.csv", "summary.md")
CONFIG = "run.yaml"
FILES = (*TABLES, CONFIG, "snr.png", "maps.png")

_MAX_FIGURE_SIGNALS = 12


def summarise(rows: Iterable[Row]) -> list[Row]:
    """The mean over the draws, for each signal, method and SNR."""
    summary = []
    for key, group in _grouped(rows, _KEY).items():
        before, after, seconds = (
            np.array([row[name] for row in group], float)
            for name in ("snr_in_db", "snr_out_db", "seconds")
        )
        with np.errstate(invalid="ignore"):  # a perfect estimate scores infinity
            spread = after.std(ddof=1) if len(group) > 1 else np.nan
            figures = (before.mean(), after.mean(), spread, (after - before).mean(), seconds.mean())
        numbers = [None if np.isnan(figure) else float(figure) for figure in figures]
        summary.append(dict(zip(SUMMARY, (*key, len(group), *numbers), strict=True)))
    return summary


def write_tables(rows: list[Row], folder: Path, *, overwrite: bool) -> list[Row]:
    summary = summarise(rows)
    results.write_csv(SUMMARY, summary, folder / "summary.csv", overwrite=overwrite)
    results.write_markdown(SUMMARY, summary, folder / "summary.md", overwrite=overwrite)
    results.write_csv(COLUMNS, rows, folder / "results.csv", overwrite=overwrite)
    return summary


def write_all(study: Study, rows: list[Row], folder: Path, *, overwrite: bool) -> list[Row]:
    """Write the tables and then the figures, and give the summary."""
    summary = write_tables(rows, folder, overwrite=overwrite)
    _write_figures(study, summary, folder, overwrite=overwrite)
    return summary


def _write_figures(study: Study, summary: list[Row], folder: Path, *, overwrite: bool) -> None:
    from spherefilt.plots.saving import save

    save(_snr_figure(summary), folder / "snr.png", overwrite=overwrite)
    save(_maps_figure(study, summary), folder / "maps.png", overwrite=overwrite)


def label(row: Row) -> str:
    """The name of a variant in a figure. One that is told the true signal says so."""
    name = f"{row['method']} {row['parameters']}".strip().replace("kappa=", "κ = ")
    if row["method"] == "smooth":
        return name
    return f"{name}, told {'' if row['knows'] == 'nothing' else 'the '}{row['knows']}"


def _snr_figure(summary: list[Row]) -> Any:
    from spherefilt.plots.curves import Curve, snr_figure

    curves = defaultdict(list)
    for (signal, method, _, knows), group in _grouped(summary, _KEY[:4]).items():
        group.sort(key=lambda row: row["snr_in_db"])
        points = (
            np.array([row[name] or 0 for row in group], float)
            for name in ("snr_in_db", "snr_out_db", "snr_out_std_db")
        )
        before, after, spread = points
        oracle = knows == "true signal"
        curves[signal].append(Curve(label(group[0]), method, before, after, spread, oracle))
    return snr_figure(dict(list(curves.items())[:_MAX_FIGURE_SIGNALS]))


def _maps_figure(study: Study, summary: list[Row]) -> Any:
    """The first draw of the first signal at the SNR nearest 0 dB, and each method at its best."""
    from spherefilt.plots.maps import Panel, map_panels

    signal, snr = study.signals[0], min(study.snrs, key=lambda snr: abs(snr or 0))
    experiment = study.experiment(signal)
    draw, truth = experiment.draw(snr, 0), experiment.truth
    noise = Harmonics(draw.in_band.values - experiment.beamed.values, truth.kind)
    panels = [
        Panel("Signal", experiment.seen(truth), "signal"),
        Panel("Noise", experiment.seen(noise), "signal"),
        Panel(
            f"Signal + noise: {experiment.score(draw.in_band):.2f} dB",
            experiment.seen(draw.in_band),
            "signal",
        ),
    ]
    scored = _grouped(summary, ("signal", "snr_target_db"))[signal.name, snr]
    variants = {(v.method, v.parameters, v.knows): v for v in study.variants}
    for group in _grouped(scored, ("method", "knows")).values():
        best = max(group, key=lambda row: row["snr_out_db"])
        estimate, _ = experiment.run(variants[tuple(best[name] for name in _KEY[1:4])], draw)
        title = f"{label(best)}: {experiment.score(estimate):.2f} dB"
        panels.append(Panel(title, experiment.seen(estimate), "signal"))
    target = experiment.target
    title = f"{signal.name}, L = {target.bandlimit}"
    title += "; each SNR is of all components together" if truth.kind.components > 1 else ""
    return map_panels(
        panels, title=title, unit=target.unit, frame=target.frame, threads=study.threads
    )


def _grouped(rows: Iterable[Row], names: tuple[str, ...]) -> dict[tuple[Any, ...], list[Row]]:
    groups = defaultdict(list)
    for row in rows:
        groups[tuple(row[name] for name in names)].append(row)
    return groups
