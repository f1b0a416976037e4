"""Reading a stack, and checking that its layers belong together."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeVar

from spherefilt.geometry import projections, windows
from spherefilt.geometry.fields import Harmonics, Map
from spherefilt.io import cutouts, layers, units
from spherefilt.io.dataset import Dataset, Reading
from spherefilt.options.schema import Options, Source
from spherefilt.pipeline import beams, inputs, members, patches
from spherefilt.pipeline.stacks.gravity import months
from spherefilt.runtime import notes, progress
from spherefilt.runtime.errors import InputError
from spherefilt.runtime.limits import check_memory

T = TypeVar("T")

_FOR_DRAWS = 4  # times the room: draws need each layer's error at every scale
_MATRICES = 20  # of layers × layers for each component: one for each band, and those of a fit


@dataclass(frozen=True, eq=False)
class Stack:
    files: list[Dataset]  # as they were read, each with one layer or more
    layers: list[Dataset]

    @classmethod
    def load(cls, sources: Sequence[Source], options: Options) -> "Stack":
        with notes.merged(each for each in sources if isinstance(each, Path)):
            files = list(_read(sources, options))
        if len({inputs.grid_of(each) for each in files}) > 1:
            files = _on_one_grid(files)
        stack = cls(files, [layer for each in files for layer in layers.split(each)])
        stack._check(options)
        return stack

    @property
    def name(self) -> str:
        more = f" and {len(self.files) - 1:,} more" if self.files[1:] else ""
        return self.files[0].source + more

    @property
    def is_gravity(self) -> bool:
        return self.files[0].gravity is not None

    @property
    def mixes_units(self) -> bool:
        first, *others = sorted({each.unit for each in self.layers} - {""}) or [""]
        return any(units.conversion_factor(each, first) != 1 for each in others)

    def regrouped(self, items: Sequence[T]) -> Iterator[tuple[Dataset, Sequence[T]]]:
        """Each file with its share of `items`, which has one for each layer."""
        start = 0
        for data in self.files:
            stop = start + layers.count(data.field)
            yield data, items[start:stop]
            start = stop

    def _check(self, options: Options) -> None:
        if sum(map(has_data, self.layers)) < 2 and options.filter is None:
            raise InputError(
                f"--joint needs two or more layers with data, and {self.name} has fewer; name "
                "several files, or columns with --field A,B, or for one map leave it out."
            )
        first = self.layers[0]
        with_frame = next((each for each in self.layers if each.frame), first)
        for layer in self.layers:
            _check_grid(first, layer, options)
            inputs.check_alike(with_frame, replace(layer, unit=""), "layers")
        if any(each.gravity for each in self.layers):
            months.check(self.layers, options)
        else:
            count = len(self.layers)
            need = 8 * _MATRICES * first.field.kind.components * count**2
            check_memory(need, f"Relating each of {count:,} layers to every other", layers.REMEDY)


def has_data(layer: Dataset) -> bool:
    return not members.is_blank(layer)


def _on_one_grid(files: list[Dataset]) -> list[Dataset]:
    """Patches with other footprints, on a patch that covers them all or else on their sphere."""
    grids = [each.field.grid for each in files if isinstance(each.field, Map)]
    if len(grids) == len(files) and (patch := windows.covering(grids)):
        return [cutouts.moved(each, patch) for each in files]
    spheres = {projections.sphere_of(grid) for grid in grids}
    return [cutouts.on_sphere(each) for each in files] if len(spheres) == 1 else files


def _read(sources: Sequence[Source], options: Options) -> Iterator[Dataset]:
    """The first file stands for the rest in size, so that a refusal is quick."""
    if not sources:
        raise InputError("--joint needs two or more layers, and none is named.")
    count = len(sources)
    if options.beam is not None:  # one stands for all: any that is stated in angles
        each = inputs.beam_sources(options.beam)
        options = options.updated(beam=min(each, key=beams.is_image))
    for k in progress.steps("Reading", count):
        data = patches.load_to_denoise(sources[k], options, count)
        if not k:
            size = data.field.values.size * (1 + isinstance(data.field, Harmonics))
            size *= _FOR_DRAWS if options.draws and not data.gravity else 1
            layers.check_room(Reading(stack=count), size, data.source)
            if data.gravity:
                months.check_size(data, count, options)
        is_nameless = data.source == "array" and count > 1
        yield replace(data, source=f"array {k + 1}") if is_nameless else data


def _check_grid(first: Dataset, other: Dataset, options: Options) -> None:
    a, b = first.field, other.field
    if isinstance(a, Harmonics) and isinstance(b, Harmonics):
        if a.bandlimit != b.bandlimit and not options.asked_bandlimit:
            raise InputError(
                f"{first.source} ends at degree {a.bandlimit - 1} and {other.source} at "
                f"{b.bandlimit - 1}; give files of one degree, or --lmax "
                f"{min(a.bandlimit, b.bandlimit) - 1} to drop the higher ones."
            )
    else:
        members.check_grids(first, other, "layers")
