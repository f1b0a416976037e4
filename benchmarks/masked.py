"""The Wiener solver beside the plain one, and `adaptive` under a mask.

Their figures are in docs/accuracy.md.
The spectrum and the mask are read from the folder that SPHEREFILT_TEST_DATA names.
"""

import os
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.tables import show
from spherefilt.covariance.pixelwise import PixelVariances
from spherefilt.covariance.uncorrelated import Isotropic
from spherefilt.geometry import alm, conversion
from spherefilt.geometry.fields import Harmonics, Kind, Map
from spherefilt.geometry.grids import HealpixGrid
from spherefilt.geometry.regrid import resampled
from spherefilt.io import formats
from spherefilt.io.spectra.reading import read_spectrum
from spherefilt.methods import smooth
from spherefilt.methods.observation import Observation
from spherefilt.methods.wiener import solver
from spherefilt.methods.wiener.masked import PixelFilter
from spherefilt.methods.wiener.preconditioner import Preconditioner
from spherefilt.methods.wiener.system import Precision
from spherefilt.noise.independent import PixelNoise
from spherefilt.options.validation import parse
from spherefilt.studies import results
from spherefilt.studies.study import Study

MASK = "wmap_temperature_analysis_mask_r9_7yr_v4_udgraded32.fits"
PATIENCE = 6000  # iterations


def cmb_problem(nside):
    """lmax 2·nside, with a beam of 1° and the same noise in each pixel at any nside."""
    folder, grid, size = Path(os.environ["SPHEREFILT_TEST_DATA"]), HealpixGrid(nside), 2 * nside + 1
    coarse = formats.read(folder / MASK).field
    mask = resampled(coarse.values[:1], coarse.grid, grid)
    signal = Isotropic(read_spectrum(folder / "totcls.dat", "dl").columns["TT"][None, :size])
    beam = smooth.gaussian(smooth.kappa_of("1deg"), Kind.SCALAR, size)
    theta, phi = grid.angles()
    noise = PixelVariances(
        (30 * 10 ** (-((np.sin(theta) * np.cos(phi)) ** 2) / 2))[None] ** 2, grid, size
    )
    rng = np.random.default_rng(0)
    sky = conversion.to_map(Harmonics(alm.scaled(signal.draw(rng).values, beam)), grid, threads=1)
    data = Map((sky.values + noise.draw(rng).values) * mask, grid)
    return Observation(data, size, 1, mask, PixelNoise(noise), signal, beam)


def filter_of(obs):
    precision = Precision.of(obs.noise.covariance, obs.mask)
    return PixelFilter(obs, precision, np.zeros(1), obs.signal, 0)


def solver_row(nside):
    obs = cmb_problem(nside)
    exact = filter_of(obs).estimate(obs.data, tolerance=1e-8, max_iterations=PATIENCE).values

    def error(values):
        return np.sqrt(alm.dot(values - exact, values - exact) / alm.dot(exact, exact))

    start = time.perf_counter()
    wiener = filter_of(obs)
    ours = wiener.estimate(obs.data, tolerance=1e-4, max_iterations=PATIENCE)
    seconds = time.perf_counter() - start

    # The plain solver is stopped as soon as its true error is small enough, which favours it.
    system, checking = wiener.system, 0.0
    start = time.perf_counter()
    side = system.right_side(system.precision.times(obs.data.values))
    for plain in solver.iterates(system, Preconditioner(system, multilevel=False), side):
        before = time.perf_counter()
        done = error(plain.values) < 1e-4 or plain.iterations >= PATIENCE
        checking += time.perf_counter() - before
        if done:
            break
    plain_seconds = time.perf_counter() - start - checking
    return [
        nside,
        f"{ours.iterations}, {seconds:.2f} s",
        f"{error(ours.values):.0e}",
        f"{plain.iterations}, {plain_seconds:.1f} s",
        f"{seconds / plain_seconds:.2f}",
    ]


def adaptive_rows():
    """The Earth at L = 256 and 10 dB; the noise rms varies tenfold and a fifth is masked."""
    theta, phi = HealpixGrid(128).angles()
    x, y, z = np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)
    with tempfile.TemporaryDirectory() as folder:
        np.save(f"{folder}/mask.npy", 1.0 * (np.abs(0.8 * z + 0.6 * y) > 0.2))
        np.save(f"{folder}/variance.npy", 100 ** (x**2))
        settings = {
            "signal": "earth",
            "bandlimit": 256,
            "snr": 10,
            "realisations": 4,
            "mask": f"{folder}/mask.npy",
            "noise_variance": f"{folder}/variance.npy",
            "methods": [
                "adaptive",
                "wiener:knows=signal model",
                "wiener:knows=noise level",
                "threshold",
            ],
        }
        study = Study(parse(settings, settings), 1)
        rows = results.summarise(row for trial in study.trials() for row in study.run(trial))
    return [[row["method"], row["knows"], f"{row['snr_out_db']:.2f}"] for row in rows]


def main(nsides):
    show("Masked Earth", ["Method", "Knows", "Output SNR (dB)"], adaptive_rows())
    headings = ["nside", "Iterations, time", "True error", "Plain solver", "Ratio of times"]
    show("Wiener solver", headings, [solver_row(nside) for nside in nsides])


if __name__ == "__main__":
    main([int(word) for word in sys.argv[1:]] or [128])
