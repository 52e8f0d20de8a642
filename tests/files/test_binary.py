"""NumPy and MATLAB files."""

import struct
from contextlib import contextmanager, suppress

import h5py
import numpy as np
import pytest
from scipy import sparse
from scipy.io import savemat

from factorgraph.files import FileError, read_array

VALUES = np.arange(24).reshape(2, 3, 4)
SPARSE = np.array([[0, 2.0, 0], [1, 0, 3]])


@contextmanager
def version_73(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        yield file
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def save_73(path, values):
    stored = np.ascontiguousarray(values.T)
    if stored.dtype.kind == "c":
        stored = stored.view([("real", stored.real.dtype), ("imag", stored.real.dtype)])
    with version_73(path) as file:
        file["A"] = stored
        file["note"] = np.array([104, 105], np.uint16)
        file["note"].attrs["MATLAB_class"] = np.bytes_("char")
        file.create_group("#refs#")


SAVERS = {
    "plain.npy": np.save,
    "plain.npz": lambda path, values: np.savez(path, A=values, note="hi"),
    "compressed.npz": lambda path, values: np.savez_compressed(path, A=values),
    "v6.mat": lambda path, values: savemat(path, {"note": "hi", "A": values}),
    "v7.mat": lambda path, values: savemat(path, {"note": {"x": 1}, "A": values}, do_compression=True),
    "v73.mat": save_73,
}


def saved(folder, name, values):
    SAVERS[name](folder / name, values)
    return folder / name


@pytest.mark.parametrize("name", SAVERS)
@pytest.mark.parametrize("dtype", ["int8", "float32", "float64", "complex64", "complex128"])
def test_values_and_precision_are_kept(tmp_path, name, dtype):
    values = (VALUES * (1 - 2j if "complex" in dtype else 1)).astype(dtype)
    np.testing.assert_array_equal(read_array(saved(tmp_path, name, values)), values, strict=True)


@pytest.mark.parametrize("name", SAVERS)
def test_the_limit_counts_every_byte(tmp_path, name):
    path = saved(tmp_path, name, VALUES * 1j)
    assert read_array(path, max_bytes=24 * 16).shape == VALUES.shape
    with pytest.raises(FileError, match=r"384 bytes.*--max-bytes"):
        read_array(path, max_bytes=24 * 16 - 1)


@pytest.mark.parametrize("name", SAVERS)
def test_a_file_cut_short_is_refused(tmp_path, name):
    path = saved(tmp_path, name, VALUES * 1.5)
    whole = path.read_bytes()
    for length in (0, 5, 100, len(whole) - 20):
        path.write_bytes(whole[:length])
        with pytest.raises(FileError, match=name):
            read_array(path)


@pytest.mark.parametrize("values", [SPARSE * 1j, sparse.csc_array(SPARSE)])
def test_damage_to_a_matlab_file_does_not_crash(tmp_path, values):
    path = tmp_path / "A.mat"
    savemat(path, {"A": values})
    whole = path.read_bytes()
    for place in range(128, len(whole)):
        path.write_bytes(whole[:place] + b"\x63" + whole[place + 1 :])
        with suppress(FileError):
            read_array(path, max_bytes=10_000)


def test_doubles_that_matlab_stores_as_bytes_are_doubles(tmp_path):
    path = saved(tmp_path, "v6.mat", VALUES.astype(np.uint8))
    as_uint8, as_double = (struct.pack("<3I", 6, 8, matlab_class) for matlab_class in (9, 6))
    path.write_bytes(path.read_bytes().replace(as_uint8, as_double))
    np.testing.assert_array_equal(read_array(path), VALUES.astype(float), strict=True)


@pytest.mark.parametrize("version", ["4", "5", "7.3"])
def test_sparse_matrices_are_densified_within_the_limit(tmp_path, version):
    path, matrix = tmp_path / "A.mat", sparse.csc_array(SPARSE)
    if version == "7.3":
        with version_73(path) as file:
            file["A/data"], file["A/ir"], file["A/jc"] = matrix.data, matrix.indices, matrix.indptr
            file["A"].attrs["MATLAB_sparse"] = 2
    else:
        savemat(path, {"A": matrix}, format=version)
    np.testing.assert_array_equal(read_array(path), SPARSE, strict=True)
    with pytest.raises(FileError, match="--max-bytes"):
        read_array(path, max_bytes=47)


def test_a_huge_declared_array_is_not_loaded(tmp_path):
    with (tmp_path / "A.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": (2**40, 2**40)})
    with version_73(tmp_path / "A.mat") as file:
        file.create_dataset("A", (10**6, 10**6), float, chunks=(8, 8))
    for name in ("A.npy", "A.mat"):
        with pytest.raises(FileError, match="--max-bytes"):
            read_array(tmp_path / name)


def test_hdf5_never_leads_to_another_file(tmp_path):
    other = str(saved(tmp_path, "v73.mat", SPARSE))
    layout = h5py.VirtualLayout((3, 2), float)
    layout[:] = h5py.VirtualSource(other, "A", (3, 2))
    with version_73(tmp_path / "links.mat") as file:
        file["linked"] = h5py.ExternalLink(other, "A")
        file["soft"] = h5py.SoftLink("/linked")
        file.create_dataset("raw", (4,), float, external=[(other, 0, 32)])
        file.create_virtual_dataset("virtual", layout)
    with pytest.raises(FileError, match="no numeric array"):
        read_array(tmp_path / "links.mat")


def test_objects_are_not_unpickled(tmp_path):
    objects = np.array([{}, 1], object)
    for name, message in (("plain.npy", "not numbers"), ("plain.npz", "no numeric array")):
        with pytest.raises(FileError, match=message):
            read_array(saved(tmp_path, name, objects))


def test_one_of_several_arrays_needs_a_name(tmp_path):
    path = tmp_path / "two.npz"
    np.savez(path, first=VALUES, second=SPARSE)
    assert read_array(path, variable="second").tolist() == SPARSE.tolist()
    for variable in (None, "third"):
        with pytest.raises(FileError, match=r"first \(2, 3, 4\), second \(2, 3\)"):
            read_array(path, variable=variable)


def test_paths_that_hold_no_array(tmp_path):
    for name in ("text.npy", "text.mat"):
        (tmp_path / name).write_text("1 2 3")
    causes = {"": "folder", "no\nsuch.csv": "no such file", "text.npy": "not in NumPy's format", "text.mat": "is text"}
    for name, cause in causes.items():
        with pytest.raises(FileError, match=rf"\A.*{cause}.*\Z"):
            read_array(tmp_path / name)
