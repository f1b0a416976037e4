"""Whether `adaptive` ever harms a map or prints a false error.

    python -m benchmarks.survey [RUNS] [SEED] [--only NUMBER ...] [--jobs N]

Each run draws a field, its polarisation, a grid, a size, an SNR, a mask, a beam and a pattern of
noise, which may be correlated. It is either told the noise, or blind. A blind run on a sky that is
not Gaussian is then repeated, told. A beam is removed, and both the data and the result are scored
against the sharp sky. The CMB and Mars are read from the folder that SPHEREFILT_TEST_DATA names.
"""

import argparse
import logging
import os
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import NamedTuple

import ducc0
import numpy as np

import spherefilt
from benchmarks import fields
from benchmarks.tables import show
from spherefilt.geometry import alm, conversion
from spherefilt.geometry.fields import Harmonics, Kind, Map
from spherefilt.geometry.grids import HealpixGrid, named_grid
from spherefilt.io.spectra.reading import read_spectrum
from spherefilt.runtime import threads

GAUSSIAN = ("cmb", "shallow", "steep")
FIELDS = (*GAUSSIAN, "earth", "mars", "dust", "sources")
GRIDS = {"healpix": 0.6, "fejer1": 0.2, "gl": 0.1, "coefficients": 0.1}
NSIDES = {16: 0.42, 32: 0.42, 64: 0.15, 128: 0.01}  # the time goes as the cube
MASKS = {"none": 0.6, "plane": 0.15, "holes": 0.15, "patch": 0.1}
KINDS = {"scalar": 0.7, "IQU": 0.15, "QU": 0.15}
BEAMS = {0: 0.65, 1.5: 0.12, 2.5: 0.12, 4: 0.11}  # FWHM, in pixels of HEALPix
COLOURS = {"white": 0.55, "drifting": 0.2, "smoothed": 0.25}
SAMPLES = 8  # maps of noise alone
HARM, HONEST = 0.5, 1.5  # dB


class Outcome(NamedTuple):
    number: int
    case: dict
    seconds: float
    gain: float = np.nan  # dB; with I, Q, U, the lesser of I's and that of Q, U
    miss: float | None = None  # the printed error over the true one, in dB
    failure: str = ""
    outside: float | None = None  # how far the true error lies outside the printed range, in dB
    cost: float | None = None  # of being blind, in dB

    @property
    def faults(self):
        harmed, false = self.gain < -HARM, abs(self.miss or 0) > HONEST
        found = {"FAILED": self.failure, "HARMED": harmed, "FALSE ERROR": false}
        return [name for name, holds in found.items() if holds]

    def __str__(self):
        error = "none" if self.miss is None else f"{self.miss:+.2f} dB"
        result = self.failure or f"gain {self.gain:+.2f} dB, printed error {error}"
        result += "" if self.cost is None else f", {self.cost:.2f} dB behind the told run"
        case = " ".join(f"{name}={value}" for name, value in self.case.items())
        return " ".join(
            [f"run {self.number}:", *self.faults, f"{result}; {case}; {self.seconds:.1f} s"]
        )


def pick(rng, odds):
    return list(odds)[rng.choice(len(odds), p=list(odds.values()))]


def pixels(coefficients, grid):
    return conversion.to_map(coefficients, grid, threads=1).values[0]


def sky(rng, name, size):
    """Coefficients to twice the band limit, as a pixel's mean sees them."""
    degrees = np.arange(2 * size)
    window = np.exp(-0.42 * (degrees / size) ** 2)

    def gaussian(slope):
        return fields.gaussian(rng, (degrees + 1.0) ** slope * (degrees > 0))

    if name == "cmb":
        path = Path(os.environ["SPHEREFILT_TEST_DATA"], "totcls.dat")
        field = fields.gaussian(rng, read_spectrum(path, "dl").columns["TT"][: 2 * size])
    elif name in ("shallow", "steep"):
        field = gaussian(rng.uniform(-1.5, -0.9) if name == "shallow" else rng.uniform(-3.5, -2))
    elif name == "dust":
        grid = named_grid("gl", 2 * size)
        clouds = pixels(gaussian(-2.6), grid)
        dust = np.exp(clouds / clouds.std()) / (np.abs(np.cos(grid.angles()[0])) + 0.1)
        field = conversion.to_harmonics(Map(dust[None], grid), threads=1)
    elif name == "sources":
        field = fields.points(rng, size)
    else:
        field = fields.field(name, min(2 * size, {"earth": 512, "mars": 90}[name]))
    values = alm.scaled(alm.resized(field.values, 2 * size), window)
    values[0, 0] = 0
    return Harmonics(values)


