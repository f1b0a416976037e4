"""Train the estimator of the noise on generated observations: python -m training.noise [SKIES]"""

import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch.nn import functional
from torch.optim.lr_scheduler import LambdaLR

from spherefilt.geometry.arrays import Array
from spherefilt.noise.inference import posterior
from spherefilt.noise.inference.windows import BANDS
from training.lessons import Lesson, lessons

SKIES, NETWORKS, EPOCHS, BATCH, RATE = 55000, 4, 10, 256, 0.01
WIDTH, WITHIN, ACROSS, SUMMARY, LOCAL_WIDTH = 64, 128, 24, 48, 32
DECAY = 0.15
HELD_OUT = 4000  # lessons, which only show the progress
_LAST = "bands", "caution", "sums", "odds", "regions_out"  # the layers that give outputs
LEVELS = torch.tensor([0.025, 0.16, 0.5, 0.84, 0.975])
# In dB. Any change has a price, so a map with next to no noise is left as it is. A loss beyond the
# tolerated one is harm: 1 dB of loss then weighs as 24 dB of gain, and a ruined map as about 100.
PRICE, TOLERATED, HARM = 0.15, 0.2, 25.0
UNAVOIDABLE = 0.01  # of the noise: the error of a filter's own fit


class Layers:
    """The first layers learn on standardised statistics, which `arrays` folds into them."""

    def __init__(self, whole: torch.Tensor, local: torch.Tensor) -> None:
        count = len(LEVELS)
        shapes: dict[str, tuple[int, int]] = {}
        for name in posterior.BLOCKS:
            shapes |= {f"{name}_across_in": (BANDS, ACROSS), f"{name}_across_out": (ACROSS, BANDS)}
            shapes |= {f"{name}_within_in": (WIDTH, WITHIN), f"{name}_within_out": (WITHIN, WIDTH)}
        shapes |= {
            "whole": (whole.shape[-1], WIDTH),
            "bands": (WIDTH, count),
            "caution": (WIDTH, 1),
            "summary_in": (BANDS * WIDTH, SUMMARY),
            "summary_out": (SUMMARY, SUMMARY),
            "sums": (SUMMARY, 2 * count),
            "odds": (SUMMARY, 3),
            "context": (SUMMARY, LOCAL_WIDTH),
            "local": (local.shape[-1], LOCAL_WIDTH),
            "regions_in": (LOCAL_WIDTH, LOCAL_WIDTH),
            "regions_out": (LOCAL_WIDTH, count),
        }
        self.linear = torch.nn.ModuleDict({k: torch.nn.Linear(*v) for k, v in shapes.items()})
        inputs = {"whole": whole.flatten(0, 1), "local": local.flatten(0, 1)}
        self.scales = {name: (x.mean(0), x.std(0) + 0.05) for name, x in inputs.items()}

    def layer(self, name: str, values: torch.Tensor) -> torch.Tensor:
        if name in self.scales:
            values = (values - self.scales[name][0]) / self.scales[name][1]
        return self.linear[name](values)

    def rectified(self, values: torch.Tensor) -> torch.Tensor:
        return values.relu()

    def fixed(self, values: torch.Tensor) -> torch.Tensor:
        return values.detach()

    def arrays(self) -> dict[str, Array]:
        arrays: dict[str, Array] = {}
        for name, layer in self.linear.items():
            kernel, bias = layer.weight.detach().T, layer.bias.detach()
            if name in self.scales:
                kernel = (kernel / self.scales[name][1][:, None]).half().float()
                bias = bias - self.scales[name][0] @ kernel
            arrays |= {f"{name}_kernel": kernel.half().numpy(), f"{name}_bias": bias[None].numpy()}
        return arrays


def pinball(found: torch.Tensor, true: torch.Tensor) -> torch.Tensor:
    """The loss that true quantiles minimise.

    An outer quantile has few cases to learn from, and a narrow posterior is to be made precise, so
    those count more. Neither weight depends on the truth, so neither moves a quantile.
    """
    errors, width = true[..., None] - found, (found[..., 3:4] - found[..., 1:2]).detach().abs()
    losses = torch.maximum(LEVELS * errors, (LEVELS - 1) * errors) / (LEVELS * (1 - LEVELS)).sqrt()
    return (losses / (width + 0.02).sqrt()).mean(-1) / 2


def shares(logs: torch.Tensor) -> torch.Tensor:
    return (logs.exp() - posterior.NEGLIGIBLE).clamp(min=1e-9)


def energy(power: torch.Tensor, batch: Lesson) -> torch.Tensor:
    return (power * batch.modes).sum((1, 2))


def noise_of(share: torch.Tensor, batch: Lesson) -> torch.Tensor:
    """Its power in each group of cells, if it has this `share` of each band."""
    return share[..., None] * batch.level + 1e-12


def filtered(assumed: torch.Tensor, noise: torch.Tensor, batch: Lesson) -> torch.Tensor:
    """The error of a local Wiener filter for the `assumed` noise."""
    power = torch.maximum(batch.power, noise)
    gain = (1 - assumed / power).clamp(min=0)
    error = (1 - gain) ** 2 * (power - noise) + (gain**2 + UNAVOIDABLE * (1 - gain)) * noise
    return energy(error, batch)


