"""MATLAB's .mat files up to version 7."""

import struct
import zlib
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .matlab_elements import Header, Stream, extract, variable_streams
from .variables import ArrayOrSparse, Contents, Unread, Variable

NUMERIC_CLASSES: dict[str, np.dtype[Any]] = {
    "double": np.dtype(np.float64),
    "single": np.dtype(np.float32),
    "logical": np.dtype(np.bool_),
    "sparse": np.dtype(np.float64),
    **{f"{sign}int{bits}": np.dtype(f"{sign}int{bits}") for sign in ("", "u") for bits in (8, 16, 32, 64)},
}
CLASSES_WITHOUT_DATA = ("char", "string", "function_handle")
#: Version 4 stores a sparse entry as three doubles.
VERSION_4_ENTRY_BYTES = 24


def matlab_variables(path: Path, max_bytes: int) -> Contents:
    from scipy.io.matlab import matfile_version

    if matfile_version(str(path), appendmat=False)[0] == 0:
        return _version_4_variables(path)
    contents: Contents = {}
    with path.open("rb") as file:
        for stream in variable_streams(file):
            header = stream.header()
            if not header.name or header.name.startswith("__") or header.name in contents:
                continue
            try:
                contents |= dict(_members(header.name, header, stream, path, max_bytes))
            except (ValueError, EOFError, RecursionError, struct.error, zlib.error):
                contents[header.name] = Unread("a damaged variable")
    return contents


def _members(
    name: str, header: Header, stream: Stream, path: Path, max_bytes: int
) -> Iterator[tuple[str, Variable | Unread]]:
    """The array that `header` begins, or the arrays in its fields."""
    if header.kind in NUMERIC_CLASSES:
        dtype = NUMERIC_CLASSES["logical" if header.is_logical else header.kind]
        dtype = np.result_type(dtype, np.complex64) if header.is_complex else dtype
        entries = header.entries if header.kind == "sparse" else None
        load = partial(_load, path, header, dtype, max_bytes)
        yield name, Variable(header.shape, dtype, load, entries, is_nested=name != header.name)
    elif header.kind == "struct" and header.size == 1:
        for field, child in stream.children(header):
            yield from _members(f"{name}.{field}", child, stream, path, max_bytes)
    elif _may_hold_data(header, stream):
        yield name, Unread({"cell": "a cell array", "struct": "a struct array"}.get(header.kind, "an object"))


def _may_hold_data(header: Header, stream: Stream) -> bool:
    if header.kind in ("cell", "struct"):
        return any(_may_hold_data(child, stream) for _, child in stream.children(header))
    return header.size > 0 and header.kind not in CLASSES_WITHOUT_DATA


def _load(path: Path, header: Header, dtype: np.dtype[Any], max_bytes: int) -> ArrayOrSparse:
    with path.open("rb") as file:
        values = _load_named(extract(file, header, b"x", max_bytes), "x")
    # MATLAB stores whole doubles as small integers. loadmat's mat_dtype undoes that, but drops imaginary parts.
    if header.kind != "sparse":
        return values.astype(dtype, copy=False)
    values.data = values.data.astype(dtype, copy=False)  # astype would use the indices before they are checked.
    return values


def _version_4_variables(path: Path) -> Contents:
    from scipy.io import whosmat

    contents: Contents = {}
    for name, shape, kind in whosmat(str(path), appendmat=False):
        if kind in NUMERIC_CLASSES and not name.startswith("__"):
            entries = path.stat().st_size // VERSION_4_ENTRY_BYTES if kind == "sparse" else None
            load = partial(_load_version_4, path, name)
            contents.setdefault(name, Variable(tuple(map(int, shape)), NUMERIC_CLASSES[kind], load, entries))
    return contents


def _load_version_4(path: Path, name: str) -> ArrayOrSparse:
    values = _load_named(str(path), name)
    return values if values.dtype.kind in "fc" else values.astype(np.float64)


def _load_named(source: Any, name: str) -> ArrayOrSparse:
    from scipy.io import loadmat

    return loadmat(source, appendmat=False, variable_names=[name], spmatrix=False)[name]
