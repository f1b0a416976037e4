"""Generated skies under generated noise, for the estimator of the noise to learn from.

These odds are its prior. Many skies hold an even Gaussian field and hardly any noise, so that it
learns what such a map does not prove. No measured map goes into them.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import ducc0
import numpy as np
from scipy import fft

from spherefilt.geometry import alm, conversion
from spherefilt.geometry.arrays import Array
from spherefilt.geometry.fields import Harmonics, Kind, Map
from spherefilt.geometry.flat import FlatGrid
from spherefilt.geometry.grids import Grid, HealpixGrid, fast_grid, named_grid
from spherefilt.geometry.seen import SeenField
from training.scenes import Scene, log_uniform, standardised

DRAWS = 4  # observations of each sky
_PLACES = {"flat": 0.38, "healpix": 0.32, "gl": 0.05, "fejer1": 0.08, "cc": 0.05, "none": 0.12}
_SIDES = {40: 0.08, 64: 0.28, 96: 0.3, 128: 0.2, 192: 0.1, 256: 0.04}
_REACHES = {1: 0.41, 2: 0.5, 4: 0.09}  # of the sky, in band limits: the grid aliases the rest
_COLOURS = {
    "flat": {"white": 0.48, "beam": 0.3, "resampled": 0.17, "drifting": 0.05},
    "sphere": {"white": 0.6, "beam": 0.22, "resampled": 0.05, "drifting": 0.13},
}
_NSIDES = {8: 0.03, 16: 0.4, 24: 0.2, 32: 0.27, 64: 0.1}


def pick(rng: np.random.Generator, odds: dict[Any, float]) -> Any:
    return list(odds)[rng.choice(len(odds), p=np.divide(list(odds.values()), sum(odds.values())))]


def blur(waves: Array, width: float) -> Array:
    """The gain of a beam of this FWHM in pixels, at wavenumbers in cycles a pixel."""
    return np.exp(-((np.pi * width * waves) ** 2) / math.log(16))


class Canvas(Scene):
    """Where a sky is drawn, finer than it is observed. `waves` are in cycles an observed pixel."""

    waves: Array
    places: Array  # (axes, ...), in observed pixels
    side: float  # in observed pixels
    is_aliased: bool  # whether it holds finer detail than the observed pixels
    is_even: bool  # whether the last sky was Gaussian

    def drawn(self, power: Array) -> Array:
        raise NotImplementedError

    def gaussian(self, steepest: float = -4.0, flattest: float = -1.9) -> Array:
        power = (self.waves + self.rng.uniform(0.2, 1) / self.side) ** self.rng.uniform(
            steepest, flattest
        )
        return self.drawn(power)

    def even(self, *, alone: bool) -> Array:
        """A Gaussian sky: a bumpy power law, the CMB, or one that is white above some scale.

        One that lies under a patchy sky is nearly always the CMB.
        """
        rng, k = self.rng, self.waves + 0.3 / self.side
        odds = {"steep": 0.3, "shallow": 0.36, "cmb": 0.3, "plateau": 0.04}
        kind = pick(rng, odds if alone else {"steep": 0.2, "shallow": 0.05, "cmb": 0.75})
        if kind == "plateau":
            return self.grain(log_uniform(rng, 1.5, 10))
        if kind == "cmb":
            degree = 2 * k * log_uniform(rng, 40, 1500)
            peaks = ((4.4, 220, 115), (1.2, 540, 90), (1.6, 820, 100))
            shape = sum(a * np.exp(-(((degree - b) / c) ** 2)) for a, b, c in peaks)
            shape += 0.85 + 0.7 * degree / (degree + 60)
            return self.drawn(shape * np.exp(-((degree / 1300) ** 1.5)) / k**2)
        slope = rng.uniform(-4, -1.8) if kind == "steep" else rng.uniform(-1.8, -0.8)
        bumps = rng.exponential(0.06) * np.cos(rng.uniform(1, 5) * np.log(k) + rng.uniform(0, 7))
        return self.drawn(k**slope * np.exp(bumps))

    def offsets(self) -> Array:
        """From a random place."""
        flat = self.places.reshape(len(self.places), -1)
        return (self.places.T - flat[:, self.rng.integers(flat.shape[1])]).T

    def along(self) -> Array:
        """The distance in a random direction."""
        axis = self.rng.normal(size=len(self.places))
        return np.tensordot(axis / np.linalg.norm(axis), self.offsets(), 1)

    def discs(self) -> Array:
        image = np.zeros(self.places.shape[1:])
        for radius in -np.sort(
            -log_uniform(self.rng, 3, self.side / 2, int(self.rng.integers(3, 16)))
        ):
            image[np.square(self.offsets()).sum(axis=0) < radius**2] = self.rng.normal()
        return image + 1e-3 * self.gaussian()

    def points(self) -> Array:
        rng, image = self.rng, np.zeros(self.places.shape[1:])
        count = 2 + int(self.side**2 * log_uniform(rng, 3e-4, 0.05))
        fluxes = 0.3 + rng.pareto(rng.uniform(0.8, 2.5), count)
        fluxes = rng.lognormal(size=count) if rng.random() < 0.3 else np.minimum(fluxes, 3000)
        image.flat[rng.integers(0, image.size, count)] = fluxes
        return image

    def galaxy(self) -> Array:
        """Clouds, with a bright plane or a bright core."""
        rng, clouds = self.rng, self.clouds()
        plane = rng.random() < 0.6
        distance = np.abs(self.along()) if plane else np.linalg.norm(self.offsets(), axis=0)
        distance /= self.side * log_uniform(rng, 0.01, 0.15)
        profile = (
            np.exp(-(distance ** rng.uniform(1, 2))) if rng.random() < 0.6 else 1 / (1 + distance)
        )
        return clouds * (log_uniform(rng, 1e-3, 0.3) + profile)

    def textures(self) -> Array:
        """Regions with a grain of their own, as in a photograph."""
        rng, image = self.rng, self.terraces()
        for _ in range(rng.integers(1, 4)):
            grain = self.gaussian(-2, -0.3)
            if rng.random() < 0.4:
                phase = self.along() * log_uniform(rng, 0.3, 3) + 3 * self.gaussian(-5, -3)
                grain = np.sin(phase) + 0.3 * grain
            where = self.gaussian(-5, -3.5) > rng.uniform(-0.3, 1)
            image += log_uniform(rng, 0.03, 0.7) * grain * where
        return image

    def grain(self, width: float) -> Array:
        return self.drawn(blur(self.waves, width) ** 2 + 1e-12)

    def leaves(self) -> Array:
        """Objects of every size that hide each other (Matheron 1975), with edges everywhere."""
        rng, image = self.rng, self.gaussian()
        for width in -np.sort(-log_uniform(rng, 1.5, self.side / 4, int(rng.integers(2, 6)))):
            shades = self.gaussian(-4, -2) + rng.normal()
            image = np.where(self.grain(width) > rng.uniform(0, 1.5), shades, image)
        return image

    def pebbles(self) -> Array:
        """One texture that fills the picture: as even as noise, but not Gaussian."""
        rng = self.rng
        grain = self.grain(log_uniform(rng, 2, 12)) + rng.uniform(0, 1) * self.gaussian(-3, -1.5)
        shape = np.abs(grain) if rng.random() < 0.5 else grain + rng.normal(0, 0.7)
        return np.tanh(shape * log_uniform(rng, 0.7, 5)) + rng.uniform(0, 0.3) * self.gaussian()

    def sky(self, patchy: bool) -> Array:
        """Any sky, or a `patchy` one with no even part."""
        rng = self.rng
        self.is_even = not patchy and rng.random() < 0.26
        if self.is_even:
            return self.even(alone=True)
        odds = {self.clouds: 4, self.galaxy: 4, self.patchy: 3, self.terraces: 3, self.points: 3.5}
        odds |= {self.ridges: 1, self.discs: 1, self.textures: 0.2}
        if isinstance(self, Plane):  # which may be a photograph
            odds |= {self.textures: 2, self.leaves: 3, self.pebbles: 1.2}
        image = standardised(pick(rng, odds)())
        while rng.random() < 0.35:
            other = self.points if rng.random() < 0.5 else pick(rng, odds)
            image += standardised(other()) * log_uniform(rng, 0.03, 2)
        if not patchy and rng.random() < 0.12:
            image += self.even(alone=False) * log_uniform(rng, 0.003, 2)
        return image if rng.random() < 0.85 else -image

    def pattern(self) -> Array:
        """The log variance of uneven noise."""
        rng, kind = self.rng, pick(self.rng, {"slope": 0.4, "smooth": 0.4, "steps": 0.2})
        field = standardised(self.along()) if kind == "slope" else self.gaussian(-8, -4)
        field = np.sign(field - rng.normal(0, 0.5)) / 2 if kind == "steps" else field
        return field * rng.uniform(0.15, 1.7)

    def holes(self) -> Array:
        """Positive where the sky is seen."""
        rng, kind = self.rng, pick(self.rng, {"plane": 1, "holes": 1, "patch": 1})
        if kind == "holes":
            return self.rng.uniform(0.8, 2) - self.gaussian(-3, -1.5)
        along = standardised(self.along())
        return (
            np.abs(along) - rng.uniform(0.1, 0.7)
            if kind == "plane"
            else along - rng.uniform(-1, 1.1)
        )


class Plane(Canvas):
    def __init__(self, rng: np.random.Generator) -> None:
        self.rng, self.side = rng, pick(rng, _SIDES)
        stretch = math.exp(rng.normal(0, 0.15))
        self.grid = FlatGrid.plain(round(self.side * stretch), round(self.side / stretch))
        self.fine = 2 if rng.random() < 0.4 and self.side < 256 else 1
        self.is_aliased = self.fine > 1
        shape = [self.fine * fft.next_fast_len(n + 16, True) for n in self.grid.shape]
        self.places = np.array(np.indices(shape), float) / self.fine
        down, across = np.meshgrid(fft.fftfreq(shape[0]), fft.rfftfreq(shape[1]), indexing="ij")
        self._oval = rng.uniform(1, 1.5) if rng.random() < 0.3 else 1  # of beams, and of noise
        turned = (down + 1j * across) * np.exp(1j * rng.uniform(0, np.pi))
        self._true = self.fine * np.hypot(turned.real * self._oval, turned.imag / self._oval)
        turned = (down + 1j * across) * np.exp(1j * rng.uniform(0, np.pi))
        stretch = math.exp(rng.normal(0, 0.15 if rng.random() < 0.85 else 0.6))
        self.waves = self.fine * np.hypot(turned.real * stretch, turned.imag / stretch)

    def drawn(self, power: Array) -> Array:
        modes = self.rng.standard_normal((*power.shape, 2), np.float32).view(np.complex64)[..., 0]
        return standardised(fft.irfft2(modes * np.sqrt(power, dtype="f4"), self.places.shape[1:]))

    def pixels(self, image: Array) -> Array:
        rows, columns = self.grid.shape
        return image[:: self.fine, :: self.fine][:rows, :columns].reshape(1, -1).astype(float)

    def blurred(self, image: Array, width: float) -> Array:
        return fft.irfft2(fft.rfft2(image.astype(float)) * blur(self._true, width), image.shape)

    def noise(self, waves: Array, power: Array) -> tuple[Array, Array]:
        """Noise with this `power` over the pixels' area, and its mean over directions.

        It goes on beyond the image, so the edges leak its power to fine scales, as they do a sky's.
        """
        gains = self.fine * np.sqrt(
            np.interp(self._true, waves, power, right=0) / self.grid.areas[0]
        )
        white = self.rng.standard_normal(self.places.shape[1:])
        turns = np.exp(1j * np.linspace(0, np.pi, 16, endpoint=False))[:, None]
        along = waves * np.hypot(turns.real * self._oval, turns.imag / self._oval)
        image = fft.irfft2(fft.rfft2(white) * gains, white.shape)
        return self.pixels(image), np.interp(along, waves, power).mean(axis=0)


class Globe(Canvas):
    def __init__(self, rng: np.random.Generator, name: str) -> None:
        self.rng, self.size = rng, 3 * pick(rng, _NSIDES)
        self.side = self.size * 2 / math.sqrt(3)
        self.grid: Grid = HealpixGrid(self.size // 3)
        if name not in ("healpix", "none"):
            self.grid = named_grid(name, self.size)
        self.reach = min(self.size * pick(rng, _REACHES), 384)
        self._fine, self.is_aliased = fast_grid(self.reach), self.reach > self.size
        self.waves = np.arange(self.reach) / (self.side * math.sqrt(math.pi))
        directions = ducc0.healpix.ang2vec(np.column_stack(self._fine.angles()))
        self.places = directions.T * self.side / math.sqrt(4 * math.pi)

    def drawn(self, power: Array) -> Array:
        values = alm.scaled(alm.white(self.rng, 1, self.reach), np.sqrt(power))
        return standardised(conversion.to_map(Harmonics(values), self._fine, threads=1).values[0])

    def pixels(self, image: Array) -> Array:
        return image[None, self._fine.nearest(*self.grid.angles())]

    def coefficients(self, image: Array) -> Array:
        return conversion.quadrature(Map(image[None], self._fine), self.reach, 1)

    def model_gains(self) -> Array:
        """A planet's model may end at some degree, or be redder than its relief, as gravity is."""
        rng, degrees = self.rng, np.arange(self.reach)
        last = self.size * rng.uniform(0.3, 1) if rng.random() < 0.08 else self.reach
        return (degrees + 2.0) ** (rng.uniform(-1.2, 0) * (rng.random() < 0.15)) * (degrees < last)

    def twins(self, image: Array) -> Array:
        """A patchy sky's coefficients, alone and with an even sky that takes over like noise."""
        rng, even = self.rng, self.coefficients(self.even(alone=False))
        gains = blur(self.waves, rng.uniform(1, 3) * (rng.random() < 0.7))
        patchy, last = alm.scaled(self.coefficients(image), gains), rng.uniform(0.3, 1) * self.size
        own, other = (alm.spectrum(x)[0, int(0.8 * last) : int(last)].sum() for x in (patchy, even))
        return np.stack(
            [patchy, patchy + even * math.sqrt(own / other * log_uniform(rng, 0.01, 2))]
        )


