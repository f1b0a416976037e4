"""How an image's values are stored: their type, scale and offset, and the marks of missing ones."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from spherefilt.geometry.arrays import Array
from spherefilt.io.pixel_conventions import blank_missing, float_type

INTEGERS_NOTE = "The integers are read and written as floats."
# Of the change that was made. Denoising seldom leaves less error than a tenth of that change, and
# this much rounding then adds half a per cent to it.
_ROUNDING = 0.01
_SAMPLE = 2**16  # values, from which the change is judged


@dataclass(frozen=True)
class Packing:
    """value = stored·scale + offset, unless `stored` is a marker or outside the valid range."""

    dtype: np.dtype[Any]
    scale: float = 1.0
    offset: float = 0.0
    markers: tuple[float, ...] = ()
    valid: tuple[float, float] = (-math.inf, math.inf)

    @property
    def is_plain_integer(self) -> bool:
        """Whether the values are whole numbers, to which a result should not be rounded."""
        return self.dtype.kind != "f" and self.scale == 1 and float(self.offset).is_integer()

    @property
    def float_type(self) -> np.dtype[Any]:
        """float32 if it resolves the stored values well, else float64."""
        if self.dtype.kind != "f" and abs(self.offset) > 2**18 * abs(self.scale):
            return np.dtype(np.float64)
        return float_type(self.dtype)

    def decode(self, stored: Array) -> Array:
        """New native floats, with NaN where missing."""
        with np.errstate(over="ignore", invalid="ignore"):
            if (self.scale, self.offset) == (1, 0):
                values = stored.astype(self.float_type)
            else:
                values = stored.astype(np.float64) * self.scale + self.offset
                values = values.astype(self.float_type)
            values[self._is_missing(stored)] = np.nan
        if values.size:
            blank_missing(values)
        return values

    def encode(self, values: Array, old: Array) -> Array | None:
        """`values` as stored in the place of `old`, or None if that would clip or blur any."""
        if self.is_plain_integer:
            return None
        missing = np.isnan(values)
        exact = values
        if (self.scale, self.offset) != (1, 0):
            exact = (values.astype(np.float64) - self.offset) / self.scale
        if self.dtype.kind != "f":
            exact, limits = np.where(missing, 0, np.rint(exact)), np.iinfo(self.dtype)
            if float(exact.min()) < limits.min or float(exact.max()) > limits.max:
                return None
        stored = exact.astype(self.dtype)
        if self.dtype.kind != "f" and self._is_too_coarse(values, stored, old):
            return None
        if (self._is_missing(stored) & ~missing).any():
            return None
        if missing.any():
            as_before = missing & np.isnan(self.decode(old))
            stored[as_before] = old[as_before]
            if self.markers:
                stored[missing & ~as_before] = self.markers[0]
            elif self.dtype.kind != "f" and (missing & ~as_before).any():
                return None
        return stored

    def _is_too_coarse(self, values: Array, stored: Array, old: Array) -> bool:
        """Whether rounding matters beside the change from the old values, or beside the new."""
        present = np.flatnonzero(~np.isnan(values))
        if not present.size:
            return False
        chosen = present[:: 1 + present.size // _SAMPLE]
        new = values.flat[chosen].astype(np.float64)
        rounded, before = (np.nan_to_num(self.decode(each.flat[chosen])) for each in (stored, old))
        change = min(np.median(np.abs(new - before)), new.std())
        return bool(np.median(np.abs(rounded - new)) > _ROUNDING * change)

    def _is_missing(self, stored: Array) -> Array:
        with np.errstate(over="ignore"):
            missing = (stored < self.valid[0]) | (stored > self.valid[1])
            for marker in self.markers:
                missing |= stored == marker
                if self.dtype.kind == "f":  # a single-precision marker among doubles
                    missing |= stored == np.float32(marker)
        return missing
