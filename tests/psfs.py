"""Point spread functions, images seen through them, and their exact Wiener filter."""

import numpy as np
from astropy.io import fits
from scipy import fft
from scipy.sparse.linalg import LinearOperator, cg


def oval(major, minor=None, angle=0.0, side=21, middle=None):
    """A Gaussian, whose widths are FWHMs in pixels."""
    y, x = np.indices((side, side)) - (middle or (side - 1) / 2)
    along, across = x * np.cos(angle) + y * np.sin(angle), y * np.cos(angle) - x * np.sin(angle)
    image = 16.0 ** -((along / major) ** 2 + (across / (minor or major)) ** 2)
    return image / image.sum()


ROUND, TURNED = oval(3), oval(4, 2.5, 0.6)
LOPSIDED = (ROUND + 0.4 * np.roll(ROUND, (1, 3), (0, 1))) / 1.4


def saved(path, image, **cards):
    """With pixels of one arcminute."""
    axes = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CDELT1": -1 / 60, "CDELT2": 1 / 60}
    place = {"CRVAL1": 40.0, "CRVAL2": -30.0, "CRPIX1": 10.0, "CRPIX2": 10.0}
    fits.writeto(path, image, fits.Header(axes | place | cards), overwrite=True)
    return path


def decibels(truth, estimate, seen=True):
    return 10 * np.log10(np.sum(truth**2, where=seen) / np.sum((estimate - truth) ** 2, where=seen))


def filtered(image, gain):
    return fft.irfft2(fft.rfft2(image) * gain)


class Scene:
    """A Gaussian sky on a torus, of which a part is seen: light comes in over its edges."""

    def __init__(self, psf, side=96, seed=0):
        self.rng, self.part, whole = np.random.default_rng(seed), np.s_[:side, :side], side + 32
        self.frequency = np.hypot(fft.fftfreq(whole)[:, None], fft.rfftfreq(whole))
        self.power = (self.frequency + 2 / whole) ** -3.0
        self.power /= fft.irfft2(self.power)[0, 0]
        self.sky = filtered(self.rng.normal(size=(whole, whole)), self.power**0.5)
        padded = np.pad(psf, (0, whole - len(psf)))
        self.beam = fft.rfft2(np.roll(padded, -(len(psf) // 2), (0, 1)))

    @property
    def truth(self):
        return self.sky[self.part]

    def observed(self, rms):
        return filtered(self.sky, self.beam)[self.part] + rms * self.rng.normal(
            size=self.truth.shape
        )

    def wiener(self, data, precision):
        """By conjugate gradients on the whole torus, told the true spectrum."""
        shape, response = self.sky.shape, self.beam * self.power**0.5
        weights, known = np.zeros((2, *shape))
        weights[self.part], known[self.part] = precision, data

        def normal(x):
            shown = filtered(x.reshape(shape), response)
            return x + filtered(weights * shown, response.conj()).ravel()

        def rough(x):
            return filtered(x.reshape(shape), 1 / (1 + abs(response) ** 2 * weights.mean())).ravel()

        system, inverse = (LinearOperator((weights.size,) * 2, each) for each in (normal, rough))
        side = filtered(weights * known, response.conj()).ravel()
        solution = cg(system, side, rtol=1e-6, M=inverse, maxiter=600)[0]
        return filtered(solution.reshape(shape), self.power**0.5)[self.part]
