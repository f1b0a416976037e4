"""The joint gravity filter beside smoothing and destriping: the tables in docs/gravity.md.

python -m benchmarks.gravity [GSM FILE ...]

Real files, if they are named, show how much the filter keeps of signals that are added to them.
The truth is water on the built-in Earth's land. The noise is what least squares makes of errors
along the track of a simulated pair of satellites. Fields are (months, ·), in cm of water.
"""

import sys
import time
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter, savgol_filter
from scipy.special import sph_harm_y

from benchmarks.tables import show
from spherefilt.geometry import alm, transforms
from spherefilt.geometry.grids import fast_grid
from spherefilt.io import formats, times
from spherefilt.io.earth import read_earth
from spherefilt.methods.joint import water
from spherefilt.methods.joint.gravity.filtering import Learnt

RADIUS = 6371  # km
SIZE = 61  # lengths are those of GRACE at this band limit, and grow in proportion at a lower one
WIDTHS = np.arange(0, 1501, 50)  # km, to half height
PACIFIC = -10, 230  # the latitude and longitude of the event


class Loop(NamedTuple):
    years: np.ndarray
    truth: np.ndarray
    noise: np.ndarray
    event: np.ndarray  # which the middle month alone holds


def closed_loop(months, size=SIZE, seed=0):
    """Months of a mission that loses one in ten."""
    rng = np.random.default_rng(seed)
    years = 2003 + (np.sort(rng.choice(months + months // 10, months, replace=False)) + 0.5) / 12
    truth, event = storage(rng, years, size)
    noise = alm.scaled(ranging_errors(rng, months, size), water.centimetres(size))
    # As for GRACE, a typical month's noise overtakes its signal near degree 30 of 60.
    signal, unit = (np.median(alm.spectrum(each)[:, size // 2]) for each in (truth, noise))
    noise *= np.sqrt(signal / unit)
    above_1 = np.arange(size) > 1
    truth, noise = (alm.scaled(each - each.mean(axis=0), above_1) for each in (truth, noise))
    return Loop(years, truth, noise, alm.scaled(event, above_1))


def storage(rng, years, size):
    """Melting coasts, seasons and lasting weather on land, faint weather at sea, and an event."""
    grid = fast_grid(2 * size)
    theta, _ = grid.angles()

    def field(slope):
        values = alm.scaled(
            alm.white(rng, 1, 2 * size), (np.arange(2 * size) + 3.0) ** (-slope / 2)
        )
        pixels = transforms.synthesis(values, grid, threads=1)[0]
        return pixels / pixels.std()

    def coefficients(pixels):
        return transforms.analysis(pixels[None], grid, size, threads=1)[0]

    height = transforms.synthesis(read_earth(f"earth:{2 * size}").field.values, grid, threads=1)[0]
    wet = (height > 0) * np.exp(0.5 * field(3)) * np.sin(theta)
    melt = -6 * ((height > 0) & (height < 2000) & (np.sin(theta) < 0.5)) * field(3).clip(0)
    trend, annual = melt + 0.5 * wet * field(2.5), 6 * wet * (field(3) + 1j * field(3))
    weather, months = field(2.5), []
    for year, step in zip(years, np.diff(years, prepend=years[0]), strict=True):
        memory = np.exp(-step / 0.25)
        weather = memory * weather + np.sqrt(1 - memory**2) * field(2.5)
        season = (annual * np.exp(2j * np.pi * year)).real
        change = trend * (year - years.mean()) + season + 4 * wet * weather + 0.7 * field(3)
        months.append(coefficients(change))
    event = 40 * bump(size, *PACIFIC, 300)
    months[len(years) // 2] += event
    return np.array(months), event


def bump(size, lat, lon, km):
    """A Gaussian of 1 cm, whose σ is `km`."""
    grid, (north, east) = fast_grid(2 * size), np.radians([90 - lat, lon])
    theta, phi = grid.angles()
    cosine = np.cos(theta) * np.cos(north) + np.sin(theta) * np.sin(north) * np.cos(phi - east)
    pixels = np.exp((cosine - 1) * (RADIUS / km * min(size / SIZE, 1)) ** 2)
    return transforms.analysis(pixels[None], grid, size, threads=1)[0]


def quake(size, lat, lon):
    """A dipole of ±30 cm, about as large as that of an earthquake of magnitude 8.6."""
    apart = 2 * max(SIZE / size, 1)
    return 30 * (bump(size, lat, lon + apart, 150) - bump(size, lat, lon - apart, 150))


def step_kept(change, pattern, month):
    """The share of a step that comes as a jump, and the false drift through the time before it."""
    share = np.array([alm.dot(each, pattern) for each in change]) / alm.dot(pattern, pattern)
    jump = share[month : month + 6].mean() - share[month - 6 : month].mean()
    return jump, month * np.polyfit(range(month), share[:month], 1)[0]


def ranging_errors(rng, months, size):
    """The Stokes coefficients that best fit errors in the potential between two satellites.

    They fly 220 km apart and 450 km up, inclined by 89°. The errors are white, plus a part that
    lasts along the track, plus one that returns on each revolution. Each month has its own level
    and its own spacing of tracks. The normal equations are those of even cover.
    """
    apart, height = 220 / RADIUS * SIZE / size, 450 / RADIUS * SIZE / size
    along, tilt, revolutions = np.linspace(0, 2 * np.pi, 4 * size, False), np.radians(89), 460
    degrees, orders = alm.degrees_and_orders(size)

    def potential(u):
        phi = np.arctan2(np.cos(tilt) * np.sin(u), np.cos(u)) - along / 15.3
        harmonics = sph_harm_y(
            degrees[:, None], orders[:, None], np.arccos(np.sin(tilt) * np.sin(u)), phi
        )
        return harmonics / (1 + height) ** degrees[:, None]

    design = potential(along + apart / 2) - potential(along - apart / 2)
    sums = []
    for _ in range(months):
        white, lasting, returning = rng.standard_normal((3, revolutions, len(along)))
        errors = white + lfilter([0.3], [1, -0.9], lasting.ravel()).reshape(white.shape)
        errors += lfilter([0.3], [1, -0.9], returning, axis=0)
        nodes = -2 * np.pi * np.arange(revolutions) / rng.uniform(15.2, 15.4)
        sums.append(np.exp(-1j * np.outer(np.arange(size), nodes)) @ errors * rng.lognormal(0, 0.3))
    sums, result = np.array(sums), np.zeros((months, len(degrees)), complex)
    for order in range(size):
        these = (orders == order) & (degrees > 1)
        result[:, these] = sums[:, order] @ np.linalg.pinv(design[these])
    result[:, :size].imag = 0
    return result


def smoothed(fields, km):
    degree = np.arange(alm.bandlimit_of(fields))
    return alm.scaled(fields, np.exp(-degree * (degree + 1) * (km / RADIUS) ** 2 / (4 * np.log(2))))


def destriped(fields):
    """After Swenson and Wahr (2006): less a running quadratic along each order and parity."""
    size, result = alm.bandlimit_of(fields), fields.copy()
    for order in range(5, size):
        for first in (order, order + 1):
            where = alm.index(np.arange(first, size, 2), order, size)
            window = min(max(int(30 * np.exp(-order / 10)) + 1, 5), len(where))
            if window > 3:
                for part in (result.real, result.imag):
                    part[:, where] -= savgol_filter(part[:, where], window - 1 + window % 2, 2)
    return result


def rms(fields):
    return np.sqrt(alm.dot(fields, fields) / (4 * np.pi * len(fields)))


def best_smoothing(fields, truth):
    """The fields at the width that is best in hindsight."""
    return min((smoothed(fields, km) for km in WIDTHS), key=lambda each: rms(each - truth))


def filtered(fields, years):
    """The joint filter's fields, and what it has learnt."""
    to_water = water.centimetres(alm.bandlimit_of(fields))
    learnt = Learnt.of(alm.scaled(fields, 1 / to_water), years, 1)
    return (alm.scaled(learnt.clean, to_water) if learnt else fields), learnt


def stated_error(learnt):
    spectrum = learnt.spectra()[1].mean(axis=0)
    size = len(spectrum)
    return np.sqrt(spectrum * water.centimetres(size) ** 2 @ alm.multiplicity(size) / (4 * np.pi))


def event_kept(fields, loop):
    month = len(fields) // 2
    return alm.dot(fields[month], loop.event) / alm.dot(loop.truth[month], loop.event)


def response(paths):
    """Each signal is added at several places, each in a month of its own."""
    months = [formats.read(each) for each in sorted(paths)]
    years = np.array([times.decimal_year(each.layers[0].time) for each in months])
    size, count = months[0].field.bandlimit, len(months)
    data = alm.scaled(np.vstack([each.field.values for each in months]), water.centimetres(size))
    start = time.process_time()
    plain, _ = filtered(data, years)
    seconds, rows = time.process_time() - start, []
    sea, desert = [(-10, -130), (30, -40), (-30, 80), (20, 170)], [(22, 10), (25, 0), (20, 25)]
    for name, places, cm, km in [
        ("5 cm at sea, σ = 400 km, for a month", sea, 5, 400),
        ("10 cm in the Sahara, σ = 300 km, for a month", desert, 10, 300),
        ("40 cm at sea, σ = 300 km, for a month", sea, 40, 300),
    ]:
        added, when = (
            np.zeros_like(data),
            np.linspace(0.3 * count, 0.8 * count, len(places), dtype=int),
        )
        added[when] = [cm * bump(size, *each, km) for each in places]
        changes = filtered(data + added, years)[0] - plain, smoothed(destriped(added), 300)
        rows.append([name, *(f"{alm.dot(x, added) / alm.dot(added, added):.2f}" for x in changes)])
    coasts = [(38, 142), (-30, 183), (17, -100), (55, -150), (-55, -28), (35, 25)]
    when = np.linspace(0.3 * count, 0.8 * count, len(coasts), dtype=int)
    for scale in 1, 2:
        quakes = [(scale * quake(size, *each), k) for each, k in zip(coasts, when, strict=True)]
        added = sum(np.outer(np.arange(count) >= k, pattern) for pattern, k in quakes)
        clean, learnt = filtered(data + added, years)
        print(f"±{30 * scale} cm:", *(f"{each.year:.2f}" for each in learnt.steps()))
        for name, k in ("jump", 0), ("false drift before it", 1):
            changes = clean - plain, smoothed(destriped(added), 300)
            shares = (" ".join(f"{step_kept(x, *each)[k]:.2f}" for each in quakes) for x in changes)
            rows.append([f"Steps of ±{30 * scale} cm, σ = 150 km: {name}", *shares])
    title = f"The share that is kept; {count} months take {seconds:.1f} s of one core"
    show(title, ["Signal", "`--joint`", "Destriping, then 300 km"], rows)


def main():
    columns, stated = [], []
    for months in (12, 24, 96):
        loop = closed_loop(months)
        data = loop.truth + loop.noise
        joint, learnt = filtered(data, loop.years)
        results = [
            data,
            *(best_smoothing(each, loop.truth) for each in (data, destriped(data))),
            joint,
        ]
        columns.append([f"{rms(each - loop.truth):.2f}" for each in results])
        stated.append(f"{stated_error(learnt):.2f}")
    kept = [f"{event_kept(each, loop):.2f}" for each in results]
    names = ["None", "Gaussian smoothing", "Destriping, then smoothing", "`--joint`"]
    rows = [
        *zip(names, *columns, kept, strict=True),
        ["The error that `--joint` states", *stated, ""],
    ]
    headings = ["Filter", "12 months", "24 months", "96 months", "Event kept"]
    show(f"Error in cm of water, for a signal of {rms(loop.truth):.1f}", headings, rows)


if __name__ == "__main__":
    response(sys.argv[1:]) if sys.argv[1:] else main()
