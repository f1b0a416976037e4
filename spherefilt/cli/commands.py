"""What every command shares: options from the schema, a config file, and clean failure."""

import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NoReturn

import click

from spherefilt.cli import console
from spherefilt.options import groups, validation
from spherefilt.options.schema import SCHEMA, Options
from spherefilt.runtime import stopping, threads
from spherefilt.runtime.errors import InputError, explained
from spherefilt.runtime.option import flag_of

Sections = Mapping[str, Sequence[str]]
Body = Callable[..., None]

_SHORT = {"output": "-o", "bandlimit": "-L", "quiet": "-q", "verbose": "-v"}
_REPEATABLE = ("signal_samples", "noise_samples", "estimate")

MODEL_SECTIONS = {"Signal model": groups.SIGNAL, "Noise model": groups.NOISE}
INPUT_SECTIONS = {"Band limit": groups.BANDLIMIT, "Reading": groups.READING}


class Command(click.Command):
    """Runs `body(options, threads, **arguments)`. Its help lists the options by section."""

    def __init__(
        self,
        name: str,
        body: Body,
        arguments: Sequence[click.Argument],
        sections: Sections,
        helps: Mapping[str, str],
    ) -> None:
        self._body = body
        self._sections = {**sections, "General": ("config", *groups.COMMON, "help")}
        self._names = [
            name for names in self._sections.values() for name in names if name in SCHEMA
        ]
        config = click.Option(
            ["--config"],
            metavar="FILE.yaml",
            type=click.Path(path_type=Path),
            help="Options as YAML; the command line wins.",
        )
        params = [*arguments, *(_option(each, helps.get(each)) for each in self._names), config]
        super().__init__(name, callback=self._run, params=params, help=body.__doc__)

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        records = {param.name: param.get_help_record(ctx) for param in self.get_params(ctx)}
        for title, names in self._sections.items():
            with formatter.section(title):
                formatter.write_dl([record for name in names if (record := records.get(name))])

    def _run(self, config: Path | None, config_file: Path | None = None, **values: Any) -> None:
        given = {name: values.pop(name) for name in self._names}
        raw = {name: None if value in ((), False) else value for name, value in given.items()}
        with _clean_failure(verbose=bool(raw["verbose"])):
            options = validation.parse(raw, self._names)
            for path in filter(None, (config, config_file)):
                options = validation.with_config(options, path, self._names)
            count = options.threads or threads.available()
            threads.limit_libraries(count)
            with console.session(quiet=options.quiet, verbose=options.verbose):
                self._body(options, count, **values)


def define(
    name: str, sections: Sections, *arguments: click.Argument, **helps: str
) -> Callable[[Body], Command]:
    """`helps` replaces the schema's help for options that mean less in this command."""
    return lambda body: Command(name, body, arguments, sections, helps)


def path_argument(name: str, metavar: str, **settings: Any) -> click.Argument:
    return click.Argument([name], metavar=metavar, type=click.Path(path_type=Path), **settings)


def output_of(options: Options, example: str) -> Path:
    if options.output is None:
        raise InputError(f"Say where to write the result, such as -o {example}.")
    return options.output


def _option(name: str, help: str | None) -> click.Option:
    spec = SCHEMA[name]
    spellings = [other for other, own in validation.SPELLINGS.items() if own == name != "bandlimit"]
    flags = [flag_of(each) for each in (name, *spellings)]
    flags += [_SHORT[name]] if name in _SHORT else []
    shown = f"{spec.default:g}" if isinstance(spec.default, float) else spec.default
    default = f" Default: {shown}." if spec.metavar and shown is not None else ""
    return click.Option(
        [*flags, name],
        is_flag=not spec.metavar or None,
        multiple=name in _REPEATABLE,
        metavar=spec.metavar or None,
        help=(help or spec.help) + default,
    )


@contextmanager
def _clean_failure(*, verbose: bool) -> Iterator[None]:
    """Turn a failure into one message and an exit status."""
    try:
        with stopping.on_signals():
            yield
    except KeyboardInterrupt as stop:
        _exit("Interrupted.", stopping.status_of(stop))
    except (BrokenPipeError, click.ClickException):
        raise
    except Exception as error:
        if verbose:
            sys.excepthook(type(error), error, error.__traceback__)
        _exit(f"Error: {explained(error)}", 2 if isinstance(error, InputError) else 1)


def _exit(message: str, status: int) -> NoReturn:
    click.echo(console.printable(message), err=True)
    sys.exit(status)
