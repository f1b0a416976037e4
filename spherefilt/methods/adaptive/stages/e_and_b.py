"""A Wiener filter with one spectrum for E and one for B, for Q and U on a cutout.

The first estimate takes them as two scalars, since cosines cannot tell E from B. Plane waves can:
with z = Q + iU, and φ the direction of a wave, E + iB is z·exp(−2i·(φ − α)) (Kaiser and Squires
1993). A vector's gradient and curl have 1 in place of 2. The angle α of the axes, and the sense of
φ, are those that part E and B most, so no convention is needed.

The sky around the image and in its holes is unknown. So the filter is applied again and again, with
its own estimate standing in there (Elsner and Wandelt 2013).
"""

import ducc0
import numpy as np

from spherefilt.covariance.fitting import fit_spectrum
from spherefilt.covariance.pixelwise import white_power
from spherefilt.geometry.arrays import Array, ratio
from spherefilt.geometry.fields import Kind
from spherefilt.geometry.pixelwise import sample
from spherefilt.methods.adaptive.fit import Change, Fit

_MARGIN = 32  # pixels around the image
_TAPER = 8  # pixels over which the image fades, for its spectra
_PASSES = 12  # twice as many gain under 0.02 dB
_SURE = 5.0  # standard deviations by which E and B must differ
_PAIR = slice(-2, None)


def improve(fit: Fit) -> str | None:
    plane = _Plane(fit)
    filled = np.where(fit.seen[_PAIR], fit.data[_PAIR], fit.clean[_PAIR])
    if (gains := plane.gains(filled)) is None:
        return "they have the same power"
    pairs = (fit.data, fit.clean), (fit.probe, fit.response)
    change = (
        plane.wiener(data[_PAIR], start[_PAIR], *gains) - start[_PAIR] for data, start in pairs
    )
    fit.take(_PAIR, [Change(*(fit.in_band(each, _PAIR) for each in change))])
    return None


class _Plane:
    """The image with its margins, as one complex array."""

    def __init__(self, fit: Fit) -> None:
        self._fit, grid = fit, fit.grid
        shape = [ducc0.fft.good_size(length + 2 * _MARGIN) for length in grid.shape]
        self._margins = [
            (_MARGIN, n - own - _MARGIN) for n, own in zip(shape, grid.shape, strict=True)
        ]
        self._inner = tuple(slice(_MARGIN, _MARGIN + length) for length in grid.shape)
        patch = fit.obs.patch
        assert patch
        down = np.fft.fftfreq(shape[0], patch.height / patch.rows)[:, None]
        across = np.fft.fftfreq(shape[1], patch.width / patch.columns)
        self._direction, self._wavenumber = (
            np.arctan2(down, across),
            2 * np.pi * np.hypot(down, across),
        )
        # Pixels that are louder than is typical count for less.
        variance = fit.noise.pixel_variance(grid)[_PAIR].mean(axis=0)
        typical = np.median(variance[sample(len(variance))])
        self._weights = (fit.seen[-1] * np.minimum(typical / variance, 1)).reshape(grid.shape)
        power = (
            fit.noise.spectrum()[_PAIR].mean(axis=0) / white_power(grid) * typical / variance.mean()
        )
        self._noise = np.interp(self._wavenumber, patch.multipoles(len(power)), power)

    def gains(self, values: Array) -> tuple[Array, Array] | None:
        """The Wiener filter as a·z(k) + b·z*(−k), or None unless E and B surely differ."""
        image = self._complex(values)
        ramps = (np.minimum(np.arange(n), np.arange(n)[::-1]) + 0.5 for n in image.shape)
        down, across = (np.sin(np.pi / 2 * np.minimum(ramp / _TAPER, 1)) for ramp in ramps)
        window = np.outer(down, across) * self._weights
        waves = self._transformed(np.pad((image - image.mean()) * window, self._margins))
        waves /= np.sqrt(np.sum(window**2))
        rings = np.rint(self._wavenumber / np.partition(self._wavenumber, 1, None)[1]).astype(int)
        counts = np.bincount(rings.ravel())

        def by_ring(values: Array) -> Array:
            return ratio(np.bincount(rings.ravel(), values.ravel()), counts)

        total, noise = by_ring(np.abs(waves) ** 2) / 2, by_ring(self._noise)
        weights = ratio((total - noise).clip(0), total**2)[rings]
        spin = 1 if self._fit.obs.kind is Kind.VECTOR_IMAGES else 2
        # z(k)·z(−k) is (EE − BB)·exp(4i·(φ − α)).
        products = waves * _opposite(waves)
        turns = [np.exp(2j * sense * spin * self._direction) for sense in (1, -1)]
        found, turn = max(
            ((np.vdot(t, weights * products), t) for t in turns), key=lambda x: abs(x[0])
        )
        independent = np.sum(window**2) / rings.size  # the share of the waves
        if abs(found) < _SURE * np.linalg.norm(weights * products) / np.sqrt(independent):
            return None
        turn = turn * found / abs(found)
        apart, modes = by_ring((products * turn.conj()).real) / 2, counts * independent
        modes[0] = 0
        e, b = (fit_spectrum((total + sign * apart).clip(0), modes, noise) for sign in (1, -1))
        e, b = (ratio(each, each + noise)[rings] for each in (e, b))
        e[0, 0] = b[0, 0] = 1  # the mean is neither
        return (e + b) / 2, (e - b) / 2 * turn

    def wiener(self, data: Array, start: Array, own: Array, opposite: Array) -> Array:
        """The estimate of some data, from a `start` that is mirrored into the margins."""
        image, sky = self._complex(data), np.pad(self._complex(start), self._margins, "symmetric")
        for _ in range(_PASSES):
            sky[self._inner] += self._weights * (image - sky[self._inner])
            waves = self._transformed(sky)
            waves = own * waves + opposite * _opposite(waves).conj()
            sky = ducc0.fft.c2c(waves, forward=False, inorm=2, nthreads=self._fit.obs.threads)
        return np.stack([sky.real[self._inner].ravel(), sky.imag[self._inner].ravel()])

    def _complex(self, values: Array) -> Array:
        return (values[0] + 1j * values[1]).astype(complex).reshape(self._fit.grid.shape)

    def _transformed(self, image: Array) -> Array:
        return ducc0.fft.c2c(image, nthreads=self._fit.obs.threads)


def _opposite(waves: Array) -> Array:
    """z(−k)."""
    return np.roll(waves[::-1, ::-1], 1, (0, 1))
