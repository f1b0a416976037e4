"""The schema as keyword arguments: signatures and docstrings for `help`, and a stub for editors.

`make stubs` runs this module, which prints the stub.
"""

import inspect
import re
import textwrap
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

from spherefilt.options import groups
from spherefilt.options.schema import SCHEMA
from spherefilt.options.validation import SPELLINGS
from spherefilt.runtime.parsers import accepted

Function = TypeVar("Function", bound=Callable[..., Any])

# The options of each function in `api`.
KEYWORDS = {
    "read": (*groups.READING, "threads"),
    "denoise": (*groups.DENOISE, "threads"),
    "design_filter": (*groups.DESIGN, "threads"),
    "wavelet_transform": (*groups.TRANSFORM, "threads"),
    "inverse_wavelet_transform": ("threads",),
}
# Where the command line's help would mislead; a key is an option, or a function and an option.
_HELP = {
    "uncertainty": "Put the error's standard deviation in each pixel in the result.",
    "draws": "Put maps drawn from the posterior in the result, each made when it is asked for.",
    "filter": "Apply a filter made by `design_filter`.",
    "baseline": "Give gravity as water, whose mean over START/END, or over 'all', is zero.",
    "design_filter.joint": "Learn the filter from the monthly gravity fields in `source`.",
    "design_filter.method": "optimal (the default) or optimal-block.",
}
_STUB_HEAD = """\
# Written by `make stubs` from the schema of options. Do not edit.
# ruff: noqa: E501
# fmt: off
from collections.abc import Sequence
from os import PathLike
from typing import Literal, TypedDict

from spherefilt.api import Filter, Input
"""


def documented(function: Function) -> Function:
    """Spell out `**options` in the function's signature and at the end of its docstring."""
    signature = inspect.signature(function)
    *parameters, _ = signature.parameters.values()
    lines = [inspect.getdoc(function) or "", "", "Parameters", "----------"]
    for name, annotation, help in _keywords(function.__name__):
        kind = inspect.Parameter.KEYWORD_ONLY
        parameters.append(
            inspect.Parameter(name, kind, default=None, annotation=f"{annotation} | None")
        )
        lines += [f"{name} : {annotation}, optional", textwrap.indent(textwrap.fill(help), "    ")]
    function.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    function.__doc__ = "\n".join(lines)
    del function.__annotations__["options"]  # it names a class that only the stub has
    return function


def stub() -> str:
    """The text of api_options.pyi: a TypedDict for each function."""
    lines = [_STUB_HEAD]
    for function in KEYWORDS:
        lines.append(f"class {function.title().replace('_', '')}(TypedDict, total=False):")
        for name, annotation, help in _keywords(function):
            lines += [f"    {name}: {annotation} | None", f"    {help!r}"]
        lines.append("")
    return "\n".join(lines)


def _keywords(function: str) -> Iterator[tuple[str, str, str]]:
    """The name, type and help of each keyword, with its other spellings."""
    for name in KEYWORDS[function]:
        option = SCHEMA[name]
        help = option.described(_HELP.get(f"{function}.{name}", _HELP.get(name)))
        help = re.sub(r"--([a-z-]+)", lambda flag: f"`{flag[1].replace('-', '_')}`", help)
        yield name, accepted(option.parse), help
        for other in (other for other, own in SPELLINGS.items() if own == name):
            yield "L" if other == "l" else other, accepted(option.parse), f"The same as `{name}`."


if __name__ == "__main__":
    print(stub(), end="")
