"""Train the estimator of the noise on generated observations: python -m training.noise [SKIES]"""

import sys
from collections.abc import Iterable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import torch

from spherefilt.geometry.arrays import Array
from spherefilt.noise.inference import posterior
from spherefilt.noise.inference.bands import BANDS
from training.lessons import Lesson, lessons

SKIES, NETWORKS, EPOCHS, BATCH, RATE = 8000, 5, 16, 128, 0.005
WIDTH, WITHIN, ACROSS, LOCAL_WIDTH = 32, 64, 16, 32
DECAY = 0.1
# The four quantiles, on the sphere and on a cutout, where an even sky under a patchy one is rare.
LEVELS = (0.007, 0.16, 0.5, 0.84), (0.03, 0.16, 0.5, 0.84)


class Layers:
    """The first layers learn on standardised statistics, which `arrays` folds into them."""

    def __init__(self, whole: torch.Tensor, local: torch.Tensor) -> None:
        count = len(LEVELS[0])
        shapes: dict[str, tuple[int, int]] = {}
        for name in posterior.BLOCKS:
            shapes |= {f"{name}_across_in": (BANDS, ACROSS), f"{name}_across_out": (ACROSS, BANDS)}
            shapes |= {f"{name}_within_in": (WIDTH, WITHIN), f"{name}_within_out": (WITHIN, WIDTH)}
        shapes |= {
            "whole": (whole.shape[-1], WIDTH),
            "bands": (WIDTH, count),
            "odds": (3 * WIDTH, 2),
            "context": (3 * WIDTH, LOCAL_WIDTH),
            "local": (local.shape[-1], LOCAL_WIDTH),
            "near": (LOCAL_WIDTH, LOCAL_WIDTH),
            "regions": (LOCAL_WIDTH, count),
        }
        self.linear = torch.nn.ModuleDict({k: torch.nn.Linear(*v) for k, v in shapes.items()})
        inputs = {"whole": whole.flatten(0, 1), "local": local.flatten(0, 1)}
        self.scales = {name: (x.mean(0), x.std(0) + 0.05) for name, x in inputs.items()}

    def __call__(self, name: str, values: torch.Tensor) -> torch.Tensor:
        if name in self.scales:
            values = (values - self.scales[name][0]) / self.scales[name][1]
        return self.linear[name](values)

    def arrays(self) -> dict[str, Array]:
        arrays: dict[str, Array] = {}
        for name, layer in self.linear.items():
            kernel, bias = layer.weight.detach().T, layer.bias.detach()
            if name in self.scales:
                kernel = (kernel / self.scales[name][1][:, None]).half().float()
                bias = bias - self.scales[name][0] @ kernel
            arrays |= {f"{name}_kernel": kernel.half().numpy(), f"{name}_bias": bias[None].numpy()}
        return arrays


def pinball(found: torch.Tensor, true: torch.Tensor, levels: torch.Tensor) -> torch.Tensor:
    """The loss that true quantiles minimise.

    An outer quantile has few cases to learn from, and a narrow posterior is to be made precise, so
    those count more. Neither weight depends on the truth, so neither moves a quantile.
    """
    errors, width = true[..., None] - found, (found[..., 3:] - found[..., 1:2]).detach().abs()
    losses = torch.maximum(levels * errors, (levels - 1) * errors) / (levels * (1 - levels)).sqrt()
    return (losses / (width + 0.02).sqrt()).mean(-1) / 2


def loss_of(layers: Layers, batch: Lesson) -> torch.Tensor:
    bands, regions, odds = posterior.outputs(batch.whole, batch.local, layers)
    levels = torch.tensor(LEVELS)[batch.kinds[:, 2:].long()]
    by_band = pinball(bands, batch.bands.nan_to_num(), levels) * batch.bands.isfinite()
    by_region = pinball(regions, batch.regions, levels).mean(1) * (1.1 - batch.kinds[:, 1])
    kinds = torch.nn.functional.binary_cross_entropy_with_logits(odds, batch.kinds[:, :2])
    return (by_band @ (0.75 ** torch.arange(BANDS))).mean() + 2 * by_region.mean() + 0.3 * kinds


def trained(every: Iterable[Lesson], seed: int) -> dict[str, Array]:
    torch.manual_seed(seed)
    data = Lesson(*(torch.from_numpy(np.array(x, np.float32)) for x in zip(*every, strict=True)))
    count = len(data.whole) * 24 // 25  # the rest only show the progress
    layers = Layers(data.whole, data.local)
    adam = torch.optim.AdamW(layers.linear.parameters(), RATE, weight_decay=DECAY, fused=True)
    steps = EPOCHS * -(-count // BATCH)
    rates = torch.optim.lr_scheduler.OneCycleLR(adam, RATE, total_steps=steps, pct_start=0.05)
    for epoch in range(EPOCHS):
        for chosen in torch.randperm(count).split(BATCH):
            loss_of(layers, Lesson(*(each[chosen] for each in data))).backward()
            torch.nn.utils.clip_grad_norm_(layers.linear.parameters(), 1, foreach=True)
            adam.step()
            adam.zero_grad()
            rates.step()
        with torch.no_grad():
            parts = slice(len(data.whole) - count), slice(count, None)
            seen, unseen = (loss_of(layers, Lesson(*(x[p] for x in data))) for p in parts)
        print(f"epoch {epoch + 1}: {seen:.3f}, and {unseen:.3f} on unseen skies", flush=True)
    return layers.arrays()


if __name__ == "__main__":
    with ProcessPoolExecutor() as pool:
        skies = pool.map(lessons, range(int(sys.argv[1]) if sys.argv[1:] else SKIES), chunksize=20)
        made = [lesson for sky in skies for lesson in sky]
    members = [trained(made, seed) for seed in range(NETWORKS)]
    stacked: dict[str, Any] = {
        name: np.stack([each[name] for each in members]) for name in members[0]
    }
    np.savez(Path(posterior.__file__).with_name(posterior.WEIGHTS), **stacked)
