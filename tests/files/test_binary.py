"""NumPy and MATLAB files."""

import struct
import tracemalloc
import warnings
import zipfile
from contextlib import contextmanager, suppress

import h5py
import numpy as np
import pytest
from scipy import sparse
from scipy.io import savemat

from factorgraph.files import FileError, read_array, read_problem

VALUES = np.arange(24).reshape(2, 3, 4)
SPARSE = np.array([[0, 2.0, 0], [1, 0, 3]])


@contextmanager
def version_73(path, header=b"MATLAB 7.3 MAT-file"):
    with h5py.File(path, "w", userblock_size=512) as file:
        yield file
    with path.open("r+b") as file:
        file.write(header.ljust(124) + b"\0\2IM")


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


@pytest.mark.parametrize("values", [SPARSE * 1j, sparse.csc_array(SPARSE), {"y": SPARSE}])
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
    kept = read_array(path, keep_sparse=True)
    assert isinstance(kept, sparse.csr_array) and kept.toarray().tolist() == SPARSE.tolist()


def save_fields(path, version, variables):
    """Dicts become structs, and lists cells."""

    def for_scipy(value):
        cell = np.empty(len(value) if isinstance(value, list) else 0, object)
        cell[:] = value if cell.size else []
        return cell if cell.size else value

    def write(group, name, value):
        if isinstance(value, dict):
            node, kind = group.create_group(name), "struct"
            for field, inner in value.items():
                write(node, field, inner)
        elif isinstance(value, list):
            links = [write(group.require_group("/#refs#"), f"{name}{k}", item).ref for k, item in enumerate(value)]
            node, kind = group.create_dataset(name, data=links, dtype=h5py.ref_dtype), "cell"
        elif isinstance(value, str):
            node, kind = group.create_dataset(name, data=np.uint16(list(value.encode()))), "char"
        else:
            node, kind = group.create_dataset(name, data=np.atleast_2d(value).T), "double"
        node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node

    if version == "7.3":
        with version_73(path) as file:
            for name, value in variables.items():
                write(file, name, value)
    else:
        savemat(path, {name: for_scipy(value) for name, value in variables.items()}, do_compression=version == "7")
    return path


@pytest.mark.parametrize("version", ["6", "7", "7.3"])
def test_an_array_in_a_struct_can_be_named_and_is_not_passed_over(tmp_path, version):
    fields = {"note": "hi", "y": SPARSE * 1j, "link": {"H": VALUES}}
    path = save_fields(tmp_path / "rx.mat", version, {"t": np.arange(3.0), "rx": fields})
    with pytest.raises(FileError, match=r"rx\.y \(2, 3\).*variable="):
        read_array(path)
    assert read_array(path, variable="rx.y").tolist() == (SPARSE * 1j).tolist()
    assert read_array(path, variable="rx.link.H").tolist() == VALUES.tolist()
    with pytest.raises(FileError, match="--max-bytes"):
        read_array(path, variable="rx.y", max_bytes=95)


@pytest.mark.parametrize("version", ["6", "7", "7.3"])
def test_only_what_may_hold_data_stops_a_guess(tmp_path, version):
    harmless = {"codes": SPARSE, "labels": ["one", "two"], "settings": {"rate": 8.0, "name": "hi"}}
    assert read_array(save_fields(tmp_path / "A.mat", version, harmless)).tolist() == SPARSE.tolist()
    path = save_fields(tmp_path / "y.mat", version, {"t": np.arange(3.0), "rx": ["one", np.ones(3)]})
    with pytest.raises(FileError, match=r"rx \(a cell array, not read\)"):
        read_array(path)
    with pytest.raises(FileError, match="rx is a cell array"):
        read_array(path, variable="rx")


def test_a_pickled_dict_stops_a_guess(tmp_path):
    np.savez(tmp_path / "y.npz", t=np.arange(3), rx={"y": SPARSE})
    with pytest.raises(FileError, match=r"rx \(an array of objects"):
        read_array(tmp_path / "y.npz")


def opaque_variable(own_class):
    """How MATLAB begins a string, a table or any other object of a classdef."""
    names = b"".join(struct.pack("<2I8s", 1, len(name), name) for name in (b"note", b"MCOS", own_class))
    body = struct.pack("<4I", 6, 8, 17, 0) + names + struct.pack("<2I", 14, 0)
    return struct.pack("<2I", 14, len(body)) + body


def test_arrays_beside_strings_and_objects(tmp_path):
    path = tmp_path / "link.mat"

    def save(own_class, **arrays):
        savemat(path, arrays)
        plain = path.read_bytes()
        path.write_bytes(plain[:128] + opaque_variable(own_class) + plain[128:])
        return path

    assert read_array(save(b"string", codes=SPARSE)).tolist() == SPARSE.tolist()
    matrix, y = read_problem(save(b"table", H=SPARSE, y=[1.5, 2]), path)
    assert (matrix.tolist(), y.tolist()) == (SPARSE.tolist(), [1.5, 2])
    with pytest.raises(FileError, match=r"note \(an object, not read\)"):
        read_array(save(b"table", t=[1, 2]))


def test_version_73_with_an_early_header_and_open_elsewhere(tmp_path):
    with version_73(tmp_path / "A.mat", b"MATLAB 7.0 MAT-file, HDF5 schema 0.05") as file:
        file["A"] = SPARSE.T
    with h5py.File(tmp_path / "A.mat", "r"):
        assert read_array(tmp_path / "A.mat").tolist() == SPARSE.tolist()


