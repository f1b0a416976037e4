"""YAML configs. Plain values mean what they look like: 1e-3 is a number, 010 is ten.

PyYAML parses and writes. Its `safe_load` is not used, since it takes 1e-3 for text, 010 for 8 and
1:30 for 90, keeps the last of two equal keys in silence, and expands merges without limit.
"""

import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NoReturn

import yaml

from spherefilt.io.text.decoding import decode, read_bytes
from spherefilt.io.text.results import builtin_types, write_text
from spherefilt.runtime.errors import InputError

MAX_BYTES = 2**20
MAX_VALUES = 20_000  # with aliases expanded
MAX_DEPTH = 20

_TAG = "tag:yaml.org,2002:"
_FLOAT = r"[-+−]?(?:(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:e[-+−]?[0-9]+)?|\.inf|\.nan)"
# Indentation, the dashes of lists, a key and an anchor.
_LINE_START = re.compile(r"""^((?>(?:\s|-\s)*)(?:[\w<'" -]+:\s+)?(?:&\w+\s+)?)""")
_BRACKETED = re.compile(r"""(?<!\w)(?:"(?:[^"\\]|\\.)*"|'[^']*')| #.*|[\[\]{}]|(?<=[:,])[ \xa0]+""")
# For each tag, its spellings and what makes a value of one, in lower case.
_SCALARS: dict[str, tuple[str, Callable[[str], object]]] = {
    "null": (r"~|null|", lambda _: None),
    "bool": (r"true|false|yes|no|on|off", yaml.SafeLoader.bool_values.get),
    "int": (r"[-+−]?[0-9]{1,100}", int),
    "float": (_FLOAT, lambda text: float(re.sub(r"\.(?=inf|nan)", "", text))),
}


class _Loader(yaml.BaseLoader):
    """Builds plain values within the limits, and nothing else."""

    def __init__(self, text: str) -> None:
        super().__init__(text)
        self.composed = self.built = 0

    def compose_node(self, parent: yaml.Node | None, index: Any) -> Any:
        self.composed += 1
        if self.composed > MAX_VALUES:
            raise yaml.YAMLError(f"it holds more than {MAX_VALUES} values; split it")
        return super().compose_node(parent, index)

    def build(self, node: yaml.Node, depth: int = 0) -> Any:
        self.built += 1 + len(node.value) // 100  # long text counts as several values
        if self.built > MAX_VALUES:
            _fail(node, f"the config expands to more than {MAX_VALUES} values; use fewer aliases")
        if depth > MAX_DEPTH:
            _fail(node, f"values are nested more than {MAX_DEPTH} deep; flatten them")
        tag = node.tag.removeprefix(_TAG)
        if isinstance(node, yaml.MappingNode) and tag == "map":
            return self._mapping(node, depth)
        if isinstance(node, yaml.SequenceNode) and tag == "seq":
            return [self.build(item, depth + 1) for item in node.value]
        return _scalar(node, tag)

    def _mapping(self, node: yaml.MappingNode, depth: int) -> dict[str, Any]:
        own: dict[str, Any] = {}
        inherited: dict[str, Any] = {}
        for key, item in node.value:
            if not isinstance(key, yaml.ScalarNode):
                _fail(key, "a key must be a plain name")
            value = self.build(item, depth + 1)
            if key.tag == _TAG + "merge":
                for parent in value if isinstance(value, list) else [value]:
                    if not isinstance(parent, dict):
                        _fail(key, "'<<' must be followed by a mapping")
                    inherited = {_key_name(k, depth): v for k, v in parent.items()} | inherited
            elif (name := _key_name(key.value, depth)) in own:
                _fail(key, f"the key {key.value!r} is repeated; keep one")
            else:
                own[name] = value
        return inherited | own


class _Dumper(yaml.SafeDumper):
    """Quotes the strings that either YAML 1.1 or `_Loader` would take for something else."""

    def represent_text(self, text: str) -> yaml.ScalarNode:
        """Double quotes let `write_config` spell out a no-break space."""
        return self.represent_scalar(_TAG + "str", text, '"' if "\u00a0" in text else None)


_Dumper.add_representer(str, _Dumper.represent_text)


for _class in (_Loader, _Dumper):
    _class.add_implicit_resolver(_TAG + "merge", re.compile(r"<<\Z"), None)
    for _kind, (_pattern, _) in _SCALARS.items():
        _class.add_implicit_resolver(_TAG + _kind, re.compile(rf"(?i)(?:{_pattern})\Z"), None)


