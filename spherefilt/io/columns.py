"""Which of a file's named columns or arrays are the field, and which are its errors."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from spherefilt.geometry.fields import Kind
from spherefilt.io import meanings, units
from spherefilt.io.dataset import Reading, UnfitOption
from spherefilt.io.meanings import Meaning

NEW_NAMES = {
    Kind.IQU: ("I_STOKES", "Q_STOKES", "U_STOKES"),
    Kind.QU: ("Q_STOKES", "U_STOKES"),
    Kind.COMPLEX: ("REAL", "IMAG"),
}
_KINDS = {("I", "Q", "U"): Kind.IQU, ("Q", "U"): Kind.QU, ("REAL", "IMAG"): Kind.COMPLEX}
# What a name means, in every format. The first pattern that matches the whole name decides.
_MEANINGS = {
    "I": "SIGNAL|TEMP|INTENSITY",
    "REAL": "REAL",
    "IMAG": "IMAG|IMAGINARY",
    "VARIANCE": meanings.WORDS[Meaning.VARIANCE],
    "SIGMA": meanings.WORDS[Meaning.SIGMA],
    "HITS": meanings.HIT_COUNT,
    "IVAR": meanings.INVERSE_VARIANCE,
    "II": "(II|TT)(_COV)?|COV_(II|TT)|[IT]_VAR(IANCE)?",
    "QQ": "QQ(_COV)?|COV_QQ|Q_VAR(IANCE)?",
    "UU": "UU(_COV)?|COV_UU|U_VAR(IANCE)?",
    "QU": "QU_COV|COV_QU",
    "IQ": "[IT]Q_COV|COV_[IT]Q",
    "IU": "[IT]U_COV|COV_[IT]U",
    "INDEX": (
        r"(HPX?|HEALPIX)_?(INDEX|IDX|ID|PIX(EL)?|[0-9]+)|HPX|HEALPIX"
        "|I?PIX(EL)?(_?(INDEX|IDX|ID|NUM(BER)?|NO))?"
    ),
    "COORDINATE": "(RA|DEC?)_?([JB]?(2000|1950)|ICRS|DEG)?|(G|E|GAL_?)?(LON(GITUDE)?|LAT(ITUDE)?)",
    "BAND": "(CHANNEL|ENERGY|BIN)_?[0-9]+",
    "AUXILIARY": (
        r"(.*_)?(COV|VAR|VARIANCE|RMS|SIGMA|STD(DEV)?|ERR(OR)?|UNC(ERTAINTY)?"
        r"|.?MASK|WEIGHTS?|HITS?|OBS)(_.*)?"
    ),
}
# Names that have a meaning only beside one of some others.
_IN_COMPANY = {
    "QU": ("QU", {"QQ", "UU"}),
    **dict.fromkeys(("IQ", "TQ"), ("IQ", {"QQ"})),
    **dict.fromkeys(("IU", "TU"), ("IU", {"UU"})),
    "THETA": ("COORDINATE", {"PHI"}),
    "PHI": ("COORDINATE", {"THETA"}),
    "L": ("COORDINATE", {"B"}),
    "B": ("COORDINATE", {"L"}),
}
_STOKES = {"I": "I|T|TEMPERATURE", "Q": "Q|(GAMMA|SHEAR)_?1", "U": "U|(GAMMA|SHEAR)_?2"}
_SIGNALS = ("", "I", "Q", "U", "REAL", "IMAG", "BAND")
_PLACES = ("INDEX", "COORDINATE")
_BY_ROLE = {"T": "I"} | {word: word for word in ("I", "Q", "U", "II", "QQ", "UU", "QU")}
_POWERS = {"VARIANCE": 1, "SIGMA": 2}


@dataclass(frozen=True)
class Choice:
    """The positions of the field's components among the names."""

    positions: tuple[int, ...]
    kind: Kind = Kind.SCALAR
    notes: tuple[str, ...] = ()


def role(name: str) -> str:
    """What a name means: I, Q, U, a key of `_MEANINGS`, or "" for any other data."""
    word = re.sub(r"[^A-Z0-9]+", "_", name.upper()).strip("_")
    for meaning, pattern in _MEANINGS.items():
        if re.fullmatch(pattern, word):
            return meaning
    for meaning, letter in _STOKES.items():
        if re.fullmatch(rf"(.*_|STOKES)?({letter})(_.*|STOKES|POL.*|MAP)?", word):
            return meaning
    return ""


def roles_of(names: Sequence[str]) -> list[str]:
    """The `role` of each name among the others: a bare QU beside QQ is a covariance."""
    present = {name.upper() for name in names} | set(map(role, names))
    hints = (_IN_COMPANY.get(name.upper(), ("", set())) for name in names)
    return [
        meaning if company & present else role(name)
        for name, (meaning, company) in zip(names, hints, strict=True)
    ]


def choose(names: Sequence[str], wanted: Sequence[str] | None, source: object) -> Choice:
    """The `wanted` columns; by default I, Q, U or Q, U if so named, else the first with data."""
    roles = roles_of(names)
    if wanted:
        return _combined([find(word, names, source) for word in wanted], names, source)
    for group, kind in _KINDS.items():
        if set(group) <= set(roles):
            positions, chosen = tuple(map(roles.index, group)), kind
            break
    else:
        ranks = [(meaning not in _SIGNALS) + (meaning in _PLACES) for meaning in roles]
        first = ranks.index(min(ranks)) if ranks else 0
        positions, chosen = (first,), Kind.SCALAR
    if len(positions) == len(names):
        return Choice(positions, chosen)
    taken = ", ".join(names[i] for i in positions)
    return Choice(
        positions, chosen, (f"Read {taken} out of {_listed(names)}; --field picks others.",)
    )


