"""Turning what a user passes into a matrix and observations of known shape and precision."""

import math
import mmap
import sys
import warnings
from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
import numpy.typing as npt
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from ..numerics.arrays import Array, Precision
from ..numerics.foreign import as_array
from ..numerics.labels import MisalignedError
from .packed import PackedMatrix

#: A NumPy or Dask array, a sparse matrix, a LinearOperator or a `PackedMatrix`. They share too little to narrow it.
AnyMatrix: TypeAlias = Any
MatrixLike: TypeAlias = (
    "npt.ArrayLike | PackedMatrix | LinearOperator[Any] | sparse.sparray[Any] | sparse.spmatrix[Any]"
)

#: Loose enough for single precision and for a transform that is only approximate.
ADJOINT_TOLERANCE = 1e-3
#: NumPy's codes for booleans, signed and unsigned integers, floats and complex numbers.
NUMERIC_KINDS = "biufc"
#: Floats of up to this many bits, half precision included, are worked on in single precision.
SINGLE_PRECISION_BITS = 32
PRODUCTS = ("matvec", "rmatvec", "matmat", "rmatmat")
NOT_FINITE_REMEDY = "replace it, or drop its row"


def is_dask(values: object) -> bool:
    """Whether it is a Dask array. Dask is not imported for this: if it is not loaded, no such array exists."""
    array_class = getattr(sys.modules.get("dask.array"), "Array", None)
    return array_class is not None and isinstance(values, array_class)


def is_out_of_core(matrix: AnyMatrix) -> bool:
    """Whether it is a Dask array, or a memory-mapped file or a view of one."""
    owner = matrix
    while isinstance(owner, np.ndarray):
        owner = owner.base
    return isinstance(owner, mmap.mmap) or is_dask(matrix)


def as_numbers(name: str, values: npt.ArrayLike) -> Array:
    if np.ma.is_masked(values):
        raise ValueError(f"{name} has masked entries; fill them, or mask their rows' observations instead")
    try:
        array = as_array(values)
    except MisalignedError:
        raise
    except ValueError as error:
        raise ValueError(f"{name} must be rectangular, but its rows differ in length") from error
    if array.dtype == object and not array.ndim:
        raise ValueError(f"{name} must be an array or a list of numbers, not a {type(values).__name__}")
    _check_numeric(name, array.dtype)
    return array


def _check_numeric(name: str, dtype: Precision) -> None:
    if dtype.kind not in NUMERIC_KINDS:
        raise ValueError(f"{name} must hold numbers, not {dtype}; convert it with np.asarray({name}, float)")


def as_observations(values: Any) -> Array:
    """An array of numbers, which is a masked one only if some are missing. See `check_observed` too."""
    if type(values) is np.ndarray:
        return as_numbers("observations", values)
    if is_dask(values):
        values = values.compute()
    if isinstance(values, Iterator):
        values = list(values)
    if isinstance(values, list | tuple) and any(np.ma.isMaskedArray(item) for item in values):
        values = np.ma.stack([np.ma.asarray(item) for item in values])  # np.asarray would drop the masks.
    is_masked = np.ma.is_masked(values)
    filled = np.ma.filled(values, 0) if is_masked else values
    array = as_numbers("observations", filled)
    if is_masked:
        return np.ma.masked_array(array, np.ma.getmaskarray(values).copy())
    return array


def check_observed(observations: Array) -> None:
    """It comes after the check of labels, which a masked array no longer has."""
    remedy = "if it is missing, mask it: pass np.ma.masked_invalid(observations)"
    check_finite("observations", np.asarray(observations), remedy)


def as_matrix(matrix: AnyMatrix) -> AnyMatrix:
    if type(matrix) is np.ndarray:
        _check_numeric("matrix", matrix.dtype)
        _check_matrix_shape(matrix.shape)
        return matrix
    if hasattr(matrix, "pilots"):
        raise ValueError("an UnknownMatrix goes only to fg.infer; a graph needs a given matrix")
    if hasattr(matrix, "matvec") and not isinstance(matrix, LinearOperator):
        matrix = _as_scipy_operator(matrix)
    keeps_its_type = isinstance(matrix, PackedMatrix | LinearOperator) or sparse.issparse(matrix) or is_dask(matrix)
    if not keeps_its_type:
        matrix = as_numbers("matrix", matrix)
    _check_matrix_shape(matrix.shape)
    if is_dask(matrix):
        return _in_row_blocks(matrix)
    if isinstance(matrix, LinearOperator):
        return _checked_operator(matrix)
    return _own_copy(matrix) if sparse.issparse(matrix) else matrix


