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

    def described(self, help: str | None = None) -> str:
        """Its help, or another in its place, followed by its default."""
        shown = f"{self.default:g}" if isinstance(self.default, float) else self.default
        default = f" Default: {shown}." if self.metavar and shown is not None else ""
        return (help or self.help) + default


def flag_of(name: str) -> str:
    """An option's name as the command line spells it."""
    return "--" + name.replace("_", "-")
