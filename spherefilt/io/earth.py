"""The Earth's topography that the package ships: NOAA's ETOPO5, as coefficients."""

import re
from importlib import resources

import numpy as np

from spherefilt.geometry import alm
from spherefilt.geometry.fields import Harmonics
from spherefilt.io.dataset import Dataset
from spherefilt.runtime.errors import InputError

BANDLIMIT = 512


def read_earth(name: str) -> Dataset:
    """Heights in metres, for the name "earth", or "earth:L" for the degrees below L."""
    match = re.fullmatch(r"earth(?::(\d{1,9}))?", name, re.IGNORECASE)
    bandlimit = int(match[1] or BANDLIMIT) if match else 0
    if not 1 <= bandlimit <= BANDLIMIT:
        raise InputError(
            f"'{name}' names no built-in map; use 'earth', or 'earth:L' with a band limit L "
            f"from 1 to {BANDLIMIT}."
        )
    with (resources.files("spherefilt") / "data" / "earth.npy").open("rb") as file:
        values = alm.resized(np.load(file), bandlimit).astype(np.complex128)
    return Dataset(
        Harmonics(values[None]),
        source=name,
        format="built-in coefficients (NOAA ETOPO5)",
        names=("HEIGHT",),
        unit="m",
        frame="geographic",
    )
