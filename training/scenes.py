"""Generated images for the network to learn from. No measured map goes into them."""

from typing import Any

import numpy as np
from scipy import fft

from spherefilt.geometry.arrays import Array

SIZE = 128
_ROWS, _COLUMNS = np.mgrid[:SIZE, :SIZE]
_WAVES = np.stack(np.meshgrid(fft.fftfreq(SIZE), fft.rfftfreq(SIZE), indexing="ij"), axis=-1)


def log_uniform(rng: np.random.Generator, low: float, high: float, size: int | None = None) -> Any:
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def standardised(image: Array) -> Array:
    return (image - image.mean()) / (image.std() + 1e-12)


class Scene:
    """Random fields on one lattice of pixels, which is sheared as those of HEALPix are."""

    def __init__(self, rng: np.random.Generator) -> None:
        self.rng = rng
        angle = np.pi / 4 if rng.random() < 0.5 else rng.uniform(0, np.pi)
        turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
        self.stretch = np.exp(rng.normal(0, 0.16) * np.array([[1], [-1]])) * turn
        self.wavenumber = np.linalg.norm(_WAVES @ np.linalg.inv(self.stretch), axis=-1)

    def filtered(self, image: Array, gain: Array) -> Array:
        return fft.irfft2(fft.rfft2(image) * gain)

    def gaussian(self, steepest: float = -4.0, flattest: float = -1.9) -> Array:
        power = (self.wavenumber + 1 / SIZE) ** self.rng.uniform(steepest, flattest)
        return standardised(self.filtered(self.rng.normal(size=(SIZE, SIZE)), np.sqrt(power)))

    def clouds(self) -> Array:
        return np.exp(self.rng.uniform(0.3, 1.2) * self.gaussian(-3.4, -2.1))

    def patchy(self) -> Array:
        return self.gaussian() * np.exp(self.rng.uniform(0.3, 1.1) * self.gaussian(-4.5, -2.5))

    def ridges(self) -> Array:
        """Narrow crests along the contours of a smooth field, whose height comes and goes."""
        contours = self.gaussian(-5, -3) + self.rng.normal(0, 0.5)
        crests = np.exp(-np.abs(contours) / log_uniform(self.rng, 0.03, 1))
        return crests * np.exp(self.rng.uniform(0, 0.9) * self.gaussian(-3.5, -2))

    def terraces(self) -> Array:
        """Two levels with a steep slope between them, and a relief that differs between the two."""
        rng, height = self.rng, self.gaussian(-4.3, -2.6) + self.rng.normal(0, 0.6)
        step = np.tanh(height * log_uniform(rng, 1.5, 25))
        relief = standardised(self.patchy() if rng.random() < 0.6 else self.gaussian(-3, -2))
        relief *= log_uniform(rng, 0.05, 0.6) * np.exp(rng.normal(0, 0.5) * step)
        return step + relief + rng.uniform(0, 0.5) * height

    def discs(self) -> Array:
        rng, image = self.rng, np.zeros((SIZE, SIZE))
        for radius in -np.sort(-log_uniform(rng, 4, 160, int(rng.integers(3, 16)))):
            row, column = rng.uniform(-0.7 * radius, SIZE + 0.7 * radius, 2)
            offsets = np.stack([_ROWS - row, _COLUMNS - column], axis=-1) @ self.stretch.T
            image[np.square(offsets).sum(axis=-1) < radius**2] = rng.normal()
        return image

    def points(self) -> Array:
        image, count = np.zeros((SIZE, SIZE)), self.rng.integers(5, 200)
        fluxes = np.minimum(0.3 + self.rng.pareto(1.5, count), 30)
        image[tuple(self.rng.integers(0, SIZE, (2, count)))] = fluxes
        return image

    def observed(self, image: Array) -> Array:
        """Behind a beam, a band limit, both or neither."""
        rng, k = self.rng, self.wavenumber
        width = rng.choice([0, rng.uniform(0.2, 0.7), rng.uniform(0.4, 1.5)], p=[0.4, 0.35, 0.25])
        limit = rng.uniform(0.42, 0.54) if rng.random() < 0.45 else np.inf
        return self.filtered(image, np.exp(-2 * (np.pi * width * k) ** 2) * (k < limit))


_ODDS = {
    Scene.gaussian: 0.06,
    Scene.clouds: 0.17,
    Scene.patchy: 0.14,
    Scene.ridges: 0.09,
    Scene.terraces: 0.22,
    Scene.discs: 0.27,
    Scene.points: 0.05,
}


def draw(rng: np.random.Generator) -> Array:
    """An image of unit rms: one kind of field, perhaps with fainter ones on top."""
    scene = Scene(rng)

    def layer() -> Array:
        return standardised(list(_ODDS)[rng.choice(len(_ODDS), p=list(_ODDS.values()))](scene))

    image = layer()
    while rng.random() < 0.35:
        image += layer() * log_uniform(rng, 0.05, 1) * rng.choice([-1, 1])
    return standardised(scene.observed(image)).astype(np.float32)
