"""Coefficients in arrays with a row for each degree, as pyshtools and s2fft hold them."""

from dataclasses import dataclass

import numpy as np

from spherefilt.geometry import alm
from spherefilt.geometry.arrays import Array
from spherefilt.io.stokes.normalizations import TITLES, as_deviations, factors
from spherefilt.runtime.errors import InputError


@dataclass(frozen=True)
class CosinesAndSines:
    """pyshtools' real (2, L, L): C_ℓm, then S_ℓm."""

    bandlimit: int
    normalization: str = "4pi"
    signed: bool = True  # False for an uncertainty

    @property
    def shape(self) -> tuple[int, ...]:
        return 2, self.bandlimit, self.bandlimit

    @property
    def note(self) -> str:
        title = TITLES.get(self.normalization, self.normalization)
        return f"Taken as pyshtools' C and S, {title} and without the Condon-Shortley phase."

    def fits(self, array: Array) -> bool:
        """Whether the array is zero wherever there is no coefficient."""
        return not (np.triu(array, 1).any() or array[1, :, 0].any())

    def unpacked(self, array: Array, source: object) -> Array:
        if np.iscomplexobj(array):
            raise InputError(
                f"{source} holds pyshtools' complex coefficients; save those of a real field "
                "after .convert(kind='real'), or else expand them to a grid."
            )
        degrees, orders = alm.degrees_and_orders(self.bandlimit)
        cosines, sines = array[:, degrees, orders]
        scale = factors(self.normalization, degrees, orders, source)
        return np.asarray(scale * (cosines - 1j * sines))

    def packed(self, values: Array) -> Array:
        degrees, orders = alm.degrees_and_orders(self.bandlimit)
        values = values if self.signed else as_deviations(values, orders)
        values = values / factors(self.normalization, degrees, orders, "The array")
        array = np.zeros(self.shape)
        array[:, degrees, orders] = values.real, np.where(orders, -values.imag, 0)
        return array


@dataclass(frozen=True)
class SignedOrders:
    """s2fft's complex (L, 2L − 1), with a_ℓm at [ℓ, L − 1 + m]."""

    bandlimit: int

    note = "Taken as s2fft's coefficients of a real field, with a column for each m from 1 − L."

    @property
    def shape(self) -> tuple[int, ...]:
        return self.bandlimit, 2 * self.bandlimit - 1

    def fits(self, array: Array) -> bool:
        """Whether the array is zero wherever there is no coefficient."""
        top = self.bandlimit - 1
        return not (np.triu(array[:, top:], 1).any() or np.triu(array[:, top::-1], 1).any())

    def unpacked(self, array: Array, source: object) -> Array:
        degrees, orders = alm.degrees_and_orders(self.bandlimit)
        values = array[degrees, self.bandlimit - 1 + orders]
        if np.abs(self.packed(values) - array).max() > 1e-5 * np.abs(array[1:]).max():
            raise InputError(
                f"{source} holds s2fft's coefficients of a complex or spin field, since a_ℓ,−m is "
                "not (−1)^m·a_ℓm*; save the map from s2fft.inverse, and give its --grid."
            )
        return np.asarray(values)

    def packed(self, values: Array) -> Array:
        degrees, orders = alm.degrees_and_orders(self.bandlimit)
        array = np.zeros(self.shape, complex)
        array[degrees, self.bandlimit - 1 + orders] = values
        array[degrees, self.bandlimit - 1 - orders] = (1 - 2 * (orders % 2)) * values.conj()
        return array


Packing = CosinesAndSines | SignedOrders


def packing_of(array: Array, *, stated: bool = False) -> Packing | None:
    """The packing that the shape and the zeros show. Zeros alone need it `stated` to be one."""
    if array.ndim < 2 or (bandlimit := array.shape[-2]) < 2 or array.dtype.kind == "b":
        return None
    packing: Packing = CosinesAndSines(bandlimit)
    if array.shape[-3:] != packing.shape and np.iscomplexobj(array):
        packing = SignedOrders(bandlimit)
    if array.shape[-len(packing.shape) :] != packing.shape:
        return None
    entries = (array[index] for index in np.ndindex(array.shape[: -len(packing.shape)]))
    return packing if all(map(packing.fits, entries)) and (stated or array.any()) else None
