"""How often the truth lies within the intervals that draws give, over the survey's skies.

    python -m benchmarks.coverage [RUNS] [SEED] [--only NUMBER ...]

The runs are those of `survey`, on HEALPix. An interval is Student's, from the mean and the scatter
of 16 draws. Band powers are those of the octaves that the report trusts.
"""

import argparse
import logging
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import ducc0
import numpy as np
from scipy import stats

import spherefilt
from benchmarks import survey
from benchmarks.tables import show
from spherefilt.geometry import alm, conversion
from spherefilt.geometry.fields import Kind, Map
from spherefilt.geometry.grids import HealpixGrid
from spherefilt.runtime import threads

LEVELS = 0.68, 0.95
QUANTITIES = "Pixels", "16-pixel means", "Band powers"


def covered(truth, draws):
    """For each of the `LEVELS`, how many of the finite values lie within; and their number."""
    scatter = draws.std(axis=0, ddof=1) * np.sqrt(1 + 1 / len(draws))
    misses = np.abs(draws.mean(axis=0) - truth) / scatter
    limits = stats.t.ppf((1 + np.array(LEVELS)) / 2, len(draws) - 1)
    return np.array([*(np.sum(misses < each) for each in limits), np.isfinite(misses).sum()])


def means(maps, nside):
    order = ducc0.healpix.Healpix_Base(nside, "RING").nest2ring(np.arange(12 * nside**2))
    return maps[..., order].reshape(*maps.shape[:-1], -1, 16).mean(axis=-1)


def powers(values, seen, case, scales):
    field = Map(np.where(seen, values, 0), HealpixGrid(case["nside"]), Kind(case["kind"]))
    spectrum = alm.spectrum(conversion.quadrature(field, field.bandlimit, 1))
    energies = spectrum * alm.multiplicity(field.bandlimit)
    sums = [energies[:, row["multipoles"][0] : row["multipoles"][1] + 1].sum(1) for row in scales]
    return np.array(sums)[np.array([row["trusted"] for row in scales])]


def run(seed, number):
    rng = np.random.default_rng([seed, number])
    case = survey.drawn(rng) | {"grid": "healpix"}
    case["nside"] = min(case["nside"], 64)
    data, options, _, truth = survey.observed(rng, case)
    if case["blind"]:
        options = {name: value for name, value in options.items() if not name.startswith("noise")}
    try:
        result = spherefilt.denoise(data, threads=1, draws=True, **options)
    except spherefilt.InputError:  # a blind run that proves no noise
        return case, None
    draws = np.array([each.values.reshape(truth.shape) for each in result.draws])
    seen, scales = np.isfinite(draws[0]), result.report["scales"]
    bands = np.array([powers(each, seen, case, scales) for each in (truth, *draws)])
    blocks = (means(each, case["nside"]) for each in (truth, draws))
    return case, np.array([covered(truth, draws), covered(*blocks), covered(bands[0], bands[1:])])


def cells(counts):
    """Each run counts alike, but for band powers, of which each has few."""
    counts = np.array(counts, float)
    counts[:, :2] /= counts[:, :2, 2:]
    total = counts.sum(axis=0)
    return [f"{100 * a / n:.0f}, {100 * b / n:.0f}" if n else "" for a, b, n in total]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("runs", type=int, nargs="?", default=200)
    parser.add_argument("seed", type=int, nargs="?", default=0)
    parser.add_argument("--only", type=int, nargs="+", metavar="NUMBER", help="list these")
    asked = parser.parse_args()
    numbers = asked.only or range(asked.runs)
    threads.limit_libraries(1)
    how = threads.available(), get_context("spawn"), logging.disable, [logging.WARNING]
    with ProcessPoolExecutor(*how) as pool:
        found = list(pool.map(run, [asked.seed] * len(numbers), numbers))
    runs = [(case, counts) for case, counts in found if counts is not None]
    groups = {
        name: [counts for case, counts in runs if case["field"] == name and not case["beam"]]
        for name in survey.FIELDS
    }
    groups |= {
        title: [counts for case, counts in runs if has(case) and not case["beam"]]
        for title, has in survey.GROUPS.items()
    }
    groups["Beam removed"] = [counts for case, counts in runs if case["beam"]]
    rows = [[title, len(each), *cells(each)] for title, each in groups.items() if each]
    show("Percent within the 68% and 95% intervals", ["Runs", "Count", *QUANTITIES], rows)
    for case, counts in runs if asked.only else ():
        print(*cells([counts]), case, sep="; ")


if __name__ == "__main__":
    main()
