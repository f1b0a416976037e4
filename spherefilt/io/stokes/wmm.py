"""The World Magnetic Model's .cof: a line with the epoch and the name, rows of `n m g h ġ ḣ`, and
lines of 9s. It is Schmidt semi-normalised and in nT; ġ and ḣ are rates, and not errors.
"""

import re

from spherefilt.io.dataset import Dataset
from spherefilt.io.input_file import InputFile
from spherefilt.io.stokes import files, normalizations
from spherefilt.io.stokes.files import TextLayout
from spherefilt.io.stokes.rows import LEAD, Rows, parse_rows

_HEADER = re.compile(r"(?m)^\W*\d{4}(?:[.,]\d+)?\W+WMM")
_END = re.compile(rf"(?m)^{LEAD}9{{20}}")  # the official files have 48


class WmmLayout(TextLayout):
    INDICES = "%3d %3d"
    NUMBER = " %14.6f"
    VALUES_ONLY_TAIL = "zero"

    def header(self, rows: Rows, history: str) -> str:
        return self.preamble  # the model's own programs allow no comment


def is_model(preamble: str, body: str) -> bool:
    return bool(_HEADER.search(preamble) or _END.search(body[-1000:]))


def read(source: InputFile, preamble: str, body: str, newline: str) -> Dataset:
    end = found.start() if (found := _END.search(body)) else len(body)
    # Anything but 9s after the end is left in, where it is refused.
    end = len(body) if re.search(r"[0-8]", body[end:]) else end
    rows = parse_rows(body[:end], str(source), preamble.count("\n") + 1)
    normalization, note = normalizations.choose(
        source.reading.normalization, "schmidt", "as the World Magnetic Model is"
    )
    notes = [note, "The columns after h are rates of change; they are kept, but not used."]
    layout = WmmLayout(preamble, normalization, rows, body[:end], newline, trailer=body[end:])
    return files.dataset(source, "World Magnetic Model", layout, notes, errors=False, unit="nT")
