"""Factors between units, in the many spellings that files use.

astropy converts them, once they are respelt: it refuses K_CMB, muK, (uK)^2 and metres.
"""

import re
import warnings

_UNKNOWN = {"", "unknown", "none", "n/a", "na", "arbitrary", "undefined", "-"}
_SCALES = {
    "cmb": r"cmb|thermodynamic|thermo|therm",
    "rj": r"rj|rayleigh-jeans|antenna|ant",
}
_WORDS = {
    r"(?<![a-z])(?:mu|micro)[ -]?(?=[a-z])": "u",
    r"milli-?": "m",
    r"kilo-?": "k",
    r"centi-?": "c",
    r"kelvins?": "K",
    r"(?:deg(?:rees?|s)?[ _]?|°\s?)(?:celsius|[CK])(?![a-z])|celsius": "K",  # as differences
    r"met(?:er|re)s?": "m",
    r"(?<![a-z])uk(?![a-z])": "uK",
    r"[ *.]sr$": "",  # a power spectrum may count the steradian that its harmonics carry
}


def conversion_factor(unit_from: str, unit_to: str) -> float | None:
    """What to multiply amplitudes by; None if a unit is unknown or the two are unrelated."""
    return factor(unit_from, unit_to, 1)


def power_factor(spectrum_or_variance_unit: str, map_unit: str) -> float | None:
    """What to multiply a power by to have it in the square of `map_unit`; None as above."""
    return factor(spectrum_or_variance_unit, map_unit, 2)


def are_unrelated(unit: str, data_unit: str) -> bool:
    """Whether both units are known, and the first is neither the second nor its square."""
    known = all(factor(each, each, 1) for each in (unit, data_unit))
    return known and not (factor(unit, data_unit, 1) or factor(unit, data_unit, 2))


def factor(unit_from: str, unit_to: str, power: int) -> float | None:
    """What to multiply by to have values in a power of `unit_to`; None as above."""
    if not (unit_from and unit_to):
        return None
    (source, source_scale), (target, target_scale) = _parse(unit_from), _parse(unit_to)
    if source.lower() in _UNKNOWN or target.lower() in _UNKNOWN:
        return None
    if len({source_scale, target_scale} - {""}) > 1:  # that factor depends on the frequency
        return None
    if source == {1: target, 2: _squared(target)}.get(power):
        return 1.0
    from astropy import units

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            # astropy takes an exponent on a bare name, but not on brackets.
            bracketed = re.fullmatch(r"(1?\s*/\s*)?\(([^()]+)\)\^?\(?(-?\d)\)?", source)
            inverse, base, exponent = bracketed.groups() if bracketed else ("", source, "1")
            given = units.Unit(base) ** (int(exponent) * (-1 if inverse else 1))
            return float(given.to(units.Unit(target) ** power))
        except (ValueError, TypeError, ArithmeticError):
            return None


def _squared(unit: str) -> str:
    return f"{unit}^2" if unit.isalpha() else f"({unit})^2"


def _parse(unit: str) -> tuple[str, str]:
    """The unit as astropy spells it, and its temperature scale: "cmb", "rj" or ""."""
    text = re.sub(r"(?i)µ|\\mu\s*", "u", unit).replace("²", "^2").replace("**", "^")
    text = re.sub(r"\\(?:rm|mathrm)\s*|[${}\[\]]", "", text).strip()
    for word, symbol in _WORDS.items():
        text = re.sub(word, symbol, text, flags=re.IGNORECASE)
    scale = ""
    for name, words in _SCALES.items():
        pattern = rf"([Kk](?:\^?2)?)[ ,_-]*(?:\((?:{words})\)|(?:{words}))(?![a-z])"
        text, found = re.subn(pattern, lambda match: match[1].upper(), text, flags=re.IGNORECASE)
        scale = name if found else scale
    return re.sub(r"^([A-Za-z]+)2$", r"\1^2", text), scale
