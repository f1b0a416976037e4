"""The options that choose a wavelet transform. They are the arguments of `Transform.of`."""

from spherefilt.runtime.option import Option
from spherefilt.runtime.parsers import choice, integer, number

WAVELET_SETTINGS = {
    "dilation": Option(number(1, above=True), "B", "Ratio between wavelet scales.", 2.0),
    "j_min": Option(integer(0, 10**6), "J", "First wavelet scale.", 0),
    "directions": Option(integer(1, 1024), "N", "Wavelet orientations. Default: 1, axisymmetric."),
    "sampling": Option(choice("gl", "mw"), "gl|mw", "Grid of the coefficients.", "gl"),
    "full_resolution": Option.flag("Sample every scale at the full band limit."),
}
