"""Maps drawn from the posterior: their names, and what the report says of them."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from spherefilt.geometry import alm
from spherefilt.geometry.arrays import Array, ratio
from spherefilt.methods.observation import Observation
from spherefilt.noise.model import Noise
from spherefilt.options.schema import Options
from spherefilt.pipeline.models import real_bandlimit
from spherefilt.runtime.errors import InputError

log = logging.getLogger(__name__)

Item = TypeVar("Item")

COUNT = 16  # unless --uncertainty-draws is given
_MEASURED = 0.1  # of the power: where the clean map keeps less, the draws are mostly the prior's
_DOUBTS = 3  # nor is it measured if it is under this many times the doubt in the noise's power


@dataclass(frozen=True)
class Lazy(Sequence[Item]):
    """Items that are made anew whenever they are asked for, so that none is kept."""

    _make: Callable[[int], Item]
    _numbers: range

    def __len__(self) -> int:
        return len(self._numbers)

    def __getitem__(self, index: Any) -> Any:
        chosen = self._numbers[index]
        return Lazy(self._make, chosen) if isinstance(chosen, range) else self._make(chosen)


def count(options: Options) -> int:
    return options.uncertainty_draws if "uncertainty_draws" in options.given else COUNT


def path(output: Path, options: Options, number: int) -> Path:
    """For an output named clean.fits, they are clean_000.fits and so on, in their folder."""
    stem = Path(output.name.removesuffix(".gz")).stem
    digits = max(3, len(str(count(options) - 1)))
    return options.draws / f"{stem}_{number:0{digits}}{output.name.removeprefix(stem)}"


def paths(output: Path, options: Options) -> list[Path]:
    if not options.draws:
        return []
    if isinstance(options.draws, bool) or options.draws.is_file():
        raise InputError("--draws needs the name of a folder.")
    *named, following = (path(output, options, number) for number in range(count(options) + 1))
    if following.exists():
        raise InputError(
            f"{following} is left from a run with more draws, and would pass for one of these; "
            "delete the old draws, or name another folder."
        )
    return named


def check_noise(noise: Noise | None, source: str) -> None:
    if noise is None or not noise.is_proved:
        raise InputError(
            f"{source} does not show how much noise it has, so no maps can be drawn; give it "
            "with an option such as --noise-rms."
        )


def by_scale(clean: Array, error: Array, noise: Noise, obs: Observation) -> list[dict[str, Any]]:
    """For each octave, from the spectra of the clean map and of its error."""
    size, patch = clean.shape[1], obs.patch
    edges = sorted(
        {min(2, size - 1), *(size >> j for j in range(size.bit_length()) if size >> j > 7), size}
    )
    rows = []
    for start, stop in pairwise(edges):
        modes = alm.multiplicity(size)[start:stop] * (patch.share if patch else 1)
        kept, lost = (each[:, start:stop] @ modes / (stop**2 - start**2) for each in (clean, error))
        share = ratio(kept, kept + lost)
        rows.append(
            {
                "multipoles": [real_bandlimit(patch, start), real_bandlimit(patch, stop) - 1],
                "power_clean": kept.tolist(),
                "power_draws": (kept + lost).tolist(),
                "kept": share.tolist(),
                "trusted": (share > max(_MEASURED, _DOUBTS * noise.doubt)).tolist(),
            }
        )
    return rows


def first_untrusted(rows: list[dict[str, Any]]) -> int | None:
    """The multipole from which the draws of the first component are a guess, if there is one."""
    trusted = np.flatnonzero([row["trusted"][0] for row in rows])
    after = rows[trusted.max(initial=-1) + 1 :]
    return after[0]["multipoles"][0] if after else None
