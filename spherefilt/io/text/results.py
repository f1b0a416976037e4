"""Results as CSV, Markdown and JSON, in which users' text stays text."""

import csv
import io
import json
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import Any

from spherefilt.runtime.atomic import atomic

Rows = Iterable[Mapping[str, object]]

_NUMBER = re.compile(r"[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?")
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r\n]")
# An underscore within a word is no markup.
_MARKUP = re.compile(r"[\\`*\[\]<>|&~$]|(?<![^\W_])_|_(?![^\W_])")


def write_csv(columns: Sequence[str], rows: Rows, path: Path, *, overwrite: bool) -> None:
    """Write numbers in full, and an apostrophe before text that a spreadsheet would evaluate."""
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(_csv_cell, columns))
    writer.writerows([_csv_cell(row.get(column)) for column in columns] for row in rows)
    write_text(text.getvalue(), path, overwrite)


def write_markdown(columns: Sequence[str], rows: Rows, path: Path, *, overwrite: bool) -> None:
    """Write a table with floats to four significant digits, and numbers aligned to the right."""
    body = [[row.get(column) for column in columns] for row in rows]
    rule = [
        "---:" if all(_is_number(row[i]) or row[i] is None for row in body) else "---"
        for i in range(len(columns))
    ]
    header, *cells = ([_markdown_cell(value) for value in row] for row in [columns, *body])
    write_text(
        "".join(f"| {' | '.join(row)} |\n" for row in [header, rule, *cells]), path, overwrite
    )


def write_json(obj: object, path: Path, *, overwrite: bool) -> None:
    write_text(json_text(obj) + "\n", path, overwrite)


def json_text(obj: object) -> str:
    """Strict JSON, with null for NaN and infinities. NumPy's values and paths are accepted."""
    finite = json.loads(json.dumps(builtin_types(obj)), parse_constant=lambda _: None)
    return json.dumps(finite, indent=2)


def write_text(text: str, path: Path, overwrite: bool) -> None:
    with atomic(path, overwrite=overwrite) as temporary:
        temporary.write_bytes(text.encode("utf-8", errors="backslashreplace"))


def _is_number(value: object) -> bool:
    return isinstance(value, Real) or _NUMBER.fullmatch(str(value)) is not None


def _csv_cell(value: object) -> str:
    text = "" if value is None else str(value)
    return "'" + text if _FORMULA.match(text) and not _is_number(value) else text


def _markdown_cell(value: object) -> str:
    if isinstance(value, Real) and not hasattr(value, "__index__"):
        return f"{float(value):.4g}"
    return _MARKUP.sub(r"\\\g<0>", " ".join(("" if value is None else str(value)).split()))


def builtin_types(value: Any) -> Any:
    """`value` in the types that JSON and YAML have."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): builtin_types(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [builtin_types(item) for item in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else value
