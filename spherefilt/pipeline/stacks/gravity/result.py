"""Filtered months as outputs: files of coefficients like the inputs, or one file of water."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from spherefilt.geometry import alm, transforms
from spherefilt.geometry.arrays import Array, ratio
from spherefilt.geometry.fields import Harmonics, Map
from spherefilt.io import formats
from spherefilt.io.dataset import Dataset
from spherefilt.io.netcdf.water import GRID, WaterLayout
from spherefilt.io.stokes.files import TextLayout
from spherefilt.methods.joint import water
from spherefilt.methods.joint.gravity import tables
from spherefilt.methods.joint.gravity.filtering import Filtered
from spherefilt.options.schema import Options
from spherefilt.pipeline import draws
from spherefilt.pipeline.denoising import Denoised
from spherefilt.pipeline.stacks.gravity import months
from spherefilt.pipeline.stacks.gravity.low_degrees import Replacement
from spherefilt.pipeline.stacks.stack import Stack
from spherefilt.runtime import progress

_POOLED = 4  # cells or coefficients, over which the simulated errors of one month are averaged
_KEPT = 32  # simulated errors, so that --uncertainty and --draws can share them
_TITLES = {
    "output": "liquid water equivalent thickness",
    "draw": "liquid water equivalent thickness, drawn from the posterior",
    "residual": "liquid water equivalent thickness that the filter removed",
    "uncertainty": "standard error of the liquid water equivalent thickness",
}


@dataclass(frozen=True, eq=False)
class FilteredMonths:
    """Its arrays have a row for each of the stack's months, after any of a saved filter's own."""

    stack: Stack
    results: dict[Dataset, Denoised]
    report: dict[str, Any]
    options: Options
    threads: int
    filtered: Filtered | None  # None if the months show no noise
    clean: Array  # Stokes coefficients, before the low degrees are replaced
    counted: Array  # the months whose mean the filter takes for zero
    replacements: list[Replacement]
    baseline: Array | None  # for water, the months whose mean is zero
    record: dict[str, str]
    _errors: dict[tuple[int, int], Array] = field(default_factory=dict)

    def datasets(self, role: str) -> Iterator[Dataset]:
        """The "output", "residual" or "uncertainty"."""
        if role == "output":
            return self._files(self._held(self._final()), role)
        if role == "residual":
            size = max(each.field.bandlimit for each in self.stack.layers)
            size = max(size, alm.bandlimit_of(self.clean))  # degrees above --lmax are removed too
            removed = self._noisy(size) - alm.resized(self._own(self.clean), size)
            return self._files(self._in_kind(removed), role)
        steps = progress.steps("Simulating errors", count := draws.count(self.options))
        errors = (self._zeroed(self._error(self.options.seed, k)) for k in steps)
        squares = np.asarray(sum(np.abs(self._in_kind(each)) ** 2 for each in errors))
        return self._files(np.sqrt(self._own(self._pooled(squares / count))), role)

    def drawn(self, seed: int, number: int) -> Iterator[Dataset]:
        """One draw of all the months from the posterior."""
        return self._files(self._held(self._final() + self._error(seed, number)), "draw")

    def anomaly(self, layer: Dataset) -> Denoised:
        """One month less the mean, before and after, in cm of water from degree 2."""
        k, size = self.stack.layers.index(layer), alm.bandlimit_of(self.clean)
        weights, mean = (
            water.centimetres(size) * (np.arange(size) > 1),
            self.clean[self.counted].mean(0),
        )
        noisy, clean = (
            replace(
                layer,
                field=Harmonics(alm.scaled(each[k : k + 1] - mean, weights)),
                unit="cm of water",
            )
            for each in (self._noisy(size), self._own(self.clean))
        )
        return replace(self.results[layer], noisy=noisy, clean=clean, noise=None)

    def _noisy(self, size: int) -> Array:
        return months.coefficients(self.stack.layers, size)

    def _own(self, rows: Array) -> Array:
        return rows[-len(self.stack.layers) :]

    def _final(self) -> Array:
        final = self.clean.copy()
        for each in self.replacements:
            each.put_in(final, self.counted)
        return final

    def _error(self, seed: int, number: int) -> Array:
        assert self.filtered is not None
        if (error := self._errors.get((seed, number))) is None:
            rng = np.random.default_rng([seed, number])
            error = self.filtered.draw_error(rng, self.options.keep_below)
            for each in self.replacements:
                sigmas = each.errors(self.clean, self.counted)
                own = (sigmas * rng.standard_normal(sigmas.shape)) @ [1, 1j]
                np.copyto(error[:, each.place], own, where=~np.isnan(own))
            if self.options.uncertainty and self.options.draws and len(self._errors) < _KEPT:
                self._errors[seed, number] = error
        return error

    def _held(self, rows: Array) -> Array:
        """The stack's own rows as its outputs hold them."""
        return self._in_kind(self._own(self._zeroed(rows)))

    def _zeroed(self, rows: Array) -> Array:
        return rows if self.baseline is None else rows - rows[self.baseline].mean(axis=0)

    def _in_kind(self, stokes: Array) -> Array:
        if self.baseline is None:
            return stokes
        in_water = alm.scaled(stokes, water.centimetres(alm.bandlimit_of(stokes)))
        maps = (transforms.synthesis(x[None], GRID, threads=self.threads)[0] for x in in_water)
        return np.array([each.astype(np.float32) for each in maps])

    def _pooled(self, squares: Array) -> Array:
        """Each month's variance as the months' common pattern times a smooth factor of its own.

        The few simulations then fix it to some per cent, and not to 1/√(2·draws).
        """
        from scipy.ndimage import gaussian_filter

        pattern = squares.mean(axis=0)
        own, held = ratio(squares, pattern), (pattern > 0)[None] * 1.0
        if self.baseline is not None:
            own = own.reshape(-1, *GRID.shape)
            own = gaussian_filter(own, _POOLED, mode=("nearest", "wrap"), axes=(1, 2))
            return np.asarray(pattern * own.reshape(squares.shape))
        own, held = (gaussian_filter(tables.tabled(x), _POOLED, axes=(0, 1)) for x in (own, held))
        return np.asarray(pattern * tables.packed(ratio(own, held)))

    def _files(self, rows: Array, role: str) -> Iterator[Dataset]:
        if self.baseline is not None:
            yield self._water(rows, role)
            return
        for data, row in zip(self.stack.files, rows, strict=True):
            size = self.options.asked_bandlimit or data.field.bandlimit
            values = Harmonics(alm.resized(row[None], max(size, data.field.bandlimit)))
            if isinstance(data.layout, TextLayout) and any(
                x.name == "C10" for x in self.replacements
            ):
                data = replace(data, layout=replace(data.layout, lowest=1))  # JPL's start at 2
            if role == "output":
                yield data.with_field(values)
            else:
                yield formats.derived(data, values, signed=role != "uncertainty")

    def _water(self, maps: Array, role: str) -> Dataset:
        layers = self.stack.layers
        order = np.argsort(months.years(layers))
        shares = [self.report["layers"][k]["data_share"] for k in order]
        spans, record = months.spans(layers)[order], self.record
        layout = WaterLayout(_TITLES[role], spans, None if None in shares else shares, record)
        return Dataset(
            Map(maps[order], GRID),
            self.stack.name,
            unit="cm",
            frame="geographic",
            layout=layout,
            layers=tuple(layers[k].layers[0] for k in order),
        )