class Example(NamedTuple):
    """Noise has the power `colour`·`pattern` at each degree and pixel."""

    data: SeenField
    colour: Array  # (L + 1,), the last for what lies beyond the coefficients
    pattern: Array
    is_white: bool
    hits: Array | None  # the variance but for a factor, if the estimator is told that
    beam: float  # the FWHM that it is told, in pixels, or 0


def examples(seed: int, *, twins: bool) -> Iterator[Example]:
    """`DRAWS` observations of one sky.

    With `twins`, every other one is a decoy: an even sky lies under the patchy one, as the CMB does
    under dust. The rest are the same but for that, which shows how little tells the two apart.
    """
    rng = np.random.default_rng(seed)
    name = pick(rng, _PLACES | {"flat": 0, "healpix": 0.6, "none": 0.4} if twins else _PLACES)
    canvas = Plane(rng) if name == "flat" else Globe(rng, name)
    kind = Kind.QU if name != "flat" and rng.random() < 0.16 else Kind.SCALAR
    skies, pattern, holes = canvas.sky(twins)[None], canvas.pattern(), canvas.holes()
    if isinstance(canvas, Globe):
        skies = canvas.twins(skies[0]) if twins else canvas.coefficients(skies[0])[None]
        if not (twins or canvas.is_even):
            skies = alm.scaled(skies[:, 0], canvas.model_gains())[:, None]
        if kind.has_spin:
            turn = np.exp(1j * rng.uniform(0, 7) * alm.degrees_and_orders(canvas.reach)[1])
            skies = np.hstack([skies, skies * turn * log_uniform(rng, 0.03, 1)])
    pattern, holes = canvas.pixels(pattern)[0], canvas.pixels(holes) > 0
    for draw in range(DRAWS):
        role = ("twin", "decoy")[draw % 2] if twins else "plain"
        yield _observed(rng, canvas, name, kind, skies[draw % len(skies)], pattern, holes, role)


