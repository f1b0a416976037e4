"""What the headings and titles of a table by degree say: names, units, and C_ℓ or D_ℓ."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

from spherefilt.runtime.errors import InputError

Scaling = Literal["cl", "dl"]

_DEGREES = {"l", "ell", "ells", "n", "deg", "degree", "degrees", "multipole", "multipolel"}
_FORMULA = re.compile(r"(?:l|ell)\*?\((?:l|ell)\+1\)")  # ℓ(ℓ+1)
_FULL_FORMULA = re.compile(_FORMULA.pattern + r".*/\(?2\*?(?:pi|π)")  # ℓ(ℓ+1)…/2π
_SYMBOL = r"(?<![a-z])([cd])(?:[_ ]?(?:ell|l)s?|\(l\))"  # C_ℓ or D_ℓ
_NAME_AND_UNIT = r"(.+?)\s*(?:\[(.+)\]|\((?![lℓ][)+]|2\*?(?:pi|π))(.+)\))"  # not (ℓ), (ℓ+1), (2π)
_KELVIN = r"(?:[µμunm]|mu|micro-?)?K(?:_?CMB)?"
_DOUBT = r"\b(?:not?|without|multipl(?:y|ied)|divided?|convert(?:ed)?)\b"
_CLASS_TITLE = re.compile(r"\[l\(l\+1\)/2pi\]\W*C_l'?s")
_SQUARED_KELVIN = re.compile(
    rf"(?<!\w)(?:{_KELVIN}|[(\[]{_KELVIN}[)\]])(?:\^2|\*\*2|2|²)(?!\w)", re.IGNORECASE
)


@dataclass(frozen=True)
class Heading:
    """A column's label, taken apart: "D_l^TT [uK^2]" has the name "tt"."""

    label: str
    name: str = ""  # letters and digits in lower case, without C_ℓ or D_ℓ and the unit
    unit: str = ""
    scaling: Scaling | None = None

    @property
    def is_degree(self) -> bool:
        return self.name in _DEGREES


def parse_heading(label: str, unit: str = "") -> Heading:
    text = re.sub(r"^\d+:", "", label.strip())  # CLASS numbers its columns
    if match := re.fullmatch(_NAME_AND_UNIT, text):
        inner = match[2] or match[3]
        if not re.fullmatch(r"[TEB]{2}", inner, re.IGNORECASE):
            text, unit = match[1], unit or inner
    text = _without_latex(text)
    scaling: Scaling | None = None
    if _FORMULA.search(compact := text.replace(" ", "")):
        # Without the 2π it is neither kind, and keeps a name that nobody knows.
        if _FULL_FORMULA.search(compact):
            scaling, text = "dl", "".join(re.findall(r"tt|ee|bb|te|tb|eb|pp", compact))
    elif match := re.search(_SYMBOL + r"(?=[teb]{2}|[^a-z]|$)", text):
        scaling, text = "cl" if match[1] == "c" else "dl", text.replace(match[0], "", 1)
    return Heading(label.strip(), re.sub(r"[^a-z0-9]", "", text), unit.strip(), scaling)


def find_headings(
    preamble: Sequence[str], width: int, known: Callable[[Heading], bool], source: str
) -> list[Heading]:
    """The headings of `width` columns, from the last line that has them; none if no line does."""
    for line in reversed(preamble):
        headings = [parse_heading(cell) for cell in _cells(line)]
        has_degree = any(heading.is_degree for heading in headings)
        names = sum(map(known, headings))
        # The first column may lack a name: the degrees, or the index that pandas writes.
        if len(headings) == width - 1 and (
            line.startswith((",", ";", '""')) if has_degree else 2 * names > len(headings)
        ):
            return [Heading(""), *headings]
        if len(headings) == width and (has_degree or 2 * names > width):
            return headings
        if has_degree and names + 1 == len(headings) > width:
            raise InputError(
                f"{source}: the header {line[:60]!r} has {len(headings)} names for {width} "
                f"column{'s' * (width > 1)} of numbers; fill in the empty one, or remove its name."
            )
        if width > 2 and 2 * (names + has_degree) > max(2, len(headings)):
            raise InputError(
                f"{source}: the header {line[:60]!r} has {len(headings)} names for {width} "
                "columns; give each column one name, without spaces."
            )
    return []


def stated_scaling(preamble: Sequence[str]) -> Scaling | None:
    """C_ℓ or D_ℓ, if the lines above a table leave no doubt."""
    if _class_title(preamble):  # the lines below it give advice on other quantities
        return "dl"
    text = _without_latex("\n".join(preamble))
    if re.search(_DOUBT, text):
        return None
    if _FORMULA.search(compact := text.replace(" ", "")):
        return "dl" if _FULL_FORMULA.search(compact) else None
    symbols = set(re.findall(_SYMBOL + r"(?![a-z])", text))
    return "cl" if symbols == {"c"} else "dl" if symbols == {"d"} else None


def stated_unit(preamble: Sequence[str]) -> str:
    """The unit of temperature power that the lines above a table name, if they name just one."""
    units = set(_SQUARED_KELVIN.findall("\n".join(preamble)))
    return units.pop() if len(units) == 1 else ""


def is_relative(preamble: Sequence[str]) -> bool:
    """Whether the table is CLASS's, of ΔT/T."""
    return "dimensionless" in _class_title(preamble)


def _class_title(preamble: Sequence[str]) -> str:
    titles = (line for line in preamble if _CLASS_TITLE.search(line))
    return next((line for line in titles if not re.search(_DOUBT, line.lower())), "")


def _without_latex(text: str) -> str:
    return re.sub(r"[\\${}]", "", text.lower().replace("ℓ", "l"))


def _cells(line: str) -> list[str]:
    """The labels on a line, each with its bracketed unit."""
    line = re.sub(r"(?i)^[#%!/\s]*(?:columns?\s*[:=])?", "", re.sub("[\"']", "", line[:2000]))
    for separator in (";", "\t", r",(?![^(\[]*[)\]])", r"\s+(?![\s(\[])"):
        cells = [cell.strip() for cell in re.split(separator, line) if cell.strip()]
        if len(cells) > 1:
            break
    return cells
