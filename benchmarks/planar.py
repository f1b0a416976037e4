"""The default beside BM3D on each face of a HEALPix map: the table in docs/accuracy.md.

BM3D is run if the package bm3d is installed. Its licence is non-commercial, so no extra brings it.
"""

import logging
import time
from importlib.util import find_spec

import numpy as np

import spherefilt
from benchmarks import fields, survey
from benchmarks.tables import show
from spherefilt.geometry import alm, faces
from spherefilt.geometry.fields import Harmonics
from spherefilt.geometry.grids import HealpixGrid

NSIDE, SNRS = 128, (0, 10, 20)
GRID = HealpixGrid(NSIDE)
FACES = np.stack([faces.unfolded(NSIDE, face, *np.mgrid[:NSIDE, :NSIDE]) for face in range(12)])
INNER = FACES[:, 8:-8, 8:-8]  # where a planar method sees no edge


def skies():
    size = GRID.bandlimit
    dust = alm.resized(survey.sky(np.random.default_rng(0), "dust", size).values, size)
    earth, edges = (fields.field(name, size) for name in ("earth", "edges"))
    return {"earth": earth, "dust": Harmonics(dust), "edges": edges}


def with_bm3d(data, rms):
    import bm3d

    clean = np.empty_like(data)
    for face in FACES:
        clean[face] = bm3d.bm3d(data[face], rms)
    return clean


def adaptive(**options):
    return lambda data, rms: spherefilt.denoise(data, noise_rms=rms, threads=1, **options).values


def main():
    methods = {"The default": adaptive(), "`--no-network`": adaptive(no_network=True)}
    methods |= {"BM3D": with_bm3d} if find_spec("bm3d") else {}
    truths = {name: survey.pixels(field, GRID) for name, field in skies().items()}
    rows = []
    for title, method in methods.items():
        start, cells = time.process_time(), []
        for truth in truths.values():
            scores = []
            for snr in SNRS:
                rms = truth.std() / 10 ** (snr / 20)
                data = truth + np.random.default_rng(snr).normal(0, rms, GRID.size)
                error = (method(data, rms) - truth)[INNER]
                scores.append(10 * np.log10(truth[INNER].var() / np.mean(error**2)))
            cells.append(" / ".join(f"{score:.2f}" for score in scores))
        seconds = (time.process_time() - start) / (len(truths) * len(SNRS))
        rows.append([title, *cells, f"{seconds:.1f}"])
    show("Output SNR (dB) at 0 / 10 / 20 dB", ["Denoiser", *truths, "CPU seconds"], rows)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    main()
