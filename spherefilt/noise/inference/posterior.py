"""What the noise may be, given the `evidence`, and how much of it is best removed.

Small networks say both. They were fitted to generated observations, whose odds are their prior:
the quantiles by quantile regression (Koenker and Bassett 1978), and the decisions to the least mean
cost, in which harm counts many times over. `training.noise` defines that cost, and fits the weights
through the same `outputs`, with layers of its own.
"""

from functools import cache
from importlib import resources
from typing import Any, NamedTuple, Protocol

import numpy as np

from spherefilt.geometry.arrays import Array
from spherefilt.noise.inference.evidence import Evidence

WEIGHTS = "weights.npz"
BLOCKS = "abcd"
NEGLIGIBLE = 0.03  # a share that hardly matters: the networks work in logarithms down to this


class Quantiles(NamedTuple):
    least: Array  # 2.5%
    low: Array  # 16%
    median: Array
    high: Array  # 84%
    most: Array  # 97.5%

    def doubt(self, used: Array) -> Array:
        """The rms by which the power differs from the one that is `used`."""
        return np.hypot((self.high - self.low) / 2, self.median - used)


class Posterior(NamedTuple):
    bands: Quantiles  # of the noise's power in their units; if it is uneven, of its geometric mean
    regions: Quantiles  # of the log of the power over that mean
    safe: Array  # the power in each band that is best filtered for
    # What a filter's error has over the one reckoned for `safe`, in units of that noise's variance.
    excess: Quantiles
    whole: Quantiles  # the noise's variance, over that of white noise with the first band's power
    is_white: bool  # unless every network finds a colour
    is_even: bool
    is_proved: bool  # whether every network finds that the gain from that filter outweighs the risk


class Outputs(NamedTuple):
    """The same as a network gives it. `posterior_of` shows the units."""

    bands: Any
    regions: Any
    safe: Any
    excess: Any
    whole: Any
    odds: Any


class Operations(Protocol):
    """What the networks are made of: NumPy does it here, and PyTorch in training."""

    def layer(self, name: str, values: Any) -> Any: ...

    def rectified(self, values: Any) -> Any: ...

    def fixed(self, values: Any) -> Any:
        """The same values, through which no gradient passes."""


def outputs(whole: Any, local: Any, operations: Operations) -> Outputs:
    """For maps along the first axis."""
    layer, rectified, fixed = operations.layer, operations.rectified, operations.fixed

    def block(name: str, x: Any) -> Any:
        return layer(f"{name}_out", rectified(layer(f"{name}_in", x)))

    # All bands share their layers, and exchange what they hold (Tolstikhin and others 2021).
    state = layer("whole", whole)
    for name in BLOCKS:
        state = state + block(f"{name}_across", state.mT).mT
        state = state + block(f"{name}_within", state)
    summary = block("summary", state.reshape(len(state), 1, -1))
    near = block("regions", rectified(layer("local", local) + layer("context", summary)))
    bands, sums = layer("bands", state), layer("sums", summary)[:, 0]
    # Noise that is left in costs more than the faint signal that goes out with it. So the power to
    # filter for lies a little above the median, unless that is a risk.
    safe = fixed(bands[..., 2] + bands[..., 3]) / 2 - layer("caution", state)[..., 0] ** 2
    return Outputs(bands, near, safe, sums[:, :5], sums[:, 5:], layer("odds", summary)[:, 0])


def posterior_of(evidence: Evidence) -> Posterior:
    def shares(logs: Array) -> Array:
        return np.maximum(np.exp(logs) - NEGLIGIBLE, 0)

    every = outputs(evidence.whole[None], evidence.local[None], _stored())
    typical = evidence.typical
    mean = Outputs(*(each.mean(axis=0) for each in every))
    return Posterior(
        Quantiles(*shares(np.sort(mean.bands[: len(typical)]).T) * typical),
        Quantiles(*np.sort(mean.regions).T),
        shares(mean.safe[: len(typical)]) * typical,
        Quantiles(*NEGLIGIBLE * np.sinh(np.sort(mean.excess))),
        Quantiles(*shares(np.sort(mean.whole))),
        is_white=bool(every.odds[:, 0].max() > 0),
        is_even=bool(mean.odds[1] > 0),
        is_proved=bool(every.odds[:, 2].min() > 0),
    )


class _Stored:
    """The networks lie along the first axis of the weights, so they run side by side."""

    def __init__(self) -> None:
        path = resources.files(__package__).joinpath(WEIGHTS)
        with path.open("rb") as file, np.load(file) as held:
            self._weights = {name: held[name].astype(float) for name in held.files}

    def layer(self, name: str, values: Array) -> Array:
        return values @ self._weights[f"{name}_kernel"] + self._weights[f"{name}_bias"]

    def rectified(self, values: Array) -> Array:
        return np.maximum(values, 0)

    def fixed(self, values: Array) -> Array:
        return values


_stored = cache(_Stored)