def excess_of(found: posterior.Outputs, noise: torch.Tensor, batch: Lesson) -> torch.Tensor:
    """A gain W that takes the noise N to be N′ reckons its error too low by (2W − 1)·(N − N′)."""
    powers = shares(found.safe.detach()) * batch.typical
    white = powers.gather(1, found.safe[:, :2].argmax(1, keepdim=True))
    used = torch.where(found.odds[:, :1] > 0, white, powers.cummax(1).values)
    used = noise_of(used / batch.typical, batch)
    gain = (1 - used / torch.maximum(batch.power, noise)).clamp(min=0)
    return energy((2 * gain - 1) * (noise - used), batch) / energy(used, batch)


def cost_of(loss: torch.Tensor) -> torch.Tensor:
    """Of filtering, against leaving the map as it is. The logarithm keeps a ruined map finite."""
    return PRICE + loss.clamp(max=TOLERATED) + HARM * torch.log1p(2 * (loss - TOLERATED).relu())


def loss_of(layers: Layers, batch: Lesson) -> torch.Tensor:
    """Its terms, whose weights make their gradients about alike."""
    found = posterior.outputs(batch.whole, batch.local, layers)
    noise = noise_of(shares(batch.bands.nan_to_num()), batch)
    before, after = (
        energy(noise, batch),
        filtered(noise_of(shares(found.safe), batch), noise, batch),
    )
    cost, proved = cost_of(10 * torch.log10(after / before)), found.odds[:, 2].detach().sigmoid()
    # With each case weighted by what is at stake, the odds favour the choice of least mean cost.
    truths, stakes = torch.column_stack([batch.kinds[:, :2], cost < 0]), cost.detach().abs()
    choices = functional.binary_cross_entropy_with_logits(found.odds, truths, reduction="none")
    by_band = pinball(found.bands, batch.bands.nan_to_num()) * batch.bands.isfinite()
    excess = torch.asinh(excess_of(found, noise, batch) / posterior.NEGLIGIBLE)
    white = (batch.modes.sum(2) / batch.typical).sum(1)
    terms = [
        by_band @ (0.75 ** torch.arange(BANDS)),
        pinball(found.regions, batch.regions).mean(1) * (1 - batch.kinds[:, 1]),
        0.3 * choices[:, :2].mean(1),
        0.15 * choices[:, 2] * stakes,
        0.15 * cost * proved,
        0.3 * pinball(found.excess, excess) * proved,
        0.3 * pinball(found.whole, torch.log(before / white + posterior.NEGLIGIBLE)) * (1 - proved),
    ]
    return torch.stack(terms).mean(1)


def trained(data: Lesson, seed: int) -> dict[str, Array]:
    """Muon (Jordan and others 2024) fits the inner layers, in far fewer steps than Adam takes."""
    torch.manual_seed(seed)
    layers, count = Layers(data.whole, data.local), len(data.whole) - HELD_OUT
    inner = [each.weight for name, each in layers.linear.items() if name not in _LAST]
    others = [each for each in layers.linear.parameters() if not any(each is x for x in inner)]
    optimisers = [
        torch.optim.Muon(inner, RATE, weight_decay=DECAY, adjust_lr_fn="match_rms_adamw"),
        torch.optim.AdamW(others, RATE, weight_decay=DECAY, fused=True),
    ]
    steps = EPOCHS * -(-count // BATCH)
    rates = [LambdaLR(each, lambda i: min((i + 1) / 50, 1 - i / steps)) for each in optimisers]
    for epoch in range(EPOCHS):
        for chosen in (HELD_OUT + torch.randperm(count)).split(BATCH):
            loss_of(layers, Lesson(*(each[chosen] for each in data))).sum().backward()
            torch.nn.utils.clip_grad_norm_(layers.linear.parameters(), 1, foreach=True)
            for optimiser, rate in zip(optimisers, rates, strict=True):
                optimiser.step()
                optimiser.zero_grad()
                rate.step()
        with torch.no_grad():
            parts = slice(-HELD_OUT, None), slice(HELD_OUT)
            seen, unseen = (loss_of(layers, Lesson(*(x[p] for x in data))).sum() for p in parts)
        print(f"epoch {epoch + 1}: {seen:.3f}, and {unseen:.3f} on unseen skies", flush=True)
    return layers.arrays()


if __name__ == "__main__":
    with ProcessPoolExecutor() as pool:
        skies = pool.map(lessons, range(int(sys.argv[1]) if sys.argv[1:] else SKIES), chunksize=20)
        made = [lesson for sky in skies for lesson in sky]
    data = Lesson(*(torch.from_numpy(np.array(x, np.float32)) for x in zip(*made, strict=True)))
    members = [trained(data, seed) for seed in range(NETWORKS)]
    stacked: dict[str, Any] = {
        name: np.stack([each[name] for each in members]) for name in members[0]
    }
    np.savez(Path(posterior.__file__).with_name(posterior.WEIGHTS), **stacked)