def mask_of(rng, name, grid):
    xyz = ducc0.healpix.ang2vec(np.column_stack(grid.angles()))
    axes = rng.standard_normal((3, 40))
    along = xyz @ (axes / np.linalg.norm(axes, axis=0))
    seen = {
        "none": np.ones(grid.size, bool),
        "plane": np.abs(along[:, 0]) > 0.25,
        "holes": (along < np.cos(rng.uniform(0.03, 0.2, 40))).all(axis=1),
        "patch": along[:, 0] > 0.6,
    }
    return seen[name], along[:, 1]


def drawn(rng):
    name = rng.choice([each for each in FIELDS if fields.available(each)])
    case = {"field": str(name), "kind": pick(rng, KINDS), "grid": pick(rng, GRIDS)}
    case |= {"nside": pick(rng, NSIDES), "snr": round(rng.uniform(-10, 40))}
    case |= {"mask": pick(rng, MASKS), "uneven": bool(rng.random() < 0.3), "beam": pick(rng, BEAMS)}
    case |= {"noise": pick(rng, COLOURS), "told": "level"}
    if case["grid"] == "coefficients":
        case |= {"mask": "none", "uneven": False}
    if case["kind"] != "scalar":  # its iterative solves would take most of the time
        solved = case["uneven"] or case["mask"] != "none"
        case["nside"] = min(case["nside"], 32 if solved else 64)
    case["blind"] = bool(rng.random() < 0.4)
    if case["noise"] != "white":  # no spectrum describes uneven noise
        return case | {"told": "samples" if case["uneven"] or rng.random() < 0.5 else "spectrum"}
    return case


def components(rng, name, kind, size):
    """T, E and B are skies of one sort, turned against each other. B may be faint."""
    parts = np.concatenate([sky(rng, name, size).values for _ in kind.spins])
    if kind.has_spin:
        turns = rng.uniform(0, 2 * np.pi, (2, 1)) * alm.degrees_and_orders(2 * size)[1]
        levels = 10 ** rng.uniform(-1, 0) * np.array([[1], [10 ** rng.uniform(-1.5, 0)]])
        parts[-2:] *= levels * np.exp(1j * turns)
    # Half the maps hold detail that their grid aliases.
    return alm.scaled(parts, 1.0 * kind.support(size * rng.integers(1, 3)))


def gaussian_beam(width, kind, size):
    """The gains of a beam whose FWHM is `width` radians."""
    degrees, spins = np.arange(size), np.array(kind.spins)[:, None]
    return np.exp(-(width**2) / np.log(2**16) * (degrees * (degrees + 1) - spins**2).clip(0))


def excess(colour, size):
    """The spectrum of the noise's correlated part, in units of its white floor's."""
    share = (np.arange(size) + 1) / size
    return {
        "white": 0 * share,
        "drifting": (0.3 / share) ** 1.5,
        "smoothed": 50 * np.exp(-8 * share**2),
    }[colour]


