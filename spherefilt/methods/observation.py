"""What a method is given, and what it gives back."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from spherefilt.covariance.base import Covariance
from spherefilt.geometry import alm, conversion
from spherefilt.geometry.arrays import Array, ratio
from spherefilt.geometry.fields import Field, Harmonics
from spherefilt.geometry.psf import Psf
from spherefilt.geometry.seen import SeenField
from spherefilt.methods.memo import Memo
from spherefilt.noise.independent import PixelNoise
from spherefilt.noise.inference import checking, estimation
from spherefilt.noise.model import Noise


@dataclass(frozen=True, eq=False)
class Observation(SeenField):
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
    psf: Psf | None = None  # on a patch, the image of which `beam` is the round part

    @property
    def settled_noise(self) -> Noise:
        """The noise, once the stated or an estimated model has been put in."""
        assert self.noise is not None
        return self.noise

    @property
    def beam_width(self) -> float:
        """For a beam that is given, that of the Gaussian which matches it where it passes half."""
        if self.beam is None or self.beam.shape[1] < 3:
            return super().beam_width
        gains = np.abs(self.beam[-1]) / np.abs(self.beam[-1]).max()
        degree = 2 + int(np.argmin(np.minimum.accumulate(np.abs(gains[2:] - 0.5))))
        fall = -math.log(16) * math.log(max(gains[degree], 1e-3))
        return math.sqrt(fall * self.pixel_count / math.pi) / degree

    def trusted_noise(self) -> Noise:
        """The noise model, checked against the data unless a signal model goes with it."""
        if self.noise is None:
            return checking.estimated(self, self.noise_pattern, self.keep_below)
        return self.noise if self.signal else checking.checked(self, self.noise, self.keep_below)

    def without_spikes(self, height: float) -> "Observation":
        return estimation.without_spikes(self, height, self.noise, self.noise_pattern)

    def up_to(self, bandlimit: int) -> "Observation":
        """The whole band of a map whose noise is in its pixels, analysed to another band limit."""
        noise, pattern = (
            each and each.in_pixels(self.data, bandlimit)
            for each in (self.noise, self.noise_pattern)
        )
        narrowed = bandlimit < self.data.bandlimit
        return self.updated(
            bandlimit=bandlimit, narrowed=narrowed, noise=noise, noise_pattern=pattern
        )

    def with_kept(self, values: Array, beam: Array | None = None) -> Array:
        """`values`, changed in place to have the data's own degrees below `keep_below`."""
        if size := min(self.keep_below, self.bandlimit):
            degrees, orders = alm.degrees_and_orders(size)
            where = alm.index(degrees, orders, self.bandlimit)
            kept = self.alm[:, where]
            values[:, where] = kept if beam is None else ratio(kept, beam[:, degrees])
        return values

    def with_kept_in(self, field: Field) -> Field:
        """The same for a field that is held as the data are."""
        if not (size := min(self.keep_below, self.bandlimit)):
            return field
        removed = replace(field, values=self.whole.values - field.values)
        lost = conversion.to_harmonics(removed, size, threads=self.threads).values
        return replace(field, values=field.values + self.synthesised(lost).values)


class Stages(NamedTuple):
    """What a method of several stages did."""

    ran: list[str]
    skipped: dict[str, str]  # each with the reason
    shortcuts: list[str]

    def then(self, name: str, skipped_since: str = "") -> "Stages":
        if skipped_since:
            return self._replace(skipped=self.skipped | {name: skipped_since})
        return self._replace(ran=[*self.ran, name])


@dataclass(frozen=True, eq=False)
class Estimate:
    """A method's estimate of the signal. One that uses the beam removes it, unless told not to."""

    field: Field  # coefficients, or pixels on the data's grid if it has detail beyond them
    noise: Noise | None = None
    error: float | None = None  # the expected integral of the squared error over the seen sky
    draw_error: Callable[[np.random.Generator], Array] | None = None  # coefficients of one error
    isotropic: bool = False  # whether the error is alike everywhere
    iterations: int | None = None
    caveat: str = ""  # why `error` cannot be trusted, if so
    spectrum: Array | None = None  # the fitted one of what was unknown, before any beam
    probed: tuple[Field, Field] | None = (
        None  # a draw of the noise, and how the estimate follows it
    )
    network_weight: float | None = None  # how much of a network's estimate was taken
    stages: Stages | None = None
    chance: float = 0.0  # the standard deviation with which `error` was measured
    # It may be known where `error` is not. `uncertainty.judged` widens a method's own.
    error_range: tuple[float, float] | None = None

    def convolved(self, beam: Array) -> "Estimate":
        """The estimate of the signal as the beam shows it."""
        field = Harmonics(alm.scaled(self.field.values, beam), self.field.kind)
        draw = self.draw_error
        beamed_draw = draw and (lambda rng: alm.scaled(draw(rng), beam))
        return replace(self, field=field, error=None, draw_error=beamed_draw)

    def like(self, data: Field, *, threads: int) -> Field:
        """The estimate, held as `data` are."""
        return conversion.like(self.field, data, threads=threads)
