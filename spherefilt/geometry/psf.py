"""A point spread function on the pixels of a patch, and convolution by Fourier transforms."""

from dataclasses import dataclass

import ducc0
import numpy as np

from spherefilt.geometry.arrays import Array
from spherefilt.geometry.flat import FlatGrid

_MARGIN = 64  # pixels of mirrored image, which keep the wrap-around of a transform from the edges


@dataclass(frozen=True, eq=False)
class Psf:
    image: Array  # (rows, columns), with a sum of 1
    centre: tuple[float, float]  # the row and column at which a source lies

    def transfer(self, down: Array, across: Array) -> Array:
        """Its complex gain (down, across) for these frequencies, in cycles a pixel."""
        rows, columns = (
            np.exp(-2j * np.pi * np.outer(frequencies, np.arange(length) - centre))
            for frequencies, length, centre in zip(
                (down, across), self.image.shape, self.centre, strict=True
            )
        )
        return rows @ self.image @ columns.T

    def by_degree(self, grid: FlatGrid, bandlimit: int) -> tuple[Array, float]:
        """The rms gain of each of a patch's degrees, and the most that a mode's is off from it."""
        down, across = (np.arange(length) / (2 * length) for length in grid.shape)
        gains = np.array([self.transfer(down, sign * across) for sign in (1, -1)])
        degrees = grid.degrees_of_modes()
        squares = np.bincount(degrees.ravel(), np.mean(np.abs(gains) ** 2, axis=0).ravel())
        rms = np.sqrt(squares / np.bincount(degrees.ravel()))
        return rms[:bandlimit], float(np.abs(gains - rms[degrees]).max())


class Waves:
    """The plane waves of a patch that is mirrored a little way beyond its edges."""

    def __init__(self, grid: FlatGrid, threads: int) -> None:
        self._grid, self._threads = grid, threads
        self._shape = [ducc0.fft.good_size(length + 2 * _MARGIN, True) for length in grid.shape]
        self.frequencies = np.fft.fftfreq(self._shape[0]), np.fft.rfftfreq(self._shape[1])

    def spread(self, by_degree: Array) -> Array:
        """Values (components, L) of the patch's degrees, for each wave."""
        grid, (down, across) = self._grid, self.frequencies
        waves = np.hypot(
            down[:, None] * grid.rows / grid.height, across * grid.columns / grid.width
        )
        known = grid.multipoles(by_degree.shape[1]) + 0.5
        return np.array([np.interp(2 * np.pi * waves, known, row) for row in by_degree])

    def filtered(self, pixels: Array, gain: Array) -> Array:
        """Pixels (components, ·), with each wave times its gain."""
        (rows, columns), (height, width) = self._grid.shape, self._shape
        margins = (0, 0), (_MARGIN, height - rows - _MARGIN), (_MARGIN, width - columns - _MARGIN)
        padded = np.pad(pixels.reshape(-1, rows, columns), margins, "symmetric")
        waves = ducc0.fft.r2c(padded, (1, 2), nthreads=self._threads)
        waves *= gain
        images = ducc0.fft.c2r(waves, (1, 2), width, False, 2, nthreads=self._threads)
        return images[:, _MARGIN : _MARGIN + rows, _MARGIN : _MARGIN + columns].reshape(
            pixels.shape
        )
