"""What a method is given, and what it gives back."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from spherefilt.covariance.base import Covariance
from spherefilt.geometry import alm, conversion
from spherefilt.geometry.arrays import Array, ratio
from spherefilt.geometry.fields import Field, Harmonics, Map
from spherefilt.geometry.seen import SeenField
from spherefilt.methods.memo import Memo
from spherefilt.noise import checking, estimation
from spherefilt.noise.independent import PixelNoise
from spherefilt.noise.model import Noise


@dataclass(frozen=True, eq=False)
class Problem(SeenField):
    """Data d = Y·B·s + n on the seen pixels, and all that is known. A model of None is unknown.

    s is the signal's coefficients, B the beam, Y synthesis on the data's grid, and n the noise.
    """

    noise: Noise | None = None
    signal: Covariance | None = None
    beam: Array | None = None  # (components, L)
    noise_pattern: PixelNoise | None = None  # the noise but for its level, such as 1/hits
    keep_below: int = 0  # the degrees below this are not filtered
    keep_beam: bool = False  # whether the result is to be B·s rather than s
    memo: Memo = Memo(keeps=False)  # noqa: RUF009 - it holds nothing

    def trusted_noise(self) -> Noise:
        """The noise model, checked against the data unless a signal model goes with it."""
        if self.noise is None:
            return checking.estimated(self, self.noise_pattern, self.keep_below)
        return self.noise if self.signal else checking.checked(self, self.noise, self.keep_below)

    def without_spikes(self, height: float) -> "Problem":
        return estimation.without_spikes(self, height, self.noise, self.noise_pattern)

    def up_to(self, bandlimit: int) -> "Problem":
        """The whole band of a problem whose noise is in its pixels, at another band limit."""
        noise = self.noise.up_to(bandlimit) if isinstance(self.noise, PixelNoise) else None
        pattern = self.noise_pattern and self.noise_pattern.up_to(bandlimit)
        narrowed = bandlimit < self.data.bandlimit
        return replace(
            self, bandlimit=bandlimit, narrowed=narrowed, noise=noise, noise_pattern=pattern
        )

    def with_kept(self, values: Array, beam: Array | None = None) -> Array:
        """`values`, changed in place to have the data's own degrees below `keep_below`."""
        if size := min(self.keep_below, self.bandlimit):
            degrees, orders = alm.degrees_and_orders(size)
            where = alm.index(degrees, orders, self.bandlimit)
            kept = self.alm[:, where]
            values[:, where] = kept if beam is None else ratio(kept, beam[:, degrees])
        return values


@dataclass(frozen=True, eq=False)
class Estimate:
    """A method's estimate of the signal. One that uses the beam removes it, unless told not to."""

    field: Harmonics
    noise: Noise | None = None
    error: float | None = None  # the expected integral of the squared error over the seen sky
    beyond: Map | None = None  # what is kept of the pixels' remainder beyond the band limit
    draw_error: Callable[[np.random.Generator], Array] | None = None  # coefficients of one error
    isotropic: bool = False  # whether the error is alike everywhere
    iterations: int | None = None
    caveat: str = ""  # why `error` cannot be trusted, if so
    variance: Callable[[], Array] | None = None  # of the error, shaped like the data's values
    network_weight: float | None = None  # how much of a network's estimate was taken
    followed: Array | None = None  # for each component, E[∫ n·(the response to n)] for noise n

    def plus(self, pixels: Map, threads: int, lowest: int = 0) -> "Estimate":
        """The estimate plus these pixels, from the degree `lowest` to beyond the band limit."""
        size = self.field.bandlimit
        # A rough fit will do, since all that it misses goes beyond.
        values = conversion.to_harmonics(pixels, size, threads=threads, steps=1).values
        beyond = SeenField(pixels, size, threads).unexplained(values)
        if self.beyond is not None:
            np.add(beyond.values, self.beyond.values, out=beyond.values)
        values = alm.scaled(values, np.arange(size) >= lowest) + self.field.values
        return replace(self, field=Harmonics(values, pixels.kind), beyond=beyond)

    def convolved(self, beam: Array) -> "Estimate":
        """The estimate of the signal as the beam shows it."""
        field, draw = (
            Harmonics(alm.scaled(self.field.values, beam), self.field.kind),
            self.draw_error,
        )
        beamed_draw = draw and (lambda rng: alm.scaled(draw(rng), beam))
        return replace(self, field=field, error=None, draw_error=beamed_draw)

    def like(self, data: Field, *, threads: int) -> Field:
        """The estimate, held as `data` are."""
        result = conversion.like(self.field, data, threads=threads)
        if self.beyond is not None:
            np.add(result.values, self.beyond.values, out=result.values)
        return result
