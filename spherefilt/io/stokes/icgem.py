"""Static ICGEM models: free text, keywords up to `end_of_head`, then `gfc ℓ m C S [σC σS]`."""

import re
from dataclasses import replace

from spherefilt.io import times
from spherefilt.io.dataset import Dataset, Gravity, Layer, Layout
from spherefilt.io.input_file import InputFile
from spherefilt.io.stokes import files, normalizations, preambles, products
from spherefilt.io.stokes.files import GRAVITY_NOTE, TextLayout
from spherefilt.io.stokes.rows import GAP, LEAD, Rows, check_declared_degree, parse_rows, unkeyed
from spherefilt.io.text.numbers import number_in
from spherefilt.runtime.errors import InputError

TITLE = "ICGEM"

_TIME_KEYS = "gfct|trnd|dot|acos|asin"
_BODY_START = re.compile(
    rf"(?im)^{LEAD}(?:end_of_head.*\n?|(?=(?:gfc|{_TIME_KEYS}){GAP}\d+{GAP}\d))"
)
_END_OF_HEAD = re.compile(rf"(?im)^{LEAD}end_of_head.*\n?")
_NORMS = {"fullynormalized": "4pi", "normalized": "4pi", "unnormalized": "unnorm"}
_NEW_HEADER = """\
The constants of 1 below are placeholders: the coefficients are the field's own values.

begin_of_head ==========================================================================
product_type           gravity_field
modelname              spherefilt
earth_gravity_constant 1.0
radius                 1.0
max_degree             0
errors                 unknown
norm                   fully_normalized
end_of_head ============================================================================
"""


class IcgemLayout(TextLayout):
    SUFFIX = ".gfc"
    INDICES = "gfc %5d %5d"
    NUMBER = " %23.16e"

    def header(self, rows: Rows, history: str) -> str:
        preamble = self.preamble
        if rows is not self.rows:
            preamble = _with_keyword(preamble, "max_degree", str(rows.bandlimit - 1))
        if self.values_only or (self.rows is None and rows.numbers.shape[1] < 4):
            preamble = _with_keyword(preamble, "errors", "no")
        # pyshtools finds keywords anywhere in a line and keeps the last, so the history comes
        # first, and never spells those that the header may not go on to override.
        history = re.sub(r"(?i)_(?=of_head|constant)", "-", history)
        return preambles.history_line(history) + preamble


def recognises(source: InputFile) -> bool:
    return _BODY_START.search(preambles.start_of(source)) is not None


def read(source: InputFile) -> Dataset:
    preamble, body, newline = files.load(source, _first_row)
    line = preamble.count("\n") + 1
    _refuse_grid(preamble, body, source)
    rows = parse_rows(unkeyed(body, "gfc", _TIME_KEYS, line, source), str(source), line)
    if preambles.heading(comments := preambles.without_history(preamble)):
        preambles.check_heading(comments, rows.numbers.shape[1] + 2, source)
    normalization, note = _normalization(preamble, source)
    notes = [note]
    if (declared := number_in(_keyword(preamble, "max_degree"))) and declared.is_integer():
        notes += check_declared_degree(rows, int(declared), source)
    errors = _errors_follow(_keyword(preamble, "errors"), rows, notes)
    gm, gravity = number_in(_keyword(preamble, "(?:earth_)?gravity_constant")), None
    if _keyword(preamble, "product_type") in ("gravity_field", "") and gm != 1:  # a placeholder
        notes.append(GRAVITY_NOTE)
        tide = files.tide_system(_keyword(preamble, "tide_system"))
        identity = products.identity(_keyword(preamble, "modelname"), source.path.name)
        gravity = Gravity(gm, number_in(_keyword(preamble, "radius")), tide, *identity)
    layout = IcgemLayout(preamble, normalization, rows, body, newline)
    data = files.dataset(source, TITLE, layout, notes, errors=errors)
    span = _span(preamble)
    return replace(data, layers=(Layer(time=times.middle(span), span=span),), gravity=gravity)


def new_layout(data: Dataset) -> Layout | None:
    return IcgemLayout(_NEW_HEADER) if files.is_real_scalar(data.field) else None


def _first_row(text: str) -> int:
    start = _END_OF_HEAD.search(text, 0, 2**18) or _BODY_START.search(text)
    return text.count("\n", 0, start.end() if start else 0) + 1


def _span(preamble: str) -> times.Span:
    """The format has no keyword for it, but many files give their period or a dated model name."""
    period = re.search(r"(?im)^\W*time_period_of_data\b(.*)", preamble)
    stated = times.span_of_name(period[1]) if period else ()
    return stated or times.span_of_name(_keyword(preamble, "modelname").upper())


def _refuse_grid(preamble: str, body: str, source: InputFile) -> None:
    words = r"(?im)^\W*(?:gridstep|grid_format|long(?:itude)?\W+lat(?:itude)?)\b"
    if re.search(words, preamble) and not _BODY_START.search(body[:4096]):
        raise InputError(
            f"{source} is an ICGEM grid (.gdf), which is not read; convert it to netCDF with "
            "harmonica.load_icgem_gdf(path).to_netcdf('grid.nc')."
        )


def _find_keyword(preamble: str, name: str) -> re.Match[str] | None:
    """The last line that gives a keyword, ignoring free text above `begin_of_head`."""
    preamble = preamble.replace("\u00a0", " ")
    begin = re.search(rf"(?im)^{LEAD}begin_of_head", preamble)
    pattern = re.compile(rf"(?im)^{LEAD}{name}[ \t,;:=\"']++([^\s,;\"']+(?: normali\w+)?)")
    return [None, *pattern.finditer(preamble, begin.start() if begin else 0)][-1]


def _keyword(preamble: str, name: str) -> str:
    found = _find_keyword(preamble, name)
    return found[1].lower() if found else ""


def _with_keyword(preamble: str, name: str, value: str) -> str:
    found = _find_keyword(preamble, name)
    return preamble[: found.start(1)] + value + preamble[found.end(1) :] if found else preamble


def _normalization(preamble: str, source: InputFile) -> tuple[str, str]:
    asked, stated = source.reading.normalization, _keyword(preamble, "norm")
    if not stated:
        return normalizations.choose(asked, "4pi", "the format's default")
    found = _NORMS.get(re.sub(r"[ _-]", "", stated).replace("ised", "ized"))
    if found is None and asked is None:
        raise InputError(
            f"{source} has the unknown norm {stated[:40]!r}; "
            f"give --normalization {'|'.join(normalizations.TITLES)}."
        )
    return normalizations.choose(asked, found or "4pi", "as its header says")


def _errors_follow(stated: str, rows: Rows, notes: list[str]) -> bool:
    if rows.has_errors and stated == "no":
        notes.append("The header says 'errors no', so the columns after S are not used.")
    elif rows.has_errors and stated == "calibrated_and_formal":
        notes.append("Of the two pairs of errors, the calibrated one is used.")
    return stated != "no"
