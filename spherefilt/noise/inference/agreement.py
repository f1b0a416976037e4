"""Whether splits show one sky under independent noise.

If they do, the product of any two holds that sky alone, and is the same for every pair. A split
without the sky lowers all of its products, and two that share noise raise theirs.
"""

from itertools import combinations

import numpy as np

from spherefilt.geometry.arrays import Array
from spherefilt.noise.combining import BLOCKS
from spherefilt.noise.thresholds import SURE

_FAINT = 0.45  # of the others' sky: no calibration is this far off
_SHARED = 0.2  # of two splits' noise: sharing more lowers the printed error by over 0.7 dB
_CALIBRATION = 0.1  # of the sky's power: how far the products of true splits may differ


def without_the_sky(values: Array) -> int | None:
    """Which of three or more splits (splits, values) lacks the sky that the others show."""
    products, count = _products(values - values.mean(axis=1, keepdims=True)), len(values)
    apart = 1 - np.eye(count)
    own = np.einsum("ij,ijb->ib", apart, products) / (count - 1)
    others = (own.sum(axis=0) - 2 * own) / (count - 2)
    lacks = _surely_positive(_FAINT * others - own) & (others.sum(axis=1) > 0)
    return int(np.argmin(np.where(lacks, own.sum(axis=1), np.inf))) if lacks.any() else None


def sharing_noise(values: Array) -> tuple[int, int] | None:
    """Two of three or more splits that have noise in common.

    Steps from value to value are used, in which the sky is faintest.
    """
    products = _products(np.diff(values))
    pairs = list(combinations(range(len(values)), 2))
    sums = products.sum(axis=2)
    least, most = (pick(pairs, key=lambda pair: sums[pair]) for pick in (min, max))
    sky, excess = sums[least], sums[most] - sums[least]
    noise = min(sums[k, k] for k in most) - sky
    is_large = excess > max(_SHARED * noise, _CALIBRATION * sky)
    return most if is_large and _surely_positive(products[most] - products[least]) else None


def _products(values: Array) -> Array:
    """(splits, splits, blocks)."""
    blocks = values[:, : values.shape[1] // BLOCKS * BLOCKS].reshape(len(values), BLOCKS, -1)
    return np.einsum("ibp,jbp->ijb", blocks, blocks, dtype=float)


def _surely_positive(blocks: Array) -> Array:
    return np.asarray(blocks.mean(axis=-1) > SURE * blocks.std(axis=-1) / np.sqrt(BLOCKS))