def test_a_wrong_checksum_is_refused(tmp_path):
    path = saved(tmp_path, "v7.mat", VALUES)
    path.write_bytes(path.read_bytes()[:-4] + bytes(4))
    with pytest.raises(FileError, match="damaged"):
        read_array(path)


def test_a_huge_declared_array_is_not_loaded(tmp_path):
    with (tmp_path / "A.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": (2**40, 2**40)})
    with version_73(tmp_path / "A.mat") as file:
        file.create_dataset("A", (10**6, 10**6), float, chunks=(8, 8))
    for name in ("A.npy", "A.mat"):
        with pytest.raises(FileError, match="--max-bytes"):
            read_array(tmp_path / name)


def npy_bytes(header=None, version=(1, 0), descr="'<f8'", shape="(2,)"):
    """Two zeros, under a header that may be anything."""
    header = f"{{'descr': {descr}, 'fortran_order': False, 'shape': {shape}}}" if header is None else header
    length = struct.pack("<H" if version[0] == 1 else "<I", len(header))
    return b"\x93NUMPY" + bytes(version) + length + header.encode("latin-1") + bytes(16)


def written(path, content):
    if path.suffix == ".npz":
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("A.npy", content)
    else:
        path.write_bytes(content)
    return path


def assert_refused(path, cause):
    """In one line, with no warning beside it, and not by the net that also catches the reader's own slips."""
    with warnings.catch_warnings(record=True, action="always") as caught, pytest.raises(FileError) as refusal:
        read_array(path)
    assert cause in str(refusal.value)
    assert (len(str(refusal.value).splitlines()), refusal.value.__cause__, caught) == (1, None, [])


BAD_HEADERS = {
    "empty": npy_bytes(""),
    "unclosed": npy_bytes("{"),
    "a list": npy_bytes("[]"),
    "no keys": npy_bytes("{}"),
    "unhashable key": npy_bytes("{[]: 1}"),
    "syntax that warns": npy_bytes("1if 1else 1"),
    "nested too deep": npy_bytes("-" * 9000 + "1"),
    "too long": npy_bytes(" " * 12_000),
    "unknown type": npy_bytes(descr="'zz'"),
    "empty type": npy_bytes(descr="()"),
    "negative length": npy_bytes(shape="(-1,)"),
    "two negative lengths": npy_bytes(shape="(-1, -2)"),
    "a product that wraps round": npy_bytes(shape=f"(-2, {2**63 - 2**35})"),
    "length past 64 bits": npy_bytes(shape=f"({2**70},)"),
    "boolean length": npy_bytes(shape="(True, 2)"),
    "too many axes": npy_bytes(shape=str((2,) + (1,) * 64)),
}


@pytest.mark.parametrize("name", ["A.npy", "A.npz", "A.csv"])
@pytest.mark.parametrize("fault", BAD_HEADERS)
def test_a_bad_numpy_header_is_refused(tmp_path, name, fault):
    assert_refused(written(tmp_path / name, BAD_HEADERS[fault]), "NumPy header that is damaged")


@pytest.mark.parametrize("name", ["A.npy", "A.npz"])
def test_only_the_known_numpy_versions_are_read(tmp_path, name):
    for version in [(1, 0), (2, 0), (3, 0)]:
        assert read_array(written(tmp_path / name, npy_bytes(version=version))).tolist() == [0, 0]
    for major, minor in [(0, 0), (1, 1), (4, 0), (255, 255)]:
        assert_refused(written(tmp_path / name, npy_bytes(version=(major, minor))), f"version {major}.{minor};")


@pytest.mark.parametrize("name", ["A.npy", "A.npz"])
@pytest.mark.parametrize("version", [(1, 0), (2, 0), (3, 0)], ids=str)
def test_a_numpy_array_cut_anywhere_is_refused(tmp_path, name, version):
    whole = npy_bytes(version=version)
    for length in range(len(b"\x93NUMPY"), len(whole)):
        assert_refused(written(tmp_path / name, whole[:length]), "cut short")


@pytest.mark.parametrize("name", ["A.npy", "A.npz"])
@pytest.mark.parametrize(
    "start", [b"\x93NUMPY\2\0" + struct.pack("<I", 2**23), npy_bytes(shape=f"({2**24},)")], ids=["header", "array"]
)
def test_a_false_length_costs_no_memory(tmp_path, name, start):
    path = written(tmp_path / name, start + bytes(2**23))
    tracemalloc.start()
    try:
        assert_refused(path, "cut short")
        assert tracemalloc.get_traced_memory()[1] < 2**20
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("content", "kind"),
    [
        (b"PK\3\4", "a zip archive"),
        (b"PK\3\4" + bytes(60), "a zip archive"),
        (b"\x89HDF", "an HDF5 file"),
        (b"\x89HDF\r\n\x1a\n", "an HDF5 file"),
        (b"\xff\xfe1", "UTF-16 text"),
    ],
)
def test_a_signature_with_no_file_behind_it_is_refused(tmp_path, content, kind):
    assert_refused(written(tmp_path / "A.csv", content), f"begins as {kind}")


def test_damage_inside_an_archive_is_refused(tmp_path):
    path = saved(tmp_path, "plain.npz", VALUES)
    path.write_bytes(path.read_bytes().replace(VALUES.tobytes(), (VALUES + 1).tobytes()))
    assert_refused(path, "CRC")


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
