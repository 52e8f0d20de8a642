"""Sparse matrices from files, whose indices cannot be trusted."""

from typing import Any

import numpy as np
from scipy import sparse


def checked_csr(matrix: Any) -> "sparse.csr_array[Any]":
    # SciPy's conversions trust the indices, and would write out of bounds for those of a damaged file.
    if hasattr(matrix, "indptr"):
        matrix.check_format(full_check=True)
        if np.any(np.diff(matrix.indptr) < 0):
            raise ValueError("sparse rows or columns out of order")
    return sparse.csr_array(matrix, dtype=matrix.dtype.newbyteorder("="))