def _as_scipy_operator(operator: AnyMatrix) -> AnyMatrix:
    """Of another library's, such as PyLops'."""
    if not hasattr(operator, "shape"):
        raise ValueError(f"matrix is a {type(operator).__name__} with matvec but no shape; give it a shape (N, K)")
    products = {name: getattr(operator, name) for name in PRODUCTS if hasattr(operator, name)}
    return LinearOperator(operator.shape, dtype=getattr(operator, "dtype", None), **products)


def _own_copy(matrix: AnyMatrix) -> AnyMatrix:
    """With each entry once. scipy sorts and merges a sparse matrix's entries in place, even to compare them."""
    if matrix.ndim > 2:
        raise ValueError(f"a sparse matrix must be (N, K), not {matrix.shape}; pass matrix.toarray()")
    copy = matrix.copy()
    if hasattr(copy, "sum_duplicates"):
        copy.sum_duplicates()
    return copy


def _check_matrix_shape(shape: tuple[int, ...]) -> None:
    if len(shape) < 2:
        raise ValueError(f"matrix has shape {shape}, and must be (…, N, K); for one symbol pass matrix[:, None]")
    if shape[-2] == 0:
        raise ValueError(f"matrix has shape {shape}: it has no rows")
    if shape[-1] == 0:
        raise ValueError(f"matrix has shape {shape}: it has no columns")
    if 0 in shape:
        raise ValueError(f"matrix has shape {shape}: it has no frames")


def _in_row_blocks(array: AnyMatrix) -> AnyMatrix:
    """A Dask array computed once, and kept by its workers in about as many blocks of whole rows as it has chunks."""
    _check_numeric("matrix", array.dtype)
    if np.isnan(array.shape).any():
        raise ValueError(f"matrix has shape {array.shape}, which Dask does not know; pass matrix.compute_chunk_sizes()")
    if array.npartitions > array.numblocks[-2]:
        height = math.ceil(array.shape[-2] / array.npartitions)
        array = array.rechunk((*array.shape[:-2], height, array.shape[-1]))
    return array.persist()


def _checked_operator(operator: AnyMatrix) -> AnyMatrix:
    """A LinearOperator whose dtype is what it really returns, and whose adjoint passes ⟨A·x, z⟩ = ⟨x, Aᴴ·z⟩."""
    rng = np.random.default_rng(0)
    with warnings.catch_warnings(action="error", category=np.exceptions.ComplexWarning):
        try:
            x = _real_test_vector(operator, rng)
            image = operator.matvec(x)
            operator = _with_true_dtype(operator, image)
            _check_adjoint(operator, x, image, rng)
        except NotImplementedError as error:
            raise ValueError("matrix is a LinearOperator without an adjoint; give it rmatvec") from error
        except np.exceptions.ComplexWarning as error:
            raise ValueError(
                "matrix is a LinearOperator that drops imaginary parts; give it a complex dtype"
            ) from error
    return operator


def _real_test_vector(operator: AnyMatrix, rng: np.random.Generator) -> Array:
    """A random x with no imaginary part, in the operator's declared precision."""
    declared = np.dtype(float if operator.dtype is None else operator.dtype)
    columns: int = operator.shape[1]
    return rng.standard_normal(columns).astype(np.result_type(declared, np.float32))


def _with_true_dtype(operator: AnyMatrix, image: Array) -> AnyMatrix:
    """The operator with the dtype of its `image`, if it declares none, or declares a real one and is complex."""
    is_misdeclared = operator.dtype is None or (np.iscomplexobj(image) and np.dtype(operator.dtype).kind != "c")
    if not is_misdeclared:
        return operator
    products = {name: getattr(operator, name) for name in PRODUCTS}
    return LinearOperator(operator.shape, dtype=image.dtype, **products)


