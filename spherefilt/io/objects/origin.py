"""The layout of data that came from an object, and the way back to one like it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from spherefilt.geometry.fields import Field
from spherefilt.io import cutouts
from spherefilt.io.dataset import Dataset, Layout
from spherefilt.runtime.errors import InputError


@dataclass(frozen=True, eq=False)
class Origin:
    """An object, around the layout of the format that read it."""

    library: str
    original: Any
    rebuild: Callable[["Origin", Dataset], Any]
    inner: Any = None  # a `Layout`; without one, any file is written anew
    is_field_only: bool = False

    @property
    def container(self) -> str:
        return self.inner.container if self.inner else ""

    @property
    def form(self) -> object:
        """That of the array within, for `formats.to_array`."""
        return getattr(self.inner, "form", None)

    def holds(self, field: Field) -> bool:
        return bool(self.inner and self.inner.holds(field))

    def field_only(self, *, signed: bool) -> Layout:
        inner = self.inner and self.inner.field_only(signed=signed)
        return replace(self, inner=inner, is_field_only=True)

    def write(self, data: Dataset, path: Path, history: str) -> None:
        self.inner.write(data, path, history)


def given_back(data: Dataset, library: str) -> Any:
    """An object like the one of `library` that the data came from."""
    while isinstance(data.layout, cutouts.MovedLayout):
        data = replace(cutouts.moved(data, data.layout.stored), layout=data.layout.inner)
    if not (isinstance(origin := data.layout, Origin) and origin.library == library):
        other = f"to_{origin.library}()" if isinstance(origin, Origin) else "`values`"
        raise InputError(
            f"These data came from {data.source}, which is no {library} object, so there is none "
            f"to give back; use {other}, or spherefilt.write and open that file with {library}."
        )
    return origin.rebuild(origin, data)
