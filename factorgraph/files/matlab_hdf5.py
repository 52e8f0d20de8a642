"""MATLAB's version 7.3 files, which are HDF5."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .errors import Refusal, decoding
from .limits import check_size
from .matlab import NUMERIC_CLASSES, densify
from .variables import NUMERIC_KINDS, Array, Variable

COMPLEX_PARTS = ("real", "imag")


@contextmanager
def open_hdf5(path: Path, has_matlab_header: bool, max_bytes: int) -> Iterator[dict[str, Variable]]:
    import h5py

    with decoding("an HDF5 file"):
        file = h5py.File(path, "r", locking=False)
    with file:
        nodes = _own_members(file)
        if not has_matlab_header and not any("MATLAB_class" in node.attrs for node in nodes.values()):
            raise Refusal("is HDF5 but not MATLAB's, so the order of its axes is unknown; save it as .npz or with -v7")
        declared = {name: _declared(node, max_bytes) for name, node in nodes.items()}
        yield {name: variable for name, variable in declared.items() if variable is not None}


def _own_members(group: Any) -> dict[str, Any]:
    """Links, virtual datasets and external storage can all lead to other files, so they are left out."""
    import h5py

    linked = {name: group[name] for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink)}
    return {
        name: node
        for name, node in linked.items()
        if isinstance(node, h5py.Group) or (isinstance(node, h5py.Dataset) and not (node.is_virtual or node.external))
    }


def _declared(node: Any, max_bytes: int) -> Variable | None:
    kind = node.attrs.get("MATLAB_class", "double")
    if (kind.decode() if isinstance(kind, bytes) else kind) not in NUMERIC_CLASSES or node.attrs.get("MATLAB_empty"):
        return None
    if "MATLAB_sparse" in node.attrs:
        parts = _own_members(node)
        shape = (int(node.attrs["MATLAB_sparse"]), parts["jc"].size - 1)
        dtype = _value_type(parts["data"]) if "data" in parts else np.dtype(np.float64)
        return Variable(shape, dtype, partial(_load_sparse, parts, shape, max_bytes))
    if not hasattr(node, "dtype") or _value_type(node).kind not in NUMERIC_KINDS:
        return None
    # MATLAB's arrays are column-major, so HDF5 sees their axes reversed.
    return Variable(node.shape[::-1], _value_type(node), lambda: _load(node).T)


def _value_type(dataset: Any) -> np.dtype[Any]:
    stored: np.dtype[Any] = dataset.dtype
    return np.result_type(stored["real"], np.complex64) if stored.names == COMPLEX_PARTS else stored


def _load(dataset: Any) -> Array:
    stored = np.asarray(dataset[()])
    if stored.dtype.names != COMPLEX_PARTS:
        return stored
    values = np.empty(stored.shape, _value_type(dataset))
    values.real, values.imag = stored["real"], stored["imag"]
    return values


def _load_sparse(parts: dict[str, Any], shape: tuple[int, int], max_bytes: int) -> Array:
    from scipy.sparse import csc_array

    for part in parts.values():
        check_size("a part of the sparse matrix", part.nbytes, max_bytes)
    starts = _load(parts["jc"]).ravel().astype(np.int64)
    if not starts.any():
        return np.zeros(shape)
    rows = _load(parts["ir"]).ravel().astype(np.int64)
    return densify(csc_array((_load(parts["data"]).ravel(), rows, starts), shape=shape))
