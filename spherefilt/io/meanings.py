"""What a map beside the data holds: one table for columns, extensions and variables alike."""

import re
from enum import Enum

import numpy as np

from spherefilt.geometry.arrays import Array
from spherefilt.io import units


class Meaning(Enum):
    """Each value follows "is taken as the" in a message."""

    SIGMA = "standard error"
    VARIANCE = "variance"
    WEIGHT = "weight (inverse variance)"
    HITS = "relative weight"  # hits or an exposure: the inverse variance, but for a factor
    FLAGS = "flags (0 is good)"


# The power of a map that is the variance.
POWERS = {Meaning.VARIANCE: 1, Meaning.SIGMA: 2, Meaning.WEIGHT: -1}

INVERSE_VARIANCE = "IVM|IVARS?|INV(ERSE)?_?(VAR(IANCE)?|MSE)"
HIT_COUNT = "N_?OBS|(N_?)?HITS?|NUMBER_OF_OBSERVATIONS"
# The words that tell, in a name, in astropy's UTYPE or in a CF standard_name. The first row that
# has one decides, so an "inverse variance" is a weight and an "error variance" is a variance.
WORDS = {
    Meaning.FLAGS: "DQ|FLAGS?|FLG|QUAL(ITY)?|QC|BPM|BAD_?PIX(ELS?)?",
    Meaning.WEIGHT: f"WEIGHTS?|WHT|WGT|WT|{INVERSE_VARIANCE}",
    Meaning.VARIANCE: (
        "(ERR(OR)?_)?VAR(IANCE)?|(?<=_)COV|COV(?=_)|MSE|^STAT$|(SIGMA|RMS)_SQ(UARED)?"
    ),
    Meaning.SIGMA: (
        "SERROR|(STANDARD_|STD_?)?ERR(OR)?S?|STD(_?DEV)?|STDEV|STANDARD_DEVIATION|SIGMA|RMSE?"
        "|UNC(ERT(AINTY)?)?"
    ),
    Meaning.HITS: f"{HIT_COUNT}|EXP(OSURE|TIME|MAP)?|COVERAGE",
}


def of(name: str, unit: str = "", data_unit: str = "", stated: str = "") -> Meaning | None:
    """What a side map holds, or None if nothing tells.

    What its file has `stated` (UTYPE, standard_name) comes first, and then its name. The data's
    own unit comes last, because headers are often copied; its square outweighs a vague "error".
    """
    worded, measured = by_words(stated) or by_words(name), by_unit(unit, data_unit)
    return measured or worded if worded in (None, Meaning.SIGMA) else worded


def gives_level(name: str, unit: str = "", data_unit: str = "", stated: str = "") -> bool:
    """Whether a map gives the variance itself. A mere "weight" is often an exposure time."""
    meaning = of(name, unit, data_unit, stated)
    if meaning is Meaning.WEIGHT:
        return _has(f"{stated} {name}", INVERSE_VARIANCE) or by_unit(unit, data_unit) is meaning
    return meaning in POWERS


def by_words(text: str) -> Meaning | None:
    """The meaning of any word in a text such as ERR, tosStderr or StdDevUncertainty."""
    return next((each for each, pattern in WORDS.items() if _has(text, pattern)), None)


def _has(text: str, pattern: str) -> bool:
    words = "_".join(re.findall("[A-Z0-9]+", re.sub("(?<=[a-z])(?=[A-Z])", "_", text).upper()))
    return bool(re.search(f"(^|_)({pattern})(_|$)", words))


def by_unit(unit: str, data_unit: str) -> Meaning | None:
    """A standard error has the data's unit, a variance its square, and a weight the inverse."""
    fitting = [each for each, power in POWERS.items() if units.factor(unit, data_unit, 2 // power)]
    return fitting[0] if len(fitting) == 1 else None  # all three fit a pure number


def as_variance(values: Array, meaning: Meaning, unit: str = "", data_unit: str = "") -> Array:
    """A map of one of the `POWERS` as a variance, in the square of the data's unit.

    It is NaN where there is no weight, and negative where the map is.
    """
    power = POWERS[meaning]
    # Some files give a variance or a weight the unit of the map, not a power of it.
    exact = units.factor(unit, data_unit, 2 // power)
    factor = exact**power if exact else (units.conversion_factor(unit, data_unit) or 1.0) ** 2
    with np.errstate(divide="ignore", over="ignore"):
        variance = np.copysign(values**power * factor, values)
    return np.where(np.isinf(variance), np.nan, variance)


def note(name: str, meaning: Meaning, owner: str) -> str:
    return f"{name} is taken as the {meaning.value} of {owner}."
