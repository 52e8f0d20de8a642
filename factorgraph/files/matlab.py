"""MATLAB's .mat files up to version 7."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .matlab_elements import check_elements, complex_flags
from .variables import Array, Variable

NUMERIC_CLASSES: dict[str, np.dtype[Any]] = {
    "double": np.dtype(np.float64),
    "single": np.dtype(np.float32),
    "logical": np.dtype(np.bool_),
    "sparse": np.dtype(np.float64),
    **{f"{sign}int{bits}": np.dtype(f"{sign}int{bits}") for sign in ("", "u") for bits in (8, 16, 32, 64)},
}


def matlab_variables(path: Path, max_bytes: int) -> dict[str, Variable]:
    from scipy.io import matlab

    tagged = matlab.matfile_version(str(path), appendmat=False)[0] == 1
    listed = matlab.whosmat(str(path), appendmat=False)
    flags = complex_flags(path) if tagged else [False] * len(listed)
    variables = {}
    for position, ((name, shape, kind), is_complex) in enumerate(zip(listed, flags, strict=True)):
        if kind in NUMERIC_CLASSES and not name.startswith("__") and name not in variables:
            dtype = np.result_type(NUMERIC_CLASSES[kind], np.complex64) if is_complex else NUMERIC_CLASSES[kind]
            load = partial(_load, path, name, dtype, position if tagged else None, max_bytes)
            variables[name] = Variable(tuple(map(int, shape)), dtype, load)
    return variables


def densify(matrix: Any) -> Array:
    compressed = matrix.tocsc()
    # toarray trusts the indices, and would write out of bounds for those of a damaged file.
    compressed.check_format(full_check=True)
    if np.any(np.diff(compressed.indptr) < 0):
        raise ValueError("sparse columns out of order")
    return np.asarray(compressed.toarray())


def _load(path: Path, name: str, dtype: np.dtype[Any], position: int | None, max_bytes: int) -> Array:
    from scipy.io import loadmat

    if position is not None:
        check_elements(path, position, max_bytes)
    stored = loadmat(str(path), appendmat=False, variable_names=[name], spmatrix=False)[name]
    values = stored if isinstance(stored, np.ndarray) else densify(stored)
    # MATLAB stores whole doubles as small integers. loadmat's mat_dtype undoes that, but drops imaginary parts.
    return values if position is None and values.dtype.kind in "fc" else values.astype(dtype, copy=False)
