"""A grid of signals, SNRs, noise draws and methods."""

from collections import Counter
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

from spherefilt.options import groups
from spherefilt.options.schema import Options
from spherefilt.options.validation import CONFIG_VERSION
from spherefilt.pipeline.inputs import load
from spherefilt.runtime.errors import InputError
from spherefilt.runtime.paths import is_builtin
from spherefilt.studies import counting, variants
from spherefilt.studies.count_experiment import CountExperiment, check_methods
from spherefilt.studies.experiment import Experiment

Row = dict[str, Any]

MAX_DRAWS = 100_000  # each has a record on disk
MAX_ROWS = 1_000_000
_DIGITS = 8  # of a score in dB; later ones may depend on the number of threads


class Trial(NamedTuple):
    """One noise draw, on which every method runs."""

    signal: Path
    snr: float | None
    realisation: int


class Study:
    def __init__(self, options: Options, threads: int) -> None:
        if not options.signal:
            raise InputError("No clean signal is named; add one, such as 'signal: earth'.")
        self._counted = counting.is_asked(options)
        if not (options.snr or options.chosen(groups.NOISE) or self._counted):
            raise InputError("Say how much noise to add, with --snr or a model like --noise-rms.")
        self.options, self.threads = options, threads
        self.signals = list(dict.fromkeys(options.signal))
        self.snrs: list[float | None] = list(dict.fromkeys(options.snr or [None]))
        self.variants = variants.expand(options)
        if self._counted:
            check_methods(self.variants, options)
        self.experiment = lru_cache(maxsize=1)(self._experiment)
        draws = len(self.signals) * len(self.snrs) * options.realisations
        if draws > MAX_DRAWS or draws * len(self.variants) > MAX_ROWS:
            raise InputError(
                f"The study has {draws:,} noise draws and {draws * len(self.variants):,} runs, "
                f"past the limit of {MAX_DRAWS:,} draws or {MAX_ROWS:,} runs; split it."
            )
        name, count = Counter(signal.name for signal in self.signals).most_common(1)[0]
        if count > 1:
            raise InputError(f"Two signals are called {name}, and results go by name; rename one.")

    def trials(self) -> list[Trial]:
        draws = range(self.options.realisations)
        return [
            Trial(signal, snr, i) for signal in self.signals for snr in self.snrs for i in draws
        ]

    def run(self, trial: Trial) -> list[Row]:
        experiment = self.experiment(trial.signal)
        draw = experiment.draw(trial.snr, trial.realisation)
        snr_in, rows = experiment.score(draw.in_band), []
        for variant in self.variants:
            estimate, seconds = experiment.run(variant, draw)
            rows.append(
                {
                    "signal": trial.signal.name,
                    "method": variant.method,
                    "parameters": variant.parameters,
                    "knows": variant.knows,
                    "snr_target_db": trial.snr,
                    "realisation": trial.realisation,
                    "snr_in_db": round(snr_in, _DIGITS),
                    "snr_out_db": round(experiment.score(estimate), _DIGITS),
                    "seconds": round(seconds, 6),
                }
            )
        return rows

    def config(self) -> dict[str, Any]:
        """A config that repeats the study from any folder, whatever later defaults are."""
        left_out = (*groups.RUNNING, *groups.SETTINGS)
        values = {n: _plain(v) for n, v in self.options.values().items() if n not in left_out}
        values.update(realisations=self.options.realisations, seed=self.options.seed)
        values["methods"] = [variant.entry() for variant in self.variants]
        return {"version": CONFIG_VERSION, **values}

    def _experiment(self, signal: Path) -> Experiment:
        kind = CountExperiment if self._counted else Experiment
        return kind(load(signal, self.options), self.options, self.threads)


def _plain(value: Any) -> Any:
    if isinstance(value, tuple):
        return [_plain(item) for item in value]
    if isinstance(value, Path):
        return str(value if is_builtin(value) else value.absolute())
    return value