def choose_layers(names: Sequence[str], reading: Reading, source: object) -> list[Choice]:
    """The columns of each layer of a stack; for any other reading, the one `choose` gives.

    Layers are the columns that --field names, else the numbered bands, else in a lone file all
    that hold data. Those named as Stokes parameters go together, in the order of the file.
    """
    roles, wanted = roles_of(names), reading.field
    if wanted:
        positions = list(dict.fromkeys(find(word, names, source) for word in wanted))
    else:
        taken = ("BAND",) if "BAND" in roles or reading.stack > 1 else _SIGNALS
        positions = [i for i, meaning in enumerate(roles) if meaning in taken]
    if not reading.stack or len(positions) < 2:
        return [choose(names, wanted, source)]
    groups, kind = [(i,) for i in positions], Kind.SCALAR
    for group, candidate in _KINDS.items():
        parts = [[i for i in positions if roles[i] == meaning] for meaning in group]
        if parts[0] and len(set(map(len, parts))) == 1:
            groups, kind = list(zip(*parts, strict=True)), candidate
            break
    if len(groups) == 1:
        return [choose(names, wanted, source)]
    notes: tuple[str, ...] = ()
    if not wanted:
        listed = _listed(["+".join(names[i] for i in group) for group in groups])
        notes = (f"The layers are {listed}; --field picks others.",)
    return [Choice(group, kind, notes) for group in groups]


def find(word: str, names: Sequence[str], source: object) -> int:
    """The position of a column given by name, by Stokes letter, or by number from 1."""
    word = word.strip()
    roles = roles_of(names)
    for key, keys in [
        (word, list(names)),
        (word.upper(), [name.upper() for name in names]),
        (_BY_ROLE.get(word.upper()), roles),
        (word, [str(number + 1) for number in range(len(names))]),
    ]:
        if key is not None and key in keys:
            return keys.index(key)
    raise UnfitOption(
        f"{source} has no field '{word}'; give --field with a name or a number from 1 out of "
        f"{_listed(names)}.",
        option="field",
    )


def _combined(positions: list[int], names: Sequence[str], source: object) -> Choice:
    if len(positions) == 1:
        return Choice((positions[0],))
    roles = [role(names[i]) for i in positions]
    taken = ", ".join(names[i] for i in positions)
    for group, kind in _KINDS.items():
        if sorted(group) == sorted(roles):
            return Choice(tuple(positions[roles.index(meaning)] for meaning in group), kind)
        if len(group) == len(set(positions)) == len(positions) and all(
            found in ("", "BAND", meaning, 2 * meaning)
            for found, meaning in zip(roles, group, strict=True)
        ):
            return Choice(tuple(positions), kind, (f"{taken} are taken as {', '.join(group)}.",))
    raise UnfitOption(
        f"{source}: {taken} do not make one field; give --field one name, or those of Q,U or "
        "I,Q,U.",
        option="field",
    )


def error_power(name: str, owner: str | None = None) -> int:
    """The power that makes a column a variance: 1 for X_var, 2 for X_std, else 0.

    X must be `owner` if that is given, and else may be anything or absent.
    """
    if meanings.by_words(name) is Meaning.WEIGHT and owner is None:
        return 0
    prefix = "(.*_)?" if owner is None else f"{re.escape(owner)}_"
    for meaning, power in _POWERS.items():
        if re.fullmatch(f"{prefix}({_MEANINGS[meaning]})", name, re.IGNORECASE):
            return power
    return 0


def errors_of(names: Sequence[str], choice: Choice) -> dict[str, tuple[int, ...]]:
    """The positions of the chosen field's "variance", "qu_covariance" and "hits", where present.

    A "variance" may be a standard error; `error_power` tells.
    """
    roles = roles_of(names)
    first = choice.positions[0]
    leads = all(meaning in _PLACES for meaning in roles[:first])
    own = roles[first] if roles[first] not in ("", "BAND") else "I" if leads else ""
    if own not in _SIGNALS:
        return {}

    def having(*meanings: str) -> tuple[int, ...]:
        return tuple(map(roles.index, meanings)) if set(meanings) <= set(roles) else ()

    def named_after(owner: str) -> list[int]:
        return [i for i, name in enumerate(names) if error_power(name, owner)][:1]

    is_scalar = choice.kind is Kind.SCALAR
    letters = (own,) if is_scalar else choice.kind.pixel_names
    variance = having(*(2 * letter for letter in letters)) if own or not is_scalar else ()
    named = tuple(i for position in choice.positions for i in named_after(names[position]))
    if not variance and len(named) == len(choice.positions):
        variance = named
    if not variance and is_scalar and not (own in ("Q", "U") and having("Q", "U")):
        variance = having("VARIANCE") or having("SIGMA")
    covariance = having("QU") if 2 in choice.kind.spins else ()
    hits = having("HITS") or having("IVAR")
    found = {"variance": variance, "hits": hits, "qu_covariance": covariance}
    return {attribute: positions for attribute, positions in found.items() if positions}


def error_note(error: str, owner: str, power: int) -> str:
    return f"{error} is taken as the {'standard error' if power == 2 else 'variance'} of {owner}."


def unit_caution(unit: str, data_unit: str) -> str:
    """What to say after a model's name if both units are known, and no factor joins them."""
    if not units.are_unrelated(unit, data_unit):
        return ""
    return (
        f"is in {unit}, which cannot be converted to suit data in {data_unit}, so its numbers are "
        "used as they are; convert it first if the units do differ."
    )


def _listed(names: Sequence[str]) -> str:
    return ", ".join(names[:20]) + ("…" if len(names) > 20 else "")
