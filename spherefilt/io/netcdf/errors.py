"""Which variables of a netCDF file hold the errors, the counts and the flags of a map."""

import math
import re
from typing import NamedTuple

import numpy as np

from spherefilt.geometry.arrays import Array
from spherefilt.io import meanings, units
from spherefilt.io.meanings import POWERS, Meaning
from spherefilt.io.netcdf.attributes import Variables, referred, scopes, text
from spherefilt.io.netcdf.files import Variable
from spherefilt.io.netcdf.variables import Image, is_numeric
from spherefilt.runtime.errors import InputError

# The words of `flag_meanings` that disown a value, as in GHRSST, Argo and QARTOD.
_BAD = re.compile(r"(?<![a-z])(?<!not_)(?<!no_)(bad|fail|invalid|missing|no_data|reject)", re.I)


class Side(NamedTuple):
    name: str
    meaning: Meaning


class Sides(NamedTuple):
    errors: Side | None
    hits: Side | None
    flags: Side | None
    notes: list[str]  # on any that are left unused


def sides_of(image: Image, variables: Variables) -> Sides:
    """Of each sort, the one variable that is most closely tied to the map."""
    ranks, unit = _candidates(image, variables), text(variables[image.name], "units")
    found, notes = [], []
    for sort in (POWERS, [Meaning.HITS], [Meaning.FLAGS]):
        tied = ([Side(n, m) for n, m in rank.items() if m and m in sort] for rank in ranks)
        usable = []
        for side in next(filter(None, tied), []):
            if _suits(side.meaning, own := text(variables[side.name], "units"), unit):
                usable.append(side)
            else:
                notes.append(
                    f"{side.name} is not used as the errors of {image.name}, since its unit "
                    f"'{own}' does not convert to '{unit}'."
                )
        if len(usable) > 1:
            notes.append(
                f"{' and '.join(side.name for side in usable)} may each be the "
                f"{usable[0].meaning.value} of {image.name}, so none is used; give one as "
                "FILE:NAME to --noise-variance, --hits or --mask."
            )
        found.append(usable[0] if len(usable) == 1 else None)
    return Sides(found[0], found[1], found[2], notes)


def flagged(flags: Array, variable: Variable, present: Array) -> Array | None:
    """The pixels that flags disown; None if that cannot be told.

    CF's `flag_meanings` decide. Without them 0 is good, if most pixels with data have it.
    """
    if not (words := text(variable, "flag_meanings").split()):
        bad = np.nan_to_num(flags) != 0
        return bad if 2 * np.count_nonzero(bad & present) < np.count_nonzero(present) else None
    masks, values = (np.ravel(getattr(variable, key, [])) for key in ("flag_masks", "flag_values"))
    masks, values = (
        masks if masks.size else np.full(values.size, -1),
        values if values.size else masks,
    )
    fits = all(each.dtype.kind in "iuf" and each.size == len(words) for each in (masks, values))
    if not (fits and any(map(_BAD.search, words))):
        return None
    bits, bad = np.nan_to_num(flags).astype(np.int64), np.zeros(flags.shape, bool)
    for word, mask, value in zip(words, masks, values, strict=True):
        if _BAD.search(word):
            bad |= bits & int(mask) == int(value)
    return bad & ~np.isnan(flags)


def multiplier(variable: Variable, source: object) -> float:
    """How many standard errors the values are (CF appendix C)."""
    stated = text(variable, "standard_error_multiplier")
    try:
        count = float(stated or 1)
    except ValueError:
        count = math.nan
    if not 0 < count < math.inf:
        raise InputError(
            f"{source}: {variable.name} has standard_error_multiplier = {stated}; set it to a "
            "positive number."
        )
    return count


def _candidates(image: Image, variables: Variables) -> list[dict[str, Meaning | None]]:
    """Those that the map lists; then the nearest that have its name or its standard name."""
    own = variables[image.name]
    spatial, standard = {own.get_dims()[axis] for axis in image.axes}, text(own, "standard_name")
    fitting, stated = {}, {}
    for name, other in variables.items():
        # CF adds a modifier, such as standard_error, to the standard name of the owner.
        owner, _, modifier = text(other, "standard_name").rpartition(" ")
        is_along = spatial <= set(other.get_dims()) <= set(own.get_dims())
        is_anothers = owner and standard and owner.strip() != standard
        if other is not own and is_numeric(other) and is_along and not is_anothers:
            fitting[name], stated[name] = other, meanings.by_words(modifier)
    listed = [n for n in referred(image.name, "ancillary_variables", variables) if n in fitting]
    # A bare name counts only if it is listed: sigma is also a density and a vertical axis.
    ranks = [
        {n: stated[n] for n in listed},
        {n: stated[n] or _named_after(fitting[n].name, own.name) for n in listed},
        {n: stated[n] or meanings.by_words(fitting[n].name) for n in listed},
    ]
    for scope in scopes(image.name):
        if variables.get(scope + own.name, own) is not own:
            break  # errors from here up are those of a namesake
        near = {
            n: _named_after(v.name, own.name) for n, v in fitting.items() if scopes(n)[0] == scope
        }
        ranks.append({n: stated[n] or meaning for n, meaning in near.items() if meaning})
    if standard and sum(text(v, "standard_name") == standard for v in variables.values()) == 1:
        ranks.append({n: stated[n] for n, v in fitting.items() if " " in text(v, "standard_name")})
    return ranks


def _named_after(name: str, owner: str) -> Meaning | None:
    """The meaning of a name such as sst_std or tosStderr, which adds one word to its owner's."""
    start = f"(?i:{re.escape(owner)})(_|(?<=[a-z0-9])(?=[A-Z][a-z]))"
    words = meanings.WORDS.items()
    return next((each for each, word in words if re.fullmatch(f"{start}(?i:{word})", name)), None)


def _suits(meaning: Meaning, unit: str, map_unit: str) -> bool:
    if meaning not in POWERS or units.factor(unit, map_unit, 2 // POWERS[meaning]):
        return True
    # A variance often bears the unit of its map, unsquared. A bare weight may be an area.
    is_alike = unit.lower() in ("", map_unit.lower())
    return meaning is not Meaning.WEIGHT and (is_alike or (POWERS[meaning] == 1 and not map_unit))
