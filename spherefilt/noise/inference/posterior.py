"""What the noise may be, given the `evidence`: quantiles of its power, by band and by region.

Small networks give them. Each was fitted by quantile regression (Koenker and Bassett 1978) to
generated observations, which makes its outputs the posterior's under their odds as a prior. They
disagree on a map unlike any of those, so noise counts as proved only as far as most of them say so.
`training.noise` fits the weights through the same `outputs`, with layers of its own.
"""

from collections.abc import Callable
from functools import cache
from importlib import resources
from typing import Any, NamedTuple

import numpy as np

from spherefilt.geometry.arrays import Array
from spherefilt.noise.inference.evidence import Evidence

WEIGHTS = "weights.npz"
BLOCKS = "abcd"
NEGLIGIBLE = 0.03  # of a band's power: the network gives log(share + this), as less hardly matters
_ABOVE_LOW = 1.5  # so harm needs noise that is a quarter below the 16% quantile

Layer = Callable[[str, Any], Any]


class Quantiles(NamedTuple):
    """Of the noise's power, in the units of the bands."""

    least: Array  # 0.7%, or 3% on a cutout: this much is proved
    low: Array  # 16%
    median: Array
    high: Array  # 84%

    @property
    def likely(self) -> Array:
        """A little above the median."""
        return (self.median + self.high) / 2

    @property
    def safe(self) -> Array:
        """The power to filter for.

        A filter that takes the noise N to be N′ changes the error at a power P by N′·(N′ − 2N)/P,
        so it does no harm while N′ ≤ 2N. Within that, noise that is left in costs more than the
        faint signal that goes out with it, so N′ is on the high side.
        """
        return np.minimum(self.likely, _ABOVE_LOW * self.low)

    @property
    def doubt(self) -> Array:
        """The rms by which the power differs from `safe`."""
        return np.hypot((self.high - self.low) / 2, np.maximum(self.median - self.safe, 0))


class Posterior(NamedTuple):
    bands: Quantiles  # for uneven noise, of its geometric mean
    regions: Quantiles  # in the finest half octave
    is_white: bool
    is_even: bool


def outputs(whole: Any, local: Any, layer: Layer) -> tuple[Any, Any, Any]:
    """For maps along the first axis: the bands' quantiles, the regions', and two log odds."""

    def block(name: str, x: Any) -> Any:
        return layer(f"{name}_out", layer(f"{name}_in", x).clip(0, np.inf))

    # All bands share their layers, and exchange what they hold (Tolstikhin and others 2021).
    state = layer("whole", whole)
    for name in BLOCKS:
        state = state + block(f"{name}_across", state.mT).mT
        state = state + block(f"{name}_within", state)
    summary = state[:, :3].reshape(len(state), 1, -1)
    near = (layer("local", local) + layer("context", summary)).clip(0, np.inf)
    near = layer("near", near).clip(0, np.inf)
    return layer("bands", state), layer("regions", near), layer("odds", summary)[:, 0]


def posterior_of(evidence: Evidence) -> Posterior:
    """The networks lie along the first axis of the weights, so they run side by side."""

    def layer(name: str, values: Array) -> Array:
        return values @ _weights()[f"{name}_kernel"] + _weights()[f"{name}_bias"]

    def quantiles(logs: Array, power: Array) -> Quantiles:
        shares = np.exp(np.median(np.sort(logs[:, : len(power)]), axis=0).T) - NEGLIGIBLE
        return Quantiles(*shares.clip(0) * power)

    bands, regions, odds = outputs(evidence.whole[None], evidence.local[None], layer)
    found = quantiles(bands, evidence.typical), quantiles(regions, evidence.nearby)
    return Posterior(*found, *(odds.mean(axis=0) > 0).tolist())


@cache
def _weights() -> dict[str, Array]:
    with resources.files(__package__).joinpath(WEIGHTS).open("rb") as file, np.load(file) as held:
        return {name: held[name].astype(float) for name in held.files}
