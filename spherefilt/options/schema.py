"""Every option: its name, default, parser and help. The methods add their own settings."""

import dataclasses
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from spherefilt.methods.table import KNOWLEDGE, METHODS, SETTINGS
from spherefilt.runtime.limits import MAX_BANDLIMIT
from spherefilt.runtime.option import Option
from spherefilt.runtime.parsers import (
    Parser,
    accepting,
    angle,
    choice,
    flag,
    integer,
    many,
    number,
    one_or_many,
    path,
    period,
    shard,
    source,
    text,
)

Source = Any  # a Path, or from Python an array or a Dataset


def _option(parse: Parser[Any], metavar: str, help: str, default: Any = None) -> Any:
    option = Option(parse, metavar, help, default)
    return dataclasses.field(default=default, metadata={"option": option})


def _flag(help: str) -> Any:
    return _option(flag, "", help, False)


def _method_entry(value: Any) -> Any:
    return value if isinstance(value, dict) else text(value)


_sources = many(source, commas=False)


_FLAG_OR_PATH = accepting("bool", lambda value: value if isinstance(value, bool) else path(value))


@dataclass(frozen=True, eq=False)
class Options:
    """Checked options. `given` names those that the user set."""

    given: frozenset[str] = frozenset()
    settings: Mapping[str, Any] = dataclasses.field(default_factory=dict)  # of methods, as given
    arguments: tuple[Path, ...] = ()  # the inputs that no option names, configs among them

    output: Path | None = _option(path, "PATH", "Where to write the result.")
    folder: bool = _flag("Set by a slash at the end of the output's name; no command takes it.")
    threads: int | None = _option(
        integer(1, 4096), "N", "Threads in each process. Default: the cores that this job may use."
    )
    overwrite: bool = _flag("Replace outputs that exist.")
    quiet: bool = _flag("Print only warnings and errors.")
    verbose: bool = _flag("Say more, with a traceback on failure.")

    list: Path | None = _option(path, "FILE", "A text file that names one map on each line.")
    jobs: int = _option(integer(1, 4096), "N", "Processes on this machine.", 1)
    mpi: bool = _flag("Spread the tasks over the ranks of mpiexec or srun.")
    shard: tuple[int, int] | None = _option(
        shard, "I/N", "Do the I-th of N shares; a last run with --resume merges them."
    )
    resume: bool = _flag("Keep what an earlier run finished, and do the rest.")

    field: tuple[str, ...] | None = _option(
        many(text), "NAME[,NAME]", "Column or variable to read; Q,U or I,Q,U for polarisation."
    )
    index: int | None = _option(integer(0, 10**9), "N", "Place along a time or level axis, from 0.")
    grid: str | None = _option(
        choice("healpix", "gl", "mw", "cc", "fejer1", "dh", "flat", "alm"),
        "NAME",
        "Grid of a NumPy array: healpix, gl, mw, cc, fejer1, dh, flat or alm.",
    )
    ordering: str | None = _option(
        choice("ring", "nested", "nest"), "ring|nested", "HEALPix ordering, overriding the file's."
    )
    normalization: str | None = _option(
        choice("4pi", "schmidt", "ortho", "unnorm"),
        "NAME",
        "Of text coefficients: 4pi, schmidt, ortho or unnorm.",
    )

    bandlimit: int | None = _option(
        integer(1, MAX_BANDLIMIT), "L", "Use degrees ℓ < L. Default: all that the input holds."
    )
    lmax: int | None = _option(integer(0, MAX_BANDLIMIT - 1), "N", "Highest degree, L − 1.")

    method: str | None = _option(
        choice(*METHODS),
        "NAME",
        f"{', '.join(METHODS)}. Default: adaptive; with a signal model, optimal, or wiener if "
        "there is a mask or a variance map.",
    )
    filter: Source = _option(
        accepting(
            "Filter | str | PathLike[str]",
            lambda value: value if hasattr(value, "expected_error") else path(value),
        ),
        "FILE",
        "Apply a filter made by design-filter.",
    )
    keep_below: int = _option(
        integer(0, MAX_BANDLIMIT),
        "N",
        "Leave degrees ℓ < N unfiltered; 2 frees monopole and dipole.",
        0,
    )

    inverse: bool = _flag("Take wavelet coefficients back to their original grid.")

    signal_spectrum: Source = _option(source, "FILE", "Power spectrum of the signal.")
    signal_template: Source = _option(source, "MAP", "A map s; the covariance is s·sᴴ.")
    signal_samples: tuple[Source, ...] | None = _option(
        _sources, "GLOB", "Maps drawn from the signal; quote the pattern."
    )
    signal_covariance: Source = _option(
        source, "FILE", "L²×L² .npy (index ℓ²+ℓ+m), its diagonal, or blocks in .npz."
    )
    spectrum_kind: str | None = _option(
        choice("cl", "dl"), "cl|dl", "Whether text spectra hold C_ℓ or ℓ(ℓ+1)·C_ℓ/2π."
    )
    like: Source = _option(source, "MAP", "A map of the grid and kind that the filter is for.")

    noise_power: tuple[float, ...] | None = _option(
        many(number(0)), "X", "White noise: variance of each harmonic coefficient."
    )
    noise_rms: tuple[float, ...] | None = _option(
        many(number(0)), "X", "Noise rms in each pixel; X,Y for I and for Q, U."
    )
    noise_spectrum: Source = _option(source, "FILE", "Power spectrum of the noise.")
    noise_variance: Source = _option(source, "MAP", "Noise variance in each pixel.")
    noise_hits: Source = _option(
        source, "MAP", "Hit count: the rms is --noise-rms, or an estimate, over √hits."
    )
    noise_samples: tuple[Source, ...] | None = _option(
        _sources, "GLOB", "Maps of noise alone, such as a half-difference."
    )
    noise_covariance: Source = _option(source, "FILE", "As --signal-covariance.")
    noise: str | None = _option(
        choice("poisson", "gaussian"), "poisson|gaussian", "The kind of noise; counts are poisson."
    )
    exposure: Source = _option(source, "MAP", "For counts: the exposure, on any grid.")
    splits: bool = _flag("The maps are splits of one sky with independent noise; write one map.")
    joint: bool = _flag("Denoise the maps, columns or layers together, as one stack.")
    low_degrees: tuple[Path, ...] | None = _option(
        many(path, commas=False), "FILE", "Put in the geocentre of TN-13, or C20 and C30 of TN-14."
    )
    baseline: str | None = _option(
        period, "START/END", "The months whose mean is zero in water, as 2004/2009. Default: all."
    )
    despike: bool = _flag("Remove isolated spikes, which are otherwise kept as sources.")

    mask: Source = _option(source, "MAP", "1 where seen and 0 where not; values between weigh.")
    beam: Source = _option(
        one_or_many(source, commas=False),
        "FILE",
        "The beam's amplitude at each degree, or an image of the PSF; with --joint, a pattern.",
    )
    beam_fwhm: Any = _option(  # text; or for a stack a tuple, until each layer is given its own
        one_or_many(angle),
        "ANGLE",
        "Gaussian beam, as 5arcmin; A,B,… with --joint.",
    )
    pixel_window: Source = _option(source, "FILE", "A HEALPix pixel window; it joins the beam.")
    keep_beam: bool = _flag("Leave the beam in the output, which is otherwise deconvolved.")
    inpaint: bool = _flag("Fill masked and missing pixels with the estimate.")

    uncertainty: Any = _option(
        _FLAG_OR_PATH,
        "FILE",
        "Write the error's standard deviation in each pixel.",
    )
    draws: Any = _option(
        _FLAG_OR_PATH, "FOLDER", "Write maps drawn from the posterior, to measure on."
    )
    uncertainty_draws: int = _option(
        integer(2, 10**6), "N", "How many --draws (16), or simulations for --uncertainty.", 64
    )
    report: Path | None = _option(path, "FILE.json", "Write what was done, as JSON.")
    plot: Path | None = _option(path, "FILE.png", "Draw input, output, residual and spectra.")
    residual: Path | None = _option(path, "FILE", "Write what was removed.")

    signal: tuple[Path, ...] | None = _option(many(path, commas=False), "MAP", "Clean signals.")
    snr: tuple[float, ...] | None = _option(
        many(number(-300, 300)), "DB", "Input signal-to-noise ratio; scales any noise model."
    )
    realisations: int = _option(integer(1, 10**6), "N", "Noise draws for each SNR.", 10)
    seed: int = _option(integer(0, 2**128), "N", "Seed of the random draws.", 0)
    methods: tuple[Any, ...] | None = _option(
        many(_method_entry), "A,B", "Methods, each NAME[:OPTION=VALUE…], such as smooth:kappa=0.01."
    )
    knows: str | None = _option(choice(*KNOWLEDGE), "WHAT", "What a method is told.")
    estimate: tuple[Path, ...] | None = _option(
        many(path, commas=False), "FILE…", "Score these maps against CLEAN instead."
    )

    to: str | None = _option(text, "TARGET", "alm, healpix[:NSIDE], gl, mw, cc, fejer1 or dh.")
    json: bool = _flag("Print JSON.")
    lmin: int = _option(integer(0, MAX_BANDLIMIT - 1), "N", "Leave out the degrees below N.", 0)
    title: str | None = _option(text, "TEXT", "Title of the figure.")

    def chosen(self, names: Collection[str]) -> str | None:
        """Which of these options is given, if any."""
        return next((name for name in names if name in self.given), None)

    def values(self) -> dict[str, Any]:
        """The given options, in the schema's order."""
        known = {**vars(self), **self.settings}
        return {name: known[name] for name in SCHEMA if name in self.given}

    def settings_of(self, declared: Mapping[str, Option]) -> dict[str, Any]:
        """The values of some settings, given or by default."""
        return {name: self.settings.get(name, each.default) for name, each in declared.items()}

    def updated(self, **values: Any) -> "Options":
        """These options with others set, from values that are already parsed."""
        given = self.given | set(values)
        settings = {
            **self.settings,
            **{name: values.pop(name) for name in SETTINGS if name in values},
        }
        return dataclasses.replace(self, given=given, settings=settings, **values)

    def only(self, names: Collection[str]) -> "Options":
        """These options with all but `names` back at their defaults."""
        return Options().updated(**{n: v for n, v in self.values().items() if n in names})

    @property
    def asked_bandlimit(self) -> int | None:
        return self.bandlimit if self.lmax is None else self.lmax + 1


def _schema() -> dict[str, Option]:
    """Every option in the order of a written command line: the settings follow the method."""
    schema = {}
    for field in dataclasses.fields(Options):
        if field.metadata:
            schema[field.name] = field.metadata["option"]
        if field.name == "filter":
            schema |= SETTINGS
    assert len(schema) == len(dataclasses.fields(Options)) - 3 + len(SETTINGS), "a name is taken"
    return schema


SCHEMA = _schema()
