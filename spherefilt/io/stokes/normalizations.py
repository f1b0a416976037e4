"""The normalisations of real coefficients C_ℓm and S_ℓm, without the Condon-Shortley phase."""

import math

import numpy as np

from spherefilt.geometry.arrays import Array
from spherefilt.runtime.errors import InputError

TITLES = {
    "4pi": "4π-normalised",
    "schmidt": "Schmidt semi-normalised",
    "ortho": "orthonormalised",
    "unnorm": "unnormalised",
}
# Sectoral terms shrink as 1/√(2ℓ)!, which is 1e-283 here.
MAX_UNNORMALISED_DEGREE = 140


def factors(normalization: str, degrees: Array, orders: Array, source: object) -> Array:
    """f in a_ℓm = f·(C − iS). For 4π it is √(4π) at m = 0, and (−1)^m·√(2π) above."""
    sign = 1 - 2 * (orders % 2)
    full = np.where(orders, sign * math.sqrt(2 * math.pi), math.sqrt(4 * math.pi))
    match normalization:
        case "4pi":
            return full
        case "ortho":
            return full / math.sqrt(4 * math.pi)
        case "schmidt":
            return np.asarray(full / np.sqrt(2 * degrees + 1))
        case "unnorm":
            return np.asarray(full * _legendre_rms(degrees, orders, source))
    raise InputError(
        f"{source}: {normalization!r} is no normalisation; give one of {', '.join(TITLES)}."
    )


def as_deviations(spreads: Array, orders: Array) -> Array:
    """f·(σC − iσS) from the root of E|δa_ℓm|², of which C and S have equal shares."""
    return np.asarray(np.abs(spreads) * np.where(orders, (-1.0) ** orders * (1 - 1j) / 2**0.5, 1))


def choose(asked: str | None, found: str, reason: str) -> tuple[str, str]:
    """The normalisation to use, and a note on it. `reason` says where `found` comes from."""
    if asked is None:
        return found, f"Taken as {TITLES[found]}, {reason}; --normalization changes that."
    return asked, f"Taken as {TITLES.get(asked, asked)}, as asked."


def _legendre_rms(degrees: Array, orders: Array, source: object) -> Array:
    """The rms over the sphere of P_ℓm·cos mφ: √((ℓ + m)!/((2 − δ_m0)·(2ℓ + 1)·(ℓ − m)!))."""
    if (top := int(degrees.max())) > MAX_UNNORMALISED_DEGREE:
        raise InputError(
            f"{source}: unnormalised coefficients leave double precision above degree "
            f"{MAX_UNNORMALISED_DEGREE}, and these reach {top}; check --normalization, "
            "or use a normalised model."
        )
    root_factorials = np.cumprod(np.sqrt(np.arange(2 * top + 1).clip(1)))  # n! overflows at 171
    ratios = root_factorials[degrees + orders] / root_factorials[degrees - orders]
    return np.asarray(ratios / np.sqrt(np.where(orders, 2, 1) * (2 * degrees + 1)))
