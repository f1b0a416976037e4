"""Gravity as the thin layer of water that would cause it."""

import numpy as np

from spherefilt.geometry.arrays import Array

_RADIUS = 6.378136e8  # of the Earth, in cm
_DENSITY = 5.517  # the Earth's mean, over that of water

# Load Love numbers k by degree, computed by Han for the Earth model PREM. From table 1 of Wahr,
# Molenaar and Bryan (1998), doi:10.1029/98JB02844. Degree 1, about the centre of figure, is the
# value that GRACE's Technical Note 13 asks for.
_LOVE = {
    0: 0.0, 1: 0.021, 2: -0.303, 3: -0.194, 4: -0.132, 5: -0.104, 6: -0.089, 7: -0.081,
    8: -0.076, 9: -0.072, 10: -0.069, 12: -0.064, 15: -0.058, 20: -0.051, 30: -0.040,
    40: -0.033, 50: -0.027, 70: -0.020, 100: -0.014, 150: -0.010, 200: -0.007,
}  # fmt: skip

DESCRIPTION = (
    f"a thin layer on a sphere of radius {_RADIUS / 1e5} km and mean density {_DENSITY} times "
    f"that of water; load Love numbers of Wahr, Molenaar and Bryan (1998), and k1 = {_LOVE[1]}"
)


def centimetres(bandlimit: int) -> Array:
    """The cm of water for a unit Stokes coefficient of each degree: a·ρ·(2ℓ + 1)/(3·(1 + k_ℓ)).

    ℓ·k_ℓ tends to a constant, so that is what is interpolated, and held beyond the table.
    """
    degrees = np.arange(bandlimit)
    products = np.interp(degrees, list(_LOVE), [degree * k for degree, k in _LOVE.items()])
    return _RADIUS * _DENSITY / 3 * (2 * degrees + 1) / (1 + products / degrees.clip(1))
