"""A dataset of several layers, whose field has the components of one layer after another."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from spherefilt.geometry.arrays import Array
from spherefilt.geometry.fields import Field
from spherefilt.io import times
from spherefilt.io.dataset import Dataset, Layer, Reading
from spherefilt.runtime.limits import check_memory

COPIES = 4  # of a stack in double precision, at the peak of denoising it
REMEDY = "denoise fewer layers at a time, or ask for more memory"


def count(field: Field) -> int:
    return len(field.values) // field.kind.components


def check_room(reading: Reading, values: int, source: object) -> None:
    """Refuse a stack that could not be denoised, if each of its files holds this many values."""
    if reading.stack:
        others = f" and {reading.stack - 1:,} more like it" if reading.stack > 1 else ""
        check_memory(8 * COPIES * values * reading.stack, f"A stack of {source}{others}", REMEDY)


def split(data: Dataset) -> list[Dataset]:
    """A dataset for each layer, which shares the memory of the whole and cannot be written."""
    depth = count(data.field)

    def parts(values: Array | None, *shape: int) -> Sequence[Array | None]:
        return [None] * depth if values is None else list(values.reshape(depth, *shape, -1))

    width = data.field.kind.components
    values, variances = parts(data.field.values, width), parts(data.variance, width)
    covariances, hits = parts(data.qu_covariance), parts(data.hits)
    layers = data.layers or [Layer(str(k)) for k in range(depth)]
    span = times.span_of_name(Path(data.source).name) if depth == 1 else ()
    return [
        replace(
            data,
            field=replace(data.field, values=values[k]),  # type: ignore[arg-type]
            source=data.source if depth == 1 else f"{data.source}[{layer.name}]",
            names=data.names[:width],
            unit=layer.unit or data.unit,
            variance=variances[k],
            qu_covariance=covariances[k],
            hits=hits[k],
            layout=None,
            layers=(layer if layer.time else layer._replace(time=times.middle(span), span=span),),
        )
        for k, layer in enumerate(layers)
    ]


def views(field: Field) -> list[Array]:
    """The values of each of its layers."""
    return np.split(field.values, count(field))


def joined(like: Field, fields: Iterable[Field]) -> Field:
    """A dataset's field, with these layers in the place of its own."""
    whole = replace(like, values=np.empty_like(like.values))
    for place, layer in zip(views(whole), fields, strict=True):
        place[:] = layer.values
    return whole


def by_column(field: Field, depth: int) -> list[Array]:
    """Views (depth, pixels) for the columns that each hold `depth` layers of a component."""
    values = field.values.reshape(-1, depth, field.kind.components, field.values.shape[1])
    return [rows for group in values for rows in group.swapaxes(0, 1)]


def from_columns(columns: Sequence[Array], components: int) -> Array:
    """The reverse of `by_column`."""
    if len(columns) == 1:
        return columns[0]
    values = np.stack(columns).reshape(-1, components, *columns[0].shape)
    return values.swapaxes(1, 2).reshape(-1, values.shape[-1])
