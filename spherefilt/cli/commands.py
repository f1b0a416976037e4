"""What every command shares: options from the schema, a config file, and clean failure."""

import inspect
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any, NoReturn

import click

from spherefilt.cli import console
from spherefilt.methods.table import METHODS
from spherefilt.options import groups, validation
from spherefilt.options.schema import SCHEMA, Options
from spherefilt.runtime import progress, stopping, threads
from spherefilt.runtime.errors import InputError, explained
from spherefilt.runtime.option import flag_of

Sections = Mapping[str, Sequence[str]]
Body = Callable[..., None]

_SHORT = {"output": "-o", "bandlimit": "-L", "quiet": "-q", "verbose": "-v"}
_REPEATABLE = ("signal_samples", "noise_samples", "estimate", "low_degrees")

MODEL_SECTIONS = {"Noise model": groups.NOISE, "Signal model": groups.SIGNAL}
INPUT_SECTIONS = {"Band limit": groups.BANDLIMIT, "Reading": groups.READING}


class Command(click.Command):
    """Runs `body(options, threads, **arguments)`.

    --help lists every option by section, and -h only those in `common`.
    """

    def __init__(
        self,
        name: str,
        body: Body,
        arguments: Sequence[click.Argument],
        sections: Sections,
        common: Sequence[str],
        helps: Mapping[str, str],
    ) -> None:
        self._body, self._common = body, common
        self._sections = {**sections, "General": ("config", *groups.COMMON, "h")}
        self._names = [
            name for names in self._sections.values() for name in names if name in SCHEMA
        ]
        config = click.Option(
            ["--config"],
            metavar="FILE.yaml",
            type=click.Path(path_type=Path),
            help="Options as YAML; the command line wins.",
        )
        brief = click.Option(
            ["-h"],
            is_flag=True,
            is_eager=True,
            expose_value=False,
            callback=self._show_brief_help,
            help="Show only the common options.",
        )
        options = [_option(each, helps.get(each)) for each in self._names]
        params = [*arguments, *options, config, brief]
        super().__init__(name, callback=self._run, params=params, help=body.__doc__)

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for title, names in self._sections.items():
            self._write_section(ctx, formatter, title, names)
            # The list follows the option that chooses among all the methods.
            if {"method", "methods"} & {*names} and {*groups.SETTINGS} <= {*self._names}:
                with formatter.section("Which method to choose"):
                    formatter.write_dl([(name, each.summary) for name, each in METHODS.items()])

    def _write_section(
        self, ctx: click.Context, formatter: click.HelpFormatter, title: str, names: Sequence[str]
    ) -> None:
        records = {param.name: param.get_help_record(ctx) for param in self.get_params(ctx)}
        with formatter.section(title):
            formatter.write_dl([record for name in names if (record := records[name])])

    def _show_brief_help(self, ctx: click.Context, _: click.Parameter, asked: bool) -> None:
        """One screen: the docstring's first paragraph, its examples and the common options."""
        if not asked or ctx.resilient_parsing:
            return
        summary, *rest = inspect.cleandoc(self.help or "").split("\n\n")
        examples = [paragraph for paragraph in rest if paragraph.startswith("\b")]
        formatter = ctx.make_formatter()
        self.format_usage(ctx, formatter)
        formatter.write_paragraph()
        with formatter.indentation():
            formatter.write_text("\n\n".join([summary, *examples]))
        self._write_section(ctx, formatter, "Common options (--help has the rest)", self._common)
        click.echo(formatter.getvalue(), nl=False)
        ctx.exit()

    def _run(self, config: Path | None, config_file: Path | None = None, **values: Any) -> None:
        console.reopen_closed_streams()
        given = {name: values.pop(name) for name in self._names}
        raw = {name: None if value in ((), False) else value for name, value in given.items()}
        with _clean_failure(verbose=bool(raw["verbose"])):
            options = validation.parse(raw, self._names)
            for path in filter(None, (config, config_file)):
                options = validation.with_config(options, path, self._names)
            named = [config, config_file]
            for value in values.values():
                named += value if isinstance(value, tuple) else [value]
            options = replace(options, arguments=tuple(filter(None, named)))
            count = options.threads or threads.available()
            threads.limit_libraries(count)
            with (
                console.session(quiet=options.quiet, verbose=options.verbose),
                nullcontext() if options.mpi else progress.task(f"spherefilt {self.name}"),
            ):
                self._body(options, count, **values)


def define(
    name: str, sections: Sections, *arguments: click.Argument, common: Sequence[str], **helps: str
) -> Callable[[Body], Command]:
    """`helps` replaces the schema's help for options that mean less in this command."""
    return lambda body: Command(name, body, arguments, sections, common, helps)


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
    return click.Option(
        [*flags, name],
        is_flag=not spec.metavar or None,
        multiple=name in _REPEATABLE,
        metavar=spec.metavar or None,
        help=spec.described(help),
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
