"""No warning in the source runs past two sentences: one for the cause, and one for the remedy."""

import ast
import re
from pathlib import Path

import spherefilt

SOURCE = Path(spherefilt.__file__).parent


def wording(node, assigned):
    """The longest text that an expression can have, with "…" for what only a run can tell."""
    match node:
        case ast.Constant(value=str(text)):
            return text
        case ast.JoinedStr(values=parts):
            return "".join(wording(part, assigned) for part in parts)
        case ast.FormattedValue(value=value):
            return wording(value, assigned)
        case ast.BinOp(left=left, op=ast.Add(), right=right):
            return wording(left, assigned) + wording(right, assigned)
        case ast.IfExp(body=one, orelse=other):
            return max(wording(one, assigned), wording(other, assigned), key=len)
        case ast.Name(id=name) if name in assigned:
            return wording(assigned[name], {k: v for k, v in assigned.items() if k != name})
    return "…"


def warnings_in(code):
    nodes = list(ast.walk(ast.parse(code)))
    assigned = {ast.unparse(n.targets[0]): n.value for n in nodes if isinstance(n, ast.Assign)}
    for call in (node for node in nodes if isinstance(node, ast.Call) and node.args):
        name = ast.unparse(call.func)
        if name in ("log.warning", "Caution") or (
            name == "log.log" and "WARNING" in ast.unparse(call.args[0])
        ):
            yield call.lineno, wording(call.args[name == "log.log"], assigned)


def sentences(text):
    """A clause after a semicolon counts as one."""
    return len(re.split(r"[.;?!] ", text.strip()))


def test_a_warning_is_read_with_the_constants_in_it():
    [(_, text)] = warnings_in('HINT = "Do b; or c."\nlog.warning(f"{x} is 0.5. {HINT}")')
    assert text == "… is 0.5. Do b; or c." and sentences(text) == 3


def test_no_warning_runs_past_two_sentences():
    found = {
        f"{path.relative_to(SOURCE)}:{line}": text
        for path in SOURCE.rglob("*.py")
        for line, text in warnings_in(path.read_text(encoding="utf-8"))
    }
    assert len(found) > 20
    assert not [f"{place}: {text}" for place, text in found.items() if sentences(text) > 2]