def observed(rng, case):
    """The data, the options, a function for each component's mean square error, and the truth."""
    kind, size, grid = Kind(case["kind"]), 3 * case["nside"], None
    if case["grid"] == "healpix":
        grid = HealpixGrid(case["nside"])
    elif case["grid"] != "coefficients":
        grid = named_grid(case["grid"], size)
    seen, height = mask_of(rng, case["mask"], grid) if grid else (True, 0)
    pattern = 10 ** (height * case["uneven"] / 2)  # the rms varies tenfold
    support, colour = kind.support(size), excess(case["noise"], size)

    def held(values):
        if grid is None:
            return alm.resized(values, size)
        return conversion.to_map(Harmonics(values, kind), grid, threads=1).values

    def laid_out(values):
        values = values.reshape(-1, *grid.shape) if grid else values
        return values if kind.has_spin else values[0]

    def mean_squares(values):
        if grid is None:
            return alm.spectrum(values) @ alm.multiplicity(size) / (4 * np.pi)
        return np.average(np.where(seen, values, 0) ** 2, axis=1, weights=grid.areas * seen)

    def unit_noise():
        """Its floor has a power of 1. On rings, equal pixel variances would have no spectrum."""
        in_pixels = grid and (grid.has_equal_pixels or case["noise"] == "white")
        gains = support * np.sqrt(colour + (not in_pixels))
        noise = held(alm.scaled(alm.white(rng, kind.components, size), gains))
        return pattern * (
            noise + pixel_rms * rng.standard_normal(noise.shape) if in_pixels else noise
        )

    pixel_rms = np.sqrt(grid.size / (4 * np.pi)) if grid else None
    field, width = (
        components(rng, case["field"], kind, size),
        case["beam"] * np.sqrt(3 * np.pi) / size,
    )
    truth = held(field)
    blurred = held(alm.scaled(field, gaussian_beam(width, kind, alm.bandlimit_of(field))))
    level, powers = (
        np.empty((kind.components, 1)),
        (mean_squares(blurred), mean_squares(unit_noise())),
    )
    for group, _ in kind.groups:  # I has the SNR, and so has the pair Q, U
        level[group] = np.sqrt(
            powers[0][group].sum() / powers[1][group].sum() / 10 ** (case["snr"] / 10)
        )
    data = np.where(seen, blurred + level * unit_noise(), np.nan)
    options = {"grid": case["grid"] if grid else "alm"}
    options |= {"beam_fwhm": f"{np.degrees(width)}deg"} if width else {}
    levels = [float(level[group][0, 0]) for group, _ in kind.groups]
    if case["told"] == "samples":
        options["noise_samples"] = [laid_out(level * unit_noise()) for _ in range(SAMPLES)]
    elif case["told"] == "spectrum":
        rows = [0, 0, 1] if kind is Kind.QU else slice(None)  # TT, EE, BB
        options["noise_spectrum"] = (level**2 * support * (1 + colour))[rows]
    elif case["told"] == "level" and grid is None:
        options["noise_power"] = [each**2 for each in levels]
    elif case["told"] == "level" and case["uneven"]:
        options["noise_variance"] = laid_out((level * pixel_rms * pattern) ** 2)
    elif case["told"] == "level":
        options["noise_rms"] = [float(each * pixel_rms) for each in levels]

    def errors_of(values):
        return mean_squares(values.reshape(truth.shape) - truth)

    return laid_out(data), options, errors_of, truth


def run(seed, number):
    rng, start = np.random.default_rng([seed, number]), time.process_time()
    case = drawn(rng)
    data, options, errors_of, _ = observed(rng, case)
    before, groups = errors_of(data), [group for group, _ in Kind(case["kind"]).groups]
    blind = {name: value for name, value in options.items() if not name.startswith("noise")}
    try:
        result = spherefilt.denoise(data, threads=1, **(blind if case["blind"] else options))
        is_paired = case["blind"] and case["field"] not in GAUSSIAN
        told = spherefilt.denoise(data, threads=1, **options) if is_paired else None
    except Exception as error:  # one failure must not cost the other runs
        return Outcome(number, case, time.process_time() - start, failure=repr(error))
    seconds, after = time.process_time() - start, errors_of(result.values)
    if not np.isfinite(after).all():
        return Outcome(number, case, seconds, failure="seen pixels are missing from the result")

    def decibels(errors, others):
        return 10 * np.log10([errors[group].sum() / others[group].sum() for group in groups])

    def off(rms):
        return 10 * np.log10(rms**2 / after.mean())

    printed, span = result.report["error_rms_after"], result.report["error_rms_range"]
    outcome = Outcome(
        number, case, seconds, decibels(before, after).min(), printed and off(printed)
    )
    if span and not printed:
        outcome = outcome._replace(outside=off(np.clip(np.sqrt(after.mean()), *span)))
    return outcome._replace(cost=told and decibels(after, errors_of(told.values)).mean())


