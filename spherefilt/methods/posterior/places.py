"""Where in the map a band's error lies: more where the sky is rough or the noise is high.

Where the signal and the noise have local variances S and N, a Wiener estimate has the variance
e = S²/(S + N) and leaves the error S·N/(S + N). So the estimate's own local variance gives
S = (e + √(e² + 4·e·N))/2, and with it the error.
"""

from collections.abc import Iterator

import numpy as np

from spherefilt.geometry import alm, conversion
from spherefilt.geometry.arrays import Array, ratio
from spherefilt.geometry.blur import blurred
from spherefilt.geometry.fields import Harmonics, Map
from spherefilt.methods.observation import Observation
from spherefilt.methods.posterior.scales import Scales

# These make the true errors likeliest on the skies of `benchmarks.coverage`.
_WINDOW = 0.8  # the width of the Gaussian under which e is taken, times the band's degree
_LEAST = 0.03  # of the mean error: the smoothest place may hold this much unseen
_LOUDEST = 1e4  # times the noise: more is all one to the error, and would leak in single precision
_CONTRAST = 1.2  # a power that restores what the window has blurred


def patterns(obs: Observation, scales: Scales, sharp: Array) -> Iterator[Array]:
    """For each window, the error's variance (components, pixels), with a mean of 1 where seen.

    `sharp` are the estimate's coefficients.
    """
    assert isinstance(obs.data, Map)
    own, threads, kind = obs.data.grid, obs.threads, obs.kind
    grid = own.coarsened(scales.windows.shape[1])
    nearest, holders = own.holders(grid), grid.holders(own)
    seen = np.broadcast_to(obs.seen, obs.data.values.shape)[:, nearest].astype(np.float32)
    power = obs.settled_noise.pixel_variance(own) * own.brief_areas
    power = np.broadcast_to(power, obs.data.values.shape)[:, nearest]
    areas = grid.areas * seen
    areas /= areas.sum(axis=1, keepdims=True)

    def relative(values: Array) -> Array:
        mean = np.sum(values * areas, axis=1, keepdims=True)
        return np.where(mean > 0, ratio(values, mean), 1).astype(np.float32)

    precision = 1 / relative(power)
    is_even = np.allclose(precision, 1)
    for window, unit in zip(scales.windows, scales.noise.T / (4 * np.pi), strict=True):
        window = np.trim_zeros(window, "b")
        band = Harmonics(alm.scaled(sharp, window * ratio(1.0, np.sqrt(unit))[:, None]), kind)
        kept = np.square(conversion.to_map(band, grid, threads=threads).values).astype(np.float32)
        if kind.has_spin:
            kept[-2:] = kept[-2:].mean(axis=0)
        width = _WINDOW / np.average(np.arange(len(window)) + 1, weights=window**2)
        kept = blurred(kept.clip(0, _LOUDEST), grid, width, threads=threads).clip(0)
        local = precision if is_even else blurred(precision, grid, width, threads=threads)
        noise = 1 / np.maximum(local, 1e-6)
        signal = (kept + np.sqrt(kept**2 + 4 * kept * noise)) / 2
        error = (signal * noise / (signal + noise)) ** _CONTRAST
        yield (_LEAST + (1 - _LEAST) * relative(error))[:, holders]
