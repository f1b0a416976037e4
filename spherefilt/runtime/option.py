"""The declaration of one option, which serves command lines, configs and Python alike."""

from typing import Any, NamedTuple

from spherefilt.runtime import parsers


class Option(NamedTuple):
    parse: parsers.Parser[Any]
    metavar: str  # empty for a flag
    help: str
    default: Any = None

    @classmethod
    def flag(cls, help: str) -> "Option":
        return cls(parsers.flag, "", help, False)


def flag_of(name: str) -> str:
    """An option's name as the command line spells it."""
    return "--" + name.replace("_", "-")