def read_config(path: Path) -> dict[str, Any]:
    """The mapping in a YAML file, with its own keys in lower case and "_" for "-"."""
    content = read_bytes(path, limit=MAX_BYTES)
    _check_code_page(content, path)
    text = _with_plain_spaces(decode(content, str(path)))
    text = re.sub(r"(?m)^```\w*[ \t]*$", "", text)  # the fence of a block copied from Markdown
    try:
        config = _parse_with_tabs(text)
    except yaml.MarkedYAMLError as error:
        raise InputError(f"{path}: {_describe(error)}.") from None
    except (yaml.YAMLError, ValueError, OverflowError) as error:  # the last two from a bad \U
        raise InputError(f"{path} is no usable config: {str(error).splitlines()[0]}.") from None
    except RecursionError:
        raise InputError(f"{path}: values are nested too deeply; flatten them.") from None
    if not isinstance(config, dict | None):
        raise InputError(f"{path} is no config; write lines of 'key: value', with the space.")
    return config or {}


def write_config(mapping: Mapping[str, Any], path: Path, *, overwrite: bool) -> None:
    """Write YAML that `read_config` reads back to the same values."""
    plain = builtin_types(mapping)
    nested = any(isinstance(value, list | dict) for value in plain.values())
    style = None if nested else False  # the innermost lists go on one line, the top level never
    text = yaml.dump(
        plain, Dumper=_Dumper, sort_keys=False, allow_unicode=True, default_flow_style=style
    )
    write_text(text.replace("\u00a0", r"\_"), path, overwrite)


def _with_plain_spaces(text: str) -> str:
    """Text pasted from a web page has no-break spaces in its layout. Those in a value stay."""
    lines, depth = [], 0

    def in_brackets(token: re.Match[str]) -> str:
        nonlocal depth
        depth += (token[0] in ("[", "{")) - (token[0] in ("]", "}"))
        return token[0] if token[0].strip() else " " * len(token[0])

    for line in text.split("\n"):
        _, start, rest = _LINE_START.split(line, maxsplit=1)
        if depth > 0 or rest.startswith(("[", "{")):
            rest = _BRACKETED.sub(in_brackets, rest)
        lines.append(start.replace("\u00a0", " ") + rest)
    return "\n".join(lines)


def _check_code_page(content: bytes, path: Path) -> None:
    """Western text has lone accents. Runs of legacy bytes are in a code page we cannot tell."""
    text = content.decode("utf-8", errors="surrogateescape")
    legacy = r"(?m)^[^#\n]*(?:[\udc80-\udcff]{3}|[\udca0-\udcbf]{2})"
    if "\0" not in text and (run := re.search(legacy, text)):
        line = text.count("\n", 0, run.end()) + 1
        raise InputError(f"{path}: line {line} is in an unknown encoding; save it as UTF-8.")


def _parse(text: str) -> Any:
    loader = _Loader(text)
    root = loader.get_single_node()
    return None if root is None else loader.build(root)


def _parse_with_tabs(text: str) -> Any:
    """YAML forbids tabs. Accept them if their width makes no difference to the result."""
    try:
        return _parse(text)
    except yaml.scanner.ScannerError:
        if "\t" not in text:
            raise
    results, errors = [], []
    for width in (2, 4, 8):
        try:
            results.append(_parse(text.expandtabs(width)))
        except yaml.MarkedYAMLError as error:
            errors.append(error)
    if not results:
        raise errors[0]
    if len(set(map(repr, results))) > 1:
        raise yaml.YAMLError("its meaning depends on the width of a tab; indent with spaces")
    return results[0]


def _key_name(key: str, depth: int) -> str:
    return key if depth else key.strip().lower().replace("-", "_")


def _scalar(node: yaml.Node, tag: str) -> object:
    if isinstance(node, yaml.ScalarNode) and tag == "str":
        return node.value
    if isinstance(node, yaml.ScalarNode) and tag in _SCALARS:
        spellings, convert = _SCALARS[tag]
        if re.fullmatch(spellings, text := node.value.lower()):
            return convert(text.replace("−", "-"))
    _fail(node, f"the tag {tag!r} is not supported here; remove it, or put the value in quotes")


def _fail(node: yaml.Node, problem: str) -> NoReturn:
    raise yaml.constructor.ConstructorError(problem=problem, problem_mark=node.start_mark)


def _describe(error: yaml.MarkedYAMLError) -> str:
    where = f"line {error.problem_mark.line + 1}" if error.problem_mark else "at its end"
    if isinstance(error, yaml.constructor.ConstructorError):
        return f"{where}: {error.problem}"
    cause = ", ".join(filter(None, [error.context, error.problem]))
    return (
        f"{where} is not valid YAML ({cause}); check the indentation and brackets, and put "
        "single quotes around a value that holds ':', '*' or '\\'"
    )
