"""Remove noise from maps on the sphere.

The names in `__all__` are the whole public interface; every submodule is private.
"""

from typing import TYPE_CHECKING, Any

from spherefilt.runtime.errors import InputError, SpherefiltError
from spherefilt.runtime.version import __version__ as __version__

if TYPE_CHECKING:
    from spherefilt.api import (
        Data,
        Filter,
        WaveletCoefficients,
        denoise,
        design_filter,
        inverse_wavelet_transform,
        read,
        wavelet_transform,
        write,
    )

__all__ = [
    "Data",
    "Filter",
    "InputError",
    "SpherefiltError",
    "WaveletCoefficients",
    "denoise",
    "design_filter",
    "inverse_wavelet_transform",
    "read",
    "wavelet_transform",
    "write",
]


def __getattr__(name: str) -> Any:
    """Import the interface on first use, which keeps the command line quick to start."""
    if name not in __all__:
        raise AttributeError(f"module 'spherefilt' has no attribute '{name}'")
    from spherefilt import api

    return getattr(api, name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
