"""Train the network on generated images: python -m training [STEPS] [FILE]"""

import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from scipy.ndimage import gaussian_filter1d
from torch.nn.functional import conv2d

from spherefilt.methods.adaptive.network import unet
from training import scenes

STEPS, BATCH, CROP, IMAGES = 33_000, 8, 64, 6000
SNRS = -11, 26  # dB
RATE, MOMENTUM = 0.012, 0.9
FINE, MIDDLE, COARSE = 32, 48, 64  # channels
# The side of each layer's kernel, and its channels in and out.
LAYERS = {
    "first": (3, 4, FINE),
    "to_middle": (1, 4 * FINE, MIDDLE),
    "to_coarse": (1, 4 * MIDDLE, COARSE),
    "from_coarse": (1, COARSE, 4 * MIDDLE),
    "from_middle": (1, MIDDLE, 4 * FINE),
    "last": (3, FINE, 4),
} | {
    f"{level}_{way}_{half}": (3, width, width)
    for level, width in (("fine", FINE), ("middle", MIDDLE), ("coarse", COARSE))
    for way in ("in", "out")
    for half in "ab"
}


class Layers:
    """Kernels are (out, in, rows, columns), as torch has them."""

    def __init__(self) -> None:
        self.kernels: dict[str, torch.Tensor] = {}
        self.biases: dict[str, torch.Tensor] = {}
        for name, (side, inputs, outputs) in LAYERS.items():
            faint = name.endswith("_b") or name.startswith(("from", "last"))
            kernel = torch.randn(outputs, inputs, side, side) / (side * inputs**0.5)
            kernel = (kernel * (0.1 if faint else 1)).contiguous(memory_format=torch.channels_last)
            self.kernels[name] = kernel.requires_grad_()
            self.biases[name] = torch.zeros(outputs, requires_grad=True)

    def __call__(self, name: str, images: torch.Tensor) -> torch.Tensor:
        kernel, padding = self.kernels[name], LAYERS[name][0] // 2
        out = conv2d(images.permute(0, 3, 1, 2), kernel, self.biases[name], padding=padding)
        return out.permute(0, 2, 3, 1)

    def save(self, path: Path) -> None:
        arrays = {f"{name}_kernel": k.permute(2, 3, 1, 0) for name, k in self.kernels.items()}
        arrays |= {f"{name}_bias": bias for name, bias in self.biases.items()}
        halves = {name: each.detach().half().contiguous().numpy() for name, each in arrays.items()}
        np.savez(path, **halves)


def orthogonalised(gradient: torch.Tensor) -> torch.Tensor:
    """The gradient with its singular values near 1, by the Newton-Schulz steps of Muon."""
    matrix = gradient.reshape(len(gradient), -1)
    tall = len(matrix) > matrix.shape[1]
    x = (matrix.T if tall else matrix) / (matrix.norm() + 1e-12)
    for _ in range(4):
        gram = x @ x.T
        x = 3.4445 * x + (2.0315 * gram @ gram - 4.775 * gram) @ x
    return (x.T if tall else x).reshape(gradient.shape)


def batches(rng: np.random.Generator) -> Iterator[list[torch.Tensor]]:
    """Noisy images less their background, and their noise."""
    bank = np.array([scenes.draw(rng) for _ in range(IMAGES)])
    blur = gaussian_filter1d(np.eye(CROP, dtype=np.float32), unet.BACKGROUND, axis=0)
    while True:
        row, column = rng.integers(0, scenes.SIZE - CROP + 1, 2)
        clean = bank[rng.integers(0, IMAGES, BATCH), row : row + CROP, column : column + CROP]
        clean = np.rot90(clean.mT if rng.random() < 0.5 else clean, int(rng.integers(4)), (1, 2))
        heights = 10 ** (rng.uniform(*SNRS, BATCH) / 20) * rng.choice([-1, 1], BATCH)
        noise = rng.standard_normal(clean.shape, np.float32)
        noisy = clean * heights.astype(np.float32)[:, None, None] + noise
        yield [torch.from_numpy(each[..., None]) for each in (noisy - blur @ noisy @ blur.T, noise)]


def train(steps: int, path: Path) -> None:
    torch.manual_seed(0)
    torch.set_flush_denormal(True)
    layers = Layers()
    losses: list[float] = []
    inner = [k for name, k in layers.kernels.items() if name not in ("first", "last")]
    others = [layers.kernels["first"], layers.kernels["last"], *layers.biases.values()]
    adam = torch.optim.Adam(others, betas=(0.9, 0.99))
    velocities = [torch.zeros_like(kernel) for kernel in inner]
    for step, (detail, noise) in zip(range(steps), batches(np.random.default_rng(0)), strict=False):
        errors = (unet.noise_in(detail, layers) - noise)[:, 4:-4, 4:-4] ** 2
        # The log makes a gain of 1 dB count alike at every SNR.
        loss = torch.log(errors.mean((1, 2, 3)) + 0.01).mean()
        loss.backward()
        torch.nn.utils.clip_grad_norm_([*inner, *others], 1)
        rate = RATE * min(1, (step + 1) / 100) * (1 - step / steps)
        adam.param_groups[0]["lr"] = rate / 4
        adam.step()
        adam.zero_grad()
        with torch.no_grad():
            for kernel, velocity in zip(inner, velocities, strict=True):
                velocity.lerp_(kernel.grad, 1 - MOMENTUM)
                direction = orthogonalised(kernel.grad.lerp(velocity, MOMENTUM))
                kernel.mul_(1 - rate / 50).sub_(direction, alpha=rate)
                kernel.grad = None
        losses.append(loss.item())
        if (step + 1) % max(1, steps // 20) == 0:
            print(f"step {step + 1}: {np.mean(losses) * 10 / np.log(10):.3f} dB", flush=True)
            layers.save(path)
            losses.clear()


if __name__ == "__main__":
    default = Path(unet.__file__).with_name(unet.WEIGHTS)
    train(
        int(sys.argv[1]) if sys.argv[1:] else STEPS, Path(sys.argv[2]) if sys.argv[2:] else default
    )
