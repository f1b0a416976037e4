"""The file of a filter that was learnt from gravity fields. `docs/files.md` describes it."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from spherefilt.geometry import alm
from spherefilt.geometry.arrays import Array
from spherefilt.geometry.grids import RectGrid
from spherefilt.io.dataset import Gravity
from spherefilt.io.native import container
from spherefilt.methods.joint import water
from spherefilt.methods.joint.gravity.filtering import Learnt
from spherefilt.methods.joint.gravity.model import Memory, Model
from spherefilt.methods.joint.gravity.parts import Part
from spherefilt.methods.joint.gravity.stripes import Modes
from spherefilt.methods.joint.gravity.timeline import Timeline

_GRAVITY = ("GM", "RADIUS", "TIDE", "PRODUCT", "CENTRE", "RELEASE")


@dataclass(frozen=True, eq=False)
class GravityFilter:
    learnt: Learnt
    spans: Array  # of its months: (months, 2), in MJD
    gravity: Gravity  # what they were

    @property
    def bandlimit(self) -> int:
        return len(self.learnt.fields)

    def expected_error(self) -> float:
        """The integral of a month's squared error, in cm of water."""
        weights = alm.multiplicity(self.bandlimit) * water.centimetres(self.bandlimit) ** 2
        return float(self.learnt.spectra()[1].mean(axis=0) @ weights)


def write_gravity_filter(kept: GravityFilter, path: Path, *, history: str, overwrite: bool) -> None:
    learnt, model = kept.learnt, kept.learnt.model
    parts, timeline = [model.rest, *model.terms], model.timeline
    maps = [each.strength for each in parts] + list(model.rest.events.values())
    cards: dict[str, tuple[Any, str]] = {
        "BANDLIM": (kept.bandlimit, "degrees are below this"),
        "LASTING": (model.memory.share, "share of the rest that lasts"),
        "MEMORY": (model.memory.years, "[yr] for which it lasts"),
        **{key: (value, "") for key, value in zip(_GRAVITY, kept.gravity, strict=True) if value},
    }
    images = {
        "EPOCHS": np.c_[model.years, kept.spans],
        "CYCLES": np.r_[len(timeline.cycles), timeline.cycles],
        "STEPS": np.r_[len(timeline.steps), timeline.steps],
        "EVENTS": np.r_[len(model.rest.events), list(model.rest.events)],
        "USED": model.modes.used,
        "WHITEN": model.modes.rows,
        "LEVEL": model.level,
        "SPECTRA": np.array([each.spectrum for each in parts]),
        "STRENGTH": np.reshape(maps, (-1, *model.rest.grid.shape)),
        "VARIANCE": learnt.variances,
    }
    for name in ("clean", "static", "fields", "offset"):
        values = getattr(learnt, name)
        images[name.upper()] = np.stack([values.real, values.imag], axis=-1)
    named = ((each.astype(float), {"EXTNAME": (name, "")}) for name, each in images.items())
    container.write(path, "gravity", cards, named, history=history, overwrite=overwrite)


def read_gravity_filter(path: Path, threads: int = 1) -> GravityFilter:
    with container.opened(path, "gravity") as hdus:
        header = hdus[0].header

        def image(name: str, *shape: int | None) -> Array:
            values = container.image_at(path, container.place_of(hdus[name])).astype(float)
            if any(size not in (None, has) for size, has in zip(shape, values.shape, strict=True)):
                raise ValueError(f"{name} has the wrong size")
            return values

        def pairs(name: str, *shape: int) -> Array:
            return image(name, *shape, 2).view(complex)[..., 0]

        size, epochs = int(header["BANDLIM"]), image("EPOCHS", None, 3)
        cycles, steps, events = (image(x, None)[1:].tolist() for x in ("CYCLES", "STEPS", "EVENTS"))
        timeline = Timeline(years := epochs[:, 0], tuple(map(int, cycles)), tuple(steps))
        months, columns = timeline.design(years).shape
        spectra = image("SPECTRA", count := 1 + len(timeline.columns), size)
        maps = image("STRENGTH", count + len(events), size, None)
        grid, maps = RectGrid("GL", *maps.shape[1:]), maps.reshape(len(maps), -1)
        rest, *terms = (Part(*x, grid, threads) for x in zip(spectra, maps, strict=False))
        rest.events = dict(zip(map(int, events), maps[count:], strict=True))
        rows, used = image("WHITEN", size, size, None), image("USED", size, size) > 0
        modes, level = Modes.whitened_by(rows, spectra[0], used), image("LEVEL", size, size, months)
        memory = Memory(float(header["LASTING"]), float(header["MEMORY"]))
        learnt = Learnt(
            Model(years, np.ones(months, bool), timeline, modes, level, terms, rest, memory),
            pairs("CLEAN", months, alm.count(size)),
            image("VARIANCE", size, size, columns),
            pairs("STATIC", alm.count(size)),
            pairs("FIELDS", size, size, columns),
            pairs("OFFSET", size, size, 1),
        )
        gm, radius, *words = (header.get(key) for key in _GRAVITY)
        return GravityFilter(learnt, epochs[:, 1:], Gravity(gm, radius, *(x or "" for x in words)))
