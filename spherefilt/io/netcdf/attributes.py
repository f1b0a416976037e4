"""Attributes in any encoding, and the variables that they refer to across groups."""

import posixpath
from collections.abc import Mapping
from typing import Any

from spherefilt.io.netcdf.files import Group, Variable

Variables = Mapping[str, Variable]  # by path from the root group


def all_variables(group: Group, prefix: str = "") -> dict[str, Variable]:
    found = {prefix + name: variable for name, variable in group.variables.items()}
    for name, child in group.groups.items():
        found |= all_variables(child, f"{prefix}{name}/")
    return found


def stored(owner: Variable | Group, name: str) -> Any:
    """An attribute with its text as bytes, which the library would force into UTF-8."""
    value = owner.getncattr(name, encoding="latin-1")
    if isinstance(value, list):
        return [line.encode("latin-1") for line in value]
    return value.encode("latin-1") if isinstance(value, str) else value


def text(owner: Variable | Group, name: str) -> str:
    """An attribute, whatever the case of its name; "" if there is none."""
    value = next((stored(owner, key) for key in owner.ncattrs() if key.lower() == name), "")
    value = b" ".join(value) if isinstance(value, list) else value
    if not isinstance(value, bytes):
        return str(value)
    try:
        return value.decode().strip()
    except UnicodeDecodeError:
        return value.decode("latin-1").strip()


def scopes(path: str) -> list[str]:
    """The prefixes of a variable's own group and of its ancestors, nearest first (CF 2.7.1)."""
    groups = path.split("/")[:-1]
    return ["".join(f"{g}/" for g in groups[:depth]) for depth in range(len(groups), -1, -1)]


def distance(path: str, other: str) -> int:
    """How many groups up from one variable the other is; more than any if it is off to a side."""
    own, group = scopes(path), scopes(other)[0]
    return own.index(group) if group in own else len(own)


def referred(path: str, attribute: str, variables: Variables) -> list[str]:
    """The variables that an attribute lists, by bare name or by path."""
    found = []
    for word in text(variables[path], attribute).replace(",", " ").split():
        joined = (posixpath.join("/", scope, word.rstrip(":")) for scope in scopes(path))
        names = (posixpath.normpath(name).lstrip("/") for name in joined)
        found += [name for name in names if name in variables][:1]
    return found
