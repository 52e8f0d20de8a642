"""Batched linear algebra."""

import numpy as np
from scipy.linalg import lapack

from .arrays import Array

#: From this size on, two triangular LAPACK calls a matrix beat NumPy's batched general inverse.
SMALLEST_LOOPED = 12
#: The general product is faster than the symmetric one up to this many columns of a real matrix,
MOST_REAL_IN_GENERAL_PRODUCT = 8
#: and up to this many real and imaginary parts of a complex one.
MOST_PARTS_IN_GENERAL_PRODUCT = 64


def inverse_factor(matrices: Array) -> Array:
    """Z with ZᵀZ the inverse of each positive definite matrix in (B, K, K). The input may be overwritten."""
    if matrices.shape[-1] < SMALLEST_LOOPED:
        return np.linalg.inv(np.linalg.cholesky(matrices))
    matrices = np.ascontiguousarray(matrices, float)
    for matrix in matrices:
        # The transpose is in Fortran order, so both calls work in place.
        factor, failed = lapack.dpotrf(matrix.T, lower=False, overwrite_a=True)
        if failed:
            raise np.linalg.LinAlgError("a posterior's precision matrix is not positive definite")
        lapack.dtrtri(factor, lower=False, overwrite_c=True)
    return matrices


def cholesky_factor(matrix: Array) -> Array:
    """The lower factor of one Hermitian matrix of doubles, which may be overwritten. SciPy's checks take as long."""
    factorise = lapack.zpotrf if np.iscomplexobj(matrix) else lapack.dpotrf
    factor, failed = factorise(matrix, lower=True, overwrite_a=True)
    if failed:
        raise np.linalg.LinAlgError("a precision or covariance matrix is not positive definite")
    return np.asarray(factor)


def inverse_from_factor(factor: Array) -> Array:
    """The inverse of the matrix that has this `cholesky_factor`."""
    invert = lapack.ztrtri if np.iscomplexobj(factor) else lapack.dtrtri
    inverse, _ = invert(factor, lower=True)
    return np.asarray(inverse.conj().T @ inverse)


def column_products(columns: Array) -> Array:
    """AᴴA of matrices (…, N, K)."""
    if columns.dtype.kind == "f":
        return _real_column_products(columns, MOST_REAL_IN_GENERAL_PRODUCT)
    if columns.dtype.kind != "c" or columns.strides[-1] != columns.itemsize:
        return np.asarray(columns.conj().mT @ columns)
    # The symmetric product of the real and imaginary parts needs no conjugate copy, and half of the arithmetic.
    parts = columns.view(columns.real.dtype)
    pairs = _real_column_products(parts, MOST_PARTS_IN_GENERAL_PRODUCT).view(columns.dtype)
    return np.asarray(pairs[..., ::2, :] - 1j * pairs[..., 1::2, :])


def _real_column_products(columns: Array, most_in_general_product: int) -> Array:
    """With a copy it is a general product, for which BLAS has a quicker way when it is small."""
    same = columns.copy() if columns.shape[-1] <= most_in_general_product else columns
    return np.asarray(columns.mT @ same)
