"""spherefilt info"""

import logging
from pathlib import Path

from spherefilt.cli import console
from spherefilt.cli.commands import define, path_argument
from spherefilt.options import groups
from spherefilt.options.schema import Options

_SECTIONS = {"Output": ("json",), "Reading": (*groups.READING, "spectrum_kind")}
_TITLES = {"bandlimit": "Band limit L", "seen_share": "Share of the sphere", "rms": "rms"}
_COMMON = ("json", "field", "index", "grid")


@define("info", _SECTIONS, path_argument("source", "FILE"), common=_COMMON)
def command(options: Options, threads: int, source: Path) -> None:
    """Say what a file holds and how it will be read.

    \b
    Example:
      spherefilt info earth --json
    """
    from spherefilt.io.text.results import json_text
    from spherefilt.pipeline.describing import describe

    if not options.verbose:  # the notes are part of the answer
        logging.getLogger("spherefilt").setLevel(logging.WARNING)
    facts = describe(source, options)
    if options.json:
        console.say_verbatim(json_text(facts).rstrip())
        return
    notes = [("Note", note) for note in facts.pop("notes", [])]
    shown = {name: _text(value) for name, value in facts.items() if name != "version"}
    titles = {name: _TITLES.get(name, name.replace("_", " ").capitalize()) for name in shown}
    console.show_facts([*((titles[name], text) for name, text in shown.items() if text), *notes])


def _text(value: object) -> str:
    if isinstance(value, list):
        return ", ".join(map(_text, value))
    return f"{value:.6g}" if isinstance(value, float) else "" if value is None else str(value)