def _colour(rng: np.random.Generator, waves: Array, kind: str, beam: float, flat: bool) -> Array:
    """The noise's spectrum, whose least value is its white floor."""
    if kind == "white":
        return np.ones_like(waves)
    if kind == "drifting":
        return 1 + (log_uniform(rng, 0.03, 0.25) / (waves + 0.003)) ** rng.uniform(1, 2)
    floor = (
        log_uniform(rng, 1e-3, 0.2)
        if rng.random() < 0.65 - 0.25 * flat
        else log_uniform(rng, 1e-8, 1e-3)
    )
    if kind == "resampled":  # as by interpolation, or by a kernel that ends
        knee = log_uniform(rng, 0.1, 0.45)
        return 1 / (1 + (waves / knee) ** rng.uniform(2.5, 8)) + floor
    shared = beam > 1.2 and rng.random() < 0.8
    width = beam * rng.choice([1, rng.uniform(0.65, 1.1)]) if shared else log_uniform(rng, 1, 5)
    return blur(waves, width) ** 2 + floor


def _observed(
    rng: np.random.Generator,
    canvas: Plane | Globe,
    name: str,
    kind: Kind,
    sky: Array,
    logs: Array,
    holes: Array,
    role: str,
) -> Example:
    grid, is_flat = canvas.grid, isinstance(canvas, Plane)
    size = canvas.size if isinstance(canvas, Globe) else grid.bandlimit
    sort = pick(rng, _COLOURS["flat" if is_flat else "sphere"])
    beam = log_uniform(rng, 1, 7) * (rng.random() < (0.65 if sort == "beam" else 0.45))
    beam *= role == "plain" or rng.random() < 0.4
    # A square pixel's window is like a beam of 0.68. With none, a decoy is aliased to white.
    is_averaged = role == "decoy" or (canvas.is_even and rng.random() < 0.9)
    window = max(rng.uniform(0.55 if is_averaged and canvas.is_aliased else -0.25, 0.9), 0)
    width = math.hypot(beam, window)
    support = kind.support(size)
    if isinstance(canvas, Plane):
        signal = canvas.pixels(canvas.blurred(sky, width))
        values = conversion.quadrature(Map(signal, grid), size, 1)
    else:
        values = alm.scaled(sky, blur(canvas.waves, width) * kind.support(canvas.reach))
        signal = conversion.to_map(Harmonics(values, kind), grid, threads=1).values
        values = alm.resized(values, size)
        if name == "none" and rng.random() < 0.6:  # those of a map, with what it aliases
            values = conversion.to_harmonics(Map(signal, grid, kind), size, threads=1).values
    waves = np.arange(size + 1) / (canvas.side * math.sqrt(math.pi))
    colour, modes = _colour(rng, waves, sort, beam, is_flat), alm.multiplicity(size)
    power = alm.spectrum(values).mean(axis=0)
    if rng.random() < 0.55:  # by the SNR of the whole map, or by where the noise takes over
        level = power[1:] @ modes[1:] / (colour[:-1] @ modes) / log_uniform(rng, 0.06, 3e4)
    else:
        last = int(size * rng.uniform(0.2, 0.9))
        level = np.mean((power / colour[:-1])[last * 3 // 4 : last + 1]) * log_uniform(rng, 0.01, 3)
    is_silent = rng.random() < (0.6 if role == "decoy" else 0.06)
    colour = colour * level * (log_uniform(rng, 1e-6, 0.01) if is_silent else 1)
    harmonic = name == "none" or (not is_flat and rng.random() < 0.07)
    harmonic |= sort != "white" and not grid.has_equal_pixels
    floor = 0 if harmonic else colour.min()
    gains = np.sqrt(colour[:-1] - floor) * support
    within = Harmonics(alm.scaled(alm.white(rng, kind.components, size), gains), kind)
    colour[-1], hint = floor, beam * (rng.random() < 0.55)
    if name == "none":
        data = SeenField(Harmonics(values + within.values, kind), size, 1)
        return Example(data, colour, np.ones(1), sort == "white", None, hint)
    areas = np.broadcast_to(grid.brief_areas, grid.size)
    shape = signal.shape
    white = rng.standard_t(6, shape) / 1.5**0.5 if rng.random() < 0.03 else rng.normal(size=shape)
    noise = white * np.sqrt(floor / areas.mean())
    if isinstance(canvas, Plane) and gains.any():
        coloured, colour[:-1] = canvas.noise(waves[:-1], gains[0] ** 2)
        noise, colour[:-1] = noise + coloured, colour[:-1] + floor
    elif gains.any():
        noise += conversion.to_map(within, grid, threads=1).values
    variance, hits = np.ones(grid.size), None
    if rng.random() < (0.18 if is_flat else 0.3):
        variance = np.exp(logs)
        hits = variance if rng.random() < 0.2 else None
    elif is_flat and rng.random() < 0.12:  # photon noise
        height = np.maximum(signal[0] - np.median(signal), 0) / noise.std()
        variance += height * log_uniform(rng, 0.003, 0.1)
    is_masked = rng.random() < (0.15 if is_flat else 0.35) and 0.1 < holes.mean() < 1
    pixels = Map((signal + noise * np.sqrt(variance)) * (holes if is_masked else 1), grid, kind)
    # A large HEALPix map is analysed only as far as needs no fit.
    narrowed = name == "healpix" and not harmonic and rng.random() < 0.25
    size, mask = 3 * size // 4 + 1 if narrowed else size, 1.0 * holes if is_masked else None
    pattern = variance if harmonic else variance * areas / areas.mean()
    data = SeenField(pixels, size, 1, mask, narrowed=narrowed)
    return Example(data, colour, pattern, sort == "white", hits, hint)
