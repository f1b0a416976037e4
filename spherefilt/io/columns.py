"""Which of a file's named columns or arrays are the field, and which are its errors."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from spherefilt.geometry.fields import Kind
from spherefilt.runtime.errors import InputError

_KINDS = {("I", "Q", "U"): Kind.IQU, ("Q", "U"): Kind.QU, ("REAL", "IMAG"): Kind.COMPLEX}
_WHOLE_NAMES = {
    "I": "SIGNAL|TEMP|INTENSITY",
    "REAL": "REAL",
    "IMAG": "IMAG|IMAGINARY",
    "VARIANCE": "VAR|VARIANCE",
    "SIGMA": "SERROR",
    "HITS": "N_?OBS|(N_?)?HITS?",
    "II": "(II|TT)(_COV)?|COV_(II|TT)|[IT]_VAR(IANCE)?",
    "QQ": "QQ(_COV)?|COV_QQ|Q_VAR(IANCE)?",
    "UU": "UU(_COV)?|COV_UU|U_VAR(IANCE)?",
    "QU": "QU_COV|COV_QU",
    "IU": "[IT]U_COV|COV_[IT]U",
    "AUXILIARY": (
        r"(.*_)?(COV|VAR|VARIANCE|RMS|SIGMA|STD(DEV)?|ERR(OR)?|.?MASK|WEIGHTS?|HITS?|OBS)(_.*)?"
    ),
}
_STOKES = {"I": "I|T|TEMPERATURE", "Q": "Q", "U": "U"}
_SIGNALS = ("", "I", "Q", "U", "REAL", "IMAG")
_PREFIXES = {"": 1.0, "m": 1e-3, "milli": 1e-3, "u": 1e-6, "mu": 1e-6, "micro": 1e-6, "n": 1e-9}


@dataclass(frozen=True)
class Choice:
    """The positions of the field's components among the names."""

    positions: tuple[int, ...]
    kind: Kind = Kind.SCALAR
    notes: tuple[str, ...] = ()


def role(name: str) -> str:
    """What a name means: I, Q, U, a key of `_WHOLE_NAMES`, or "" for any other data."""
    word = re.sub(r"[^A-Z0-9]+", "_", name.upper()).strip("_")
    for meaning, pattern in _WHOLE_NAMES.items():
        if re.fullmatch(pattern, word):
            return meaning
    for meaning, letter in _STOKES.items():
        if re.fullmatch(rf"(.*_|STOKES)?({letter})(_.*|STOKES|POL.*|MAP)?", word):
            return meaning
    return ""


def choose(names: Sequence[str], wanted: Sequence[str] | None, source: object) -> Choice:
    """The `wanted` columns; by default I, Q, U or Q, U if so named, else the first with data."""
    roles = [role(name) for name in names]
    if wanted:
        return _combined([find(word, names, source) for word in wanted], names, source)
    for group, kind in _KINDS.items():
        if set(group) <= set(roles):
            positions, chosen = tuple(map(roles.index, group)), kind
            break
    else:
        first = next((i for i, meaning in enumerate(roles) if meaning in _SIGNALS), 0)
        positions, chosen = (first,), Kind.SCALAR
    if len(positions) == len(names):
        return Choice(positions, chosen)
    taken = ", ".join(names[i] for i in positions)
    return Choice(
        positions, chosen, (f"Read {taken} out of {_listed(names)}; --field picks others.",)
    )


def find(word: str, names: Sequence[str], source: object) -> int:
    """The position of a column given by name, by Stokes letter, or by number from 1."""
    word = word.strip()
    roles = [role(name) for name in names]
    for key, keys in [
        (word, list(names)),
        (word.upper(), [name.upper() for name in names]),
        ({"I": "I", "T": "I", "Q": "Q", "U": "U"}.get(word.upper()), roles),
        (word, [str(number + 1) for number in range(len(names))]),
    ]:
        if key is not None and key in keys:
            return keys.index(key)
    raise InputError(
        f"{source} has no field '{word}'; give --field with a name or a number from 1 out of "
        f"{_listed(names)}."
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
            found in ("", meaning) for found, meaning in zip(roles, group, strict=True)
        ):
            return Choice(tuple(positions), kind, (f"{taken} are taken as {', '.join(group)}.",))
    raise InputError(
        f"{source}: {taken} do not make one field; give --field one name, or those of Q,U or I,Q,U."
    )


def errors_of(names: Sequence[str], choice: Choice) -> dict[str, tuple[int, ...]]:
    """The positions of the chosen field's "variance", "qu_covariance" and "hits", where present."""
    # A bare QU is a covariance here; as a field's name it could be Q and U stacked.
    roles = ["QU" if name.upper() == "QU" else role(name) for name in names]
    first = choice.positions[0]
    own = role(names[first]) or ("I" if first == 0 else "")
    if own not in _SIGNALS:
        return {}
    if choice.kind is not Kind.SCALAR:
        variances = [[2 * letter for letter in choice.kind.pixel_names]]
    elif own in ("Q", "U") and {"Q", "U"} <= set(roles):
        variances = [[2 * own]]
    else:
        variances = [[2 * own or "VARIANCE"], ["VARIANCE"], ["SIGMA"]]
    sought = [("variance", group) for group in variances] + [("hits", ["HITS"])]
    if 2 in choice.kind.spins:
        sought.append(("qu_covariance", ["QU"]))
    found: dict[str, tuple[int, ...]] = {}
    for attribute, group in sought:
        if set(group) <= set(roles):
            found.setdefault(attribute, tuple(map(roles.index, group)))
    return found


def unit_ratio(unit: str, target: str) -> float:
    """How many of `target` make one `unit`, powers aside, if both are temperatures; else 1."""
    pattern = rf"\(?\s*({'|'.join(_PREFIXES)})[ _-]?K(?:elvin|cmb|CMB|rj|RJ)?(?![A-Za-z])"
    first, second = re.match(pattern, unit), re.match(pattern, target)
    return _PREFIXES[first[1]] / _PREFIXES[second[1]] if first and second else 1.0


def _listed(names: Sequence[str]) -> str:
    return ", ".join(names[:20]) + ("…" if len(names) > 20 else "")
