"""What one map's method may leave for the next, when their models are the same."""

from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")


class Memo:
    """Remembers the last call of each function. Arguments match if they are the same objects."""

    def __init__(self, *, keeps: bool) -> None:
        self.keeps = keeps
        self._calls: dict[Callable[..., Any], tuple[list[object], Any]] = {}

    def of(self, function: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        given = [*args, *kwargs.values()]
        before, result = self._calls.pop(function, ([], None))
        if len(before) != len(given) or any(a is not b for a, b in zip(before, given, strict=True)):
            del before, result  # to make room
            result = function(*args, **kwargs)
        if self.keeps:
            self._calls[function] = given, result
        return result
