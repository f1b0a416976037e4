"""A point spread function on the pixels of a patch, and convolution by Fourier transforms."""

from dataclasses import dataclass
from typing import Literal

import ducc0
import numpy as np

from spherefilt.geometry.arrays import Array, ratio
from spherefilt.geometry.flat import FlatGrid
from spherefilt.geometry.pixelwise import LARGE

_MARGIN = 64  # pixels around the image, which keep the wrap-around of a transform from its edges
_STEPS = 20, 100  # of conjugate gradients, on a large patch and on a small one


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
    """The plane waves of a patch that is continued a little way beyond its edges."""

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
        return self._inner(self._times(self._padded(pixels, "symmetric"), gain))

    def continued(self, pixels: Array, seen: Array, power: Array, *gains: Array) -> list[Array]:
        """The same for each gain, with the likeliest values beyond the edges and in the holes.

        A mirror leaves a kink at the edge, which a gain that sharpens turns into rings. The values
        x that make xᵀ·P⁻¹·x least for the data's `power` P leave none (Reeves 2005).
        """
        from scipy.sparse.linalg import LinearOperator, cg

        padded, unknown = self._padded(pixels, "symmetric"), ~self._padded(seen, "constant")
        weight = ratio(power.min(axis=(1, 2), keepdims=True), power)

        def pull(values: Array) -> Array:
            images = np.zeros_like(padded)
            images[unknown] = values
            return self._times(images, weight)[unknown]

        slope = self._times(padded, weight)[unknown]
        system = LinearOperator((len(slope),) * 2, pull, dtype=padded.dtype)
        steps = int(np.clip(_STEPS[0] * LARGE // self._grid.size, *_STEPS))
        padded[unknown] -= cg(system, slope, rtol=1e-4, maxiter=steps)[0]
        return [self._inner(self._times(padded, gain)) for gain in gains]

    def _padded(self, pixels: Array, mode: Literal["symmetric", "constant"]) -> Array:
        (rows, columns), (height, width) = self._grid.shape, self._shape
        margins = (0, 0), (_MARGIN, height - rows - _MARGIN), (_MARGIN, width - columns - _MARGIN)
        return np.pad(pixels.reshape(-1, rows, columns), margins, mode)

    def _times(self, images: Array, gain: Array) -> Array:
        waves = ducc0.fft.r2c(images, (1, 2), nthreads=self._threads)
        waves *= gain
        return ducc0.fft.c2r(waves, (1, 2), self._shape[1], False, 2, nthreads=self._threads)

    def _inner(self, images: Array) -> Array:
        rows, columns = (slice(_MARGIN, _MARGIN + length) for length in self._grid.shape)
        return images[:, rows, columns].reshape(len(images), -1)