def _check_adjoint(operator: AnyMatrix, x: Array, image: Array, rng: np.random.Generator) -> None:
    """The dot-product test, from a real `x` and its `image` A·x."""
    rows, columns = operator.shape
    if np.iscomplexobj(image):
        x = (x + 1j * rng.standard_normal(columns)).astype(image.dtype)
        image = operator.matvec(x)
    # z is correlated with A·x, so that the scalar products are large and a wrong adjoint shows.
    noise = np.abs(image).mean() * rng.standard_normal(rows)
    z = (image + noise).astype(image.dtype)
    forward = np.vdot(image.astype(complex), z)
    backward = np.vdot(x.astype(complex), operator.rmatvec(z))
    tolerance = ADJOINT_TOLERANCE * np.linalg.norm(image.astype(complex)) * np.linalg.norm(z.astype(complex))
    if abs(forward - backward) > tolerance:
        raise ValueError(
            "matrix is a LinearOperator whose rmatvec is not its adjoint; it must apply the conjugate transpose"
        )


def fit_observations(matrix_shape: tuple[int, ...], observations: Array) -> tuple[Array, tuple[int, ...]]:
    """The observations as (…, N), and the shape of the frames."""
    rows = matrix_shape[-2]
    shape = observations.shape
    both = f"matrix has shape {matrix_shape} and observations {shape}"
    are_column_vectors = shape[-2:] == (rows, 1)
    if are_column_vectors:
        if rows > 1:
            observations = observations[..., 0]
        elif len(shape) > 2:
            raise ValueError(f"{both}: with one row, these could be columns or frames; pass observations as (…, 1)")
    elif shape[-1:] != (rows,):
        hint = _transposition_hint(matrix_shape, shape)
        raise ValueError(f"{both}: observations must be (…, {rows}), one for each row of the matrix{hint}")
    if not observations.size:
        raise ValueError(f"{both}: there are no frames")
    if len(matrix_shape) == 2:
        return observations, observations.shape[:-1]
    try:
        return observations, np.broadcast_shapes(matrix_shape[:-2], observations.shape[:-1])
    except ValueError:
        raise ValueError(f"{both}: their leading axes are frames, and must broadcast") from None


def _transposition_hint(matrix_shape: tuple[int, ...], observations_shape: tuple[int, ...]) -> str:
    """The end of the error message, if transposing the observations or the matrix would make them fit."""
    rows, columns = matrix_shape[-2:]
    if observations_shape[:1] == (rows,):
        return "; frames go on the first axis, so pass observations.T"
    may_be_column_vectors = observations_shape[-1:] == (1,)
    lengths = observations_shape[-2:] if may_be_column_vectors else observations_shape[-1:]
    if columns in lengths:
        transpose = "T" if len(matrix_shape) == 2 else "mT"
        return f"; if the matrix is transposed, pass matrix.{transpose}"
    return ""


def check_finite(name: str, values: Array, remedy: str = NOT_FINITE_REMEDY, within: tuple[Any, ...] = ()) -> None:
    """`within` is the place of `values` in a larger array."""
    finite = np.isfinite(values)
    if finite.all():
        return
    place = tuple(np.argwhere(~finite)[0])
    full_place = [int(index) for index in (*within, *place)]
    raise ValueError(f"{name}{full_place} is {values[place]}; {remedy}")


def working_precision(matrix: AnyMatrix, observations: Array) -> Precision:
    """Single precision if every floating-point input has it, else double. The beliefs are returned in it."""
    dtypes = [np.dtype(item.dtype) for item in (matrix, observations) if getattr(item, "dtype", None) is not None]
    float_bits = [np.finfo(dtype).bits for dtype in dtypes if dtype.kind in "fc"]
    if float_bits and max(float_bits) <= SINGLE_PRECISION_BITS:
        return np.dtype(np.float32)
    return np.dtype(np.float64)


def flatten_frames(values: Array, frame_shape: tuple[int, ...], own_axes: int) -> Array:
    """(…, *own) as (B, *own), or as (1, *own) if all frames share it."""
    own = values.shape[values.ndim - own_axes :]
    if values.size == np.prod(own, dtype=int):
        return values.reshape(1, *own)
    return np.broadcast_to(values, (*frame_shape, *own)).reshape(-1, *own)
