"""Make the small synthetic inputs of the example configs."""

from pathlib import Path

import numpy as np

from spherefilt.io import formats
from spherefilt.io.dataset import Dataset
from spherefilt.sphere.fields import Map
from spherefilt.sphere.grids import HealpixGrid

HERE = Path(__file__).parent
GRID = HealpixGrid(32)


def save(name, values, column, unit=""):
    data = Dataset(Map(values[None].astype(np.float32), GRID), names=(column,), unit=unit)
    formats.write(data, HERE / name, history="data/make_examples.py", overwrite=True)


def main():
    theta, phi = GRID.angles()
    x, z = np.sin(theta) * np.cos(phi), np.cos(theta)
    along_tilted_axis = (x + z) / np.sqrt(2)
    save("tilted_variance.fits", 10 ** (2 * along_tilted_axis**2), "VARIANCE")


if __name__ == "__main__":
    main()
