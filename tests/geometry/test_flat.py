"""The cosine basis of a patch, and the faces of HEALPix as images."""

import ducc0
import numpy as np
import pytest

from spherefilt.geometry import alm, faces, transforms
from spherefilt.geometry.flat import FlatGrid

GRID = FlatGrid(20, 45, 0.02, 0.03)


def test_the_basis_is_orthonormal_and_complete():
    rng = np.random.default_rng(0)
    values, pixels = alm.white(rng, 1, 30), rng.normal(size=(1, GRID.size))
    image = transforms.synthesis(values, GRID, threads=1)
    assert image[0] ** 2 @ GRID.areas == pytest.approx(alm.dot(values, values))
    np.testing.assert_allclose(transforms.analysis(image, GRID, 30, threads=1), values, atol=1e-12)
    sums = transforms.adjoint(pixels, GRID, 30, threads=1)
    assert alm.dot(sums, values) == pytest.approx(np.vdot(pixels, image))


def test_a_wave_lands_on_the_degree_of_its_wavenumber():
    row, column = np.mgrid[:20, :45] + 0.5
    wave = np.cos(np.pi * 6 * row / 20) * np.cos(np.pi * 11 * column / 45)
    power = alm.spectrum(transforms.analysis(wave.reshape(1, -1), GRID, 30, threads=1))[0]
    assert np.count_nonzero(power > 1e-20) == 1
    expected = np.pi * np.hypot(6 / 0.02, 11 / 0.03)
    assert GRID.multipoles(30)[power.argmax()] == pytest.approx(expected, rel=0.05)


def test_a_coarser_grid_has_the_same_modes():
    values, coarse = alm.white(np.random.default_rng(0), 1, 9), GRID.coarsened(9)
    tripled = FlatGrid(3 * coarse.rows, 3 * coarse.columns, GRID.height, GRID.width)
    fine = transforms.synthesis(values, tripled, threads=1).reshape(tripled.shape)
    np.testing.assert_allclose(
        transforms.synthesis(values, coarse, threads=1)[0], fine[1::3, 1::3].ravel(), atol=1e-12
    )


@pytest.mark.parametrize("face", range(12))
def test_an_unfolded_face_keeps_neighbours_together(face):
    image = faces.unfolded(4, face, *np.mgrid[-4:8, -4:8])
    assert np.sum(image < 0) == 2 * 16 and len(np.unique(image)) == 7 * 16 + 1
    base = ducc0.healpix.Healpix_Base(4, "RING")
    for first, second in ((image[1:], image[:-1]), (image[:, 1:], image[:, :-1])):
        both = (first >= 0) & (second >= 0)
        assert (base.neighbors(first[both]) == second[both][:, None]).any(axis=1).all()
