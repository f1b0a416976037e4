"""Covariance files, and the checks that their matrices must pass."""

import gzip
import zipfile

import numpy as np
import pytest
import reference

from spherefilt.covariance.matrices import from_matrices
from spherefilt.geometry.fields import Kind
from spherefilt.io.numpy.covariances import read_covariance
from spherefilt.runtime.errors import InputError

L = 3


def load(path, kind=Kind.SCALAR, bandlimit=L):
    return from_matrices(read_covariance(path), kind, bandlimit, str(path))


def save(folder, form, matrix):
    path = folder / ("mine.npy" if form in ("npy", "diagonal") else "mine.npz")
    if form == "blocks":
        np.savez(path, *(matrix[n**2 : (n + 1) ** 2, n**2 : (n + 1) ** 2] for n in range(L)))
    elif form == "npz":
        np.savez_compressed(path, matrix)
    else:
        np.save(path, matrix if form == "npy" else np.diagonal(matrix))
    return path


def changed(entries):
    matrix = np.eye(L**2, dtype=complex)
    for position, value in entries.items():
        matrix[position] = value
    return matrix


@pytest.mark.parametrize("dtype", [int, ">f4", complex])
@pytest.mark.parametrize("form", ["npy", "diagonal", "npz", "blocks"])
def test_every_form_gives_the_same_spectrum(tmp_path, form, dtype):
    matrix = np.diag(np.repeat([5, 3, 0], [1, 3, 5])).astype(dtype)
    assert np.allclose(load(save(tmp_path, form, matrix)).spectrum(), [[5, 3, 0]])


@pytest.mark.parametrize("form", ["npy", "npz", "blocks"])
@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (changed({(5, 6): 0.5j, (6, 5): 0.5j}), "not Hermitian"),
        (changed({(5, 6): 2, (6, 5): 2}), "not positive semi-definite"),
        (changed({(0, 0): 1e9, (5, 6): 0.5}), "not Hermitian"),
        (changed({(0, 0): 1e9, (6, 6): -1}), "not positive semi-definite"),
        (changed({(6, 6): np.nan}), "NaN"),
        (np.eye(8), "wrong size"),
        (np.ones((9, 7)), "wrong size"),
    ],
)
def test_unfit_matrices_are_refused_by_name(tmp_path, form, matrix, message):
    with pytest.raises(InputError, match=rf"mine\.np[yz].*{message}"):
        load(save(tmp_path, form, matrix))


def test_a_negative_variance_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"mine\.npy.*not positive semi-definite"):
        load(save(tmp_path, "diagonal", changed({(6, 6): -1})))


@pytest.mark.parametrize("form", ["npy", "blocks"])
def test_another_band_limit_is_refused(tmp_path, form):
    with pytest.raises(InputError, match=r"mine\.np[yz].*wrong size.*-L 3"):
        load(save(tmp_path, form, np.eye(9)), bandlimit=4)


@pytest.mark.parametrize("stored", [np.complex64, np.complex128])
def test_a_singular_matrix_made_in_single_precision_passes(tmp_path, stored):
    vector = reference.full_orders(reference.random_field(24, slope=2)).astype(np.complex64)
    path = save(tmp_path, "npy", np.outer(vector, vector.conj()).astype(stored))
    assert load(path, bandlimit=24).energy() == pytest.approx(np.vdot(vector, vector).real, 1e-5)


def test_a_real_field_takes_the_mean_of_both_signs_of_m(tmp_path, caplog):
    model = load(save(tmp_path, "blocks", changed({(1, 1): 3})))
    assert np.allclose(model.blocks(1)[0], np.diag([2, 1, 2]))
    assert "their average is used" in caplog.text


def test_unreadable_files_are_refused_by_name(tmp_path):
    (tmp_path / "text.npy").write_text("1 2 3")
    (tmp_path / "cut.npy").write_bytes(save(tmp_path, "npy", np.eye(9)).read_bytes()[:-9])
    (tmp_path / "cut.npz").write_bytes(save(tmp_path, "blocks", np.eye(9)).read_bytes()[:-9])
    np.save(tmp_path / "pickle.npy", np.array([{}]))
    np.savez(tmp_path / "gap.npz", l0=np.eye(1), l2=np.eye(5))
    with zipfile.ZipFile(tmp_path / "other.npz", "w") as archive:
        archive.writestr("notes.txt", "words")
    (tmp_path / "a.gz").write_bytes(gzip.compress(save(tmp_path, "npy", np.eye(9)).read_bytes()))
    for name in ("text.npy", "cut.npy", "cut.npz", "pickle.npy", "gap.npz", "other.npz", "a.gz"):
        with pytest.raises(InputError, match=name):
            load(tmp_path / name)