GROUPS = {
    "Told": lambda case: not case["blind"],
    "Blind": lambda case: case["blind"],
    "Beam removed": lambda case: case["beam"],
    "Correlated noise": lambda case: case["noise"] != "white",
    "Polarised": lambda case: case["kind"] != "scalar",
    "All": lambda case: True,
}
BLIND_GROUPS = {
    "White and even": lambda case: case["noise"] == "white" and not case["uneven"],
    "White and uneven": lambda case: case["noise"] == "white" and case["uneven"],
    "Correlated": lambda case: case["noise"] != "white",
}


def honest(misses):
    return f"{np.mean(np.abs(misses) <= HONEST):.1%}" if len(misses) else ""


def blind_row(title, outcomes):
    costs = [each.cost for each in outcomes]
    figures = (f"{np.mean(costs):.2f}", f"{np.median(costs):.2f}") if costs else ("", "")
    misses = [each.miss for each in outcomes if each.miss is not None]
    ranges = [each.outside for each in outcomes if each.outside is not None]
    return [
        title,
        len(outcomes),
        *figures,
        len(misses),
        honest(misses),
        len(ranges),
        honest(ranges),
    ]


def row(title, outcomes):
    gains = np.array([each.gain for each in outcomes if not each.failure])
    misses = [each.miss for each in outcomes if each.miss is not None]
    ranges = [each.outside for each in outcomes if each.outside is not None]
    figures = (f"{gains.mean():+.2f}", f"{gains.min():+.2f}") if len(gains) else ("", "")
    faults = len(outcomes) - len(gains), int(np.sum(gains < -HARM))
    errors = len(misses), honest(misses), len(ranges), honest(ranges)
    return [title, len(outcomes), *figures, *faults, *errors]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("runs", type=int, nargs="?", default=500)
    parser.add_argument("seed", type=int, nargs="?", default=0)
    parser.add_argument(
        "--only", type=int, nargs="+", metavar="NUMBER", help="rerun and list these"
    )
    parser.add_argument("--jobs", type=int, default=threads.available(), help="processes")
    asked, outcomes = parser.parse_args(), []
    numbers = asked.only or range(asked.runs)
    threads.limit_libraries(1)
    with ProcessPoolExecutor(
        asked.jobs, get_context("spawn"), logging.disable, [logging.WARNING]
    ) as pool:
        for outcome in pool.map(run, [asked.seed] * len(numbers), numbers):
            outcomes.append(outcome)
            if outcome.faults or asked.only:
                print(outcome, flush=True)
    headings = ["Runs", "Count", "Mean gain (dB)", "Least gain (dB)", "Failed", "Harmed"]
    errors = ["Errors printed", "Within 1.5 dB", "Ranges alone", "Within 1.5 dB"]
    rows = [row(title, [o for o in outcomes if has(o.case)]) for title, has in GROUPS.items()]
    show(
        f"Survey, in {sum(each.seconds for each in outcomes):.0f} CPU seconds",
        headings + errors,
        rows,
    )
    paired = [each for each in outcomes if each.cost is not None]
    rows = [
        blind_row(
            title + words, [o for o in paired if has(o.case) and bool(o.case["beam"]) == beam]
        )
        for beam, words in ((False, ""), (True, ", behind a beam"))
        for title, has in BLIND_GROUPS.items()
    ]
    headings = ["Noise", "Count", "Mean cost (dB)", "Median cost (dB)", *errors]
    show("Blind, on skies that are not Gaussian", headings, [*rows, blind_row("All", paired)])


if __name__ == "__main__":
    main()
