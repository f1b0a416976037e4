"""Which two variables are the eastward and the northward component of one vector field."""

import re
from collections.abc import Sequence

from spherefilt.io import meanings
from spherefilt.io.netcdf.attributes import Variables, scopes, text
from spherefilt.io.netcdf.files import Variable

# A word in the name of an eastward component, and what stands for it in the northward one's.
_STANDARD = {"eastward": "northward", r"(?<![a-z])x(?![a-z])": "y"}
# What follows u and v in the names of CMIP, ECMWF, NCEP, AVISO and ocean models.
_ENDINGS = r"\d+[mn]?|as?|os?|g|gosa?|wnd|wi?nd|grd|vel|curr?|comp|flx|ice"
_NAMES = {
    rf"(?:(?<![a-z])|(?<=tau)|(?<=si))u(?=({_ENDINGS})?(?![a-z]))": "v",
    r"(?<=tau)x|^x(?=_wind)": "y",
    "east": "north",
    "zonal": "meridional",
}


def pair_of(name: str, among: Sequence[str], variables: Variables) -> tuple[str, str] | None:
    """The northward and the eastward component, if `name` has one partner `among` these."""
    pairs = [pair for other in among if other != name for pair in ((name, other), (other, name))]
    ranks = {pair: _evidence(*pair, variables) for pair in pairs}
    best = [pair for pair, rank in ranks.items() if rank and rank == max(ranks.values())]
    return best[0] if len(best) == 1 else None


def is_signed(variable: Variable) -> bool:
    """Whether this is a component itself, and not an error or a count of one."""
    return not meanings.of(variable.name, stated=text(variable, "standard_name"))


def _evidence(north: str, east: str, variables: Variables) -> int:
    """0 for no pair. Standard names decide if both have one; names tell u10's v10 from v100."""
    pair = variables[north], variables[east]
    if scopes(north) != scopes(east) or pair[0].get_dims() != pair[1].get_dims():
        return 0
    if text(pair[0], "units") != text(pair[1], "units"):
        return 0
    named = _turns_into(pair[1].name, pair[0].name, _NAMES)
    stated = [text(each, "standard_name").replace("unknown", "") for each in pair]  # ECMWF's none
    if not all(stated):
        return named
    return 1 + named if _turns_into(stated[1], stated[0], _STANDARD) else 0


def _turns_into(east: str, north: str, words: dict[str, str]) -> bool:
    east, north = east.lower(), north.lower()
    return east != north and any(re.sub(old, new, east) == north for old, new in words.items())
