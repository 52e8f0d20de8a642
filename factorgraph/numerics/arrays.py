"""Array types and small helpers that every layer shares."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias, TypeVar, cast

import attrs
import numpy as np
import numpy.typing as npt

from .foreign import as_array
from .labels import labels_of, with_labels

Array: TypeAlias = npt.NDArray[Any]
Precision: TypeAlias = np.dtype[Any]
T = TypeVar("T")
Seed: TypeAlias = int | np.random.SeedSequence | np.random.Generator

#: Lets an attrs class with array fields be compared with ``==``.
SAME_ARRAY: Any = attrs.cmp_using(eq=np.array_equal)


class Moments(NamedTuple):
    """A mean and a variance: what a variable tells a factor.

    Attributes
    ----------
    mean, variance : float or array
        Numbers, or arrays that broadcast.

    Examples
    --------
    >>> Moments(mean=0.6, variance=0.64).mean
    0.6
    """

    mean: Array
    variance: Array


class Field(NamedTuple):
    """The factor exp(field·b − precision·b²/2): what a factor tells a variable.

    The product of these over a variable's factors is its cavity field.

    Attributes
    ----------
    field : float or array
        h. For ±1 symbols the LLR is 2·field.
    precision : float or array
        Γ, which broadcasts against `field`.

    Examples
    --------
    >>> Field(field=0.5, precision=1.0).field
    0.5
    """

    field: Array
    precision: Array


def read_only(values: npt.ArrayLike, dtype: npt.DTypeLike | None = float) -> Array:
    """A private copy that cannot change under a frozen object; the converter for an array field.

    Parameters
    ----------
    values : array_like
        Of any shape.
    dtype : data-type or None
        The copy's type; None keeps that of `values`.

    Returns
    -------
    array
        The copy, not writeable.

    Examples
    --------
    >>> read_only([1, 2]), read_only([1, 2]).flags.writeable
    (array([1., 2.]), False)
    """
    if np.ma.is_masked(values):
        raise ValueError("only observations may be masked; fill the masked entries of this array with .filled(value)")
    given = as_array(values)
    if given.dtype.kind == "c" and dtype is float and given.imag.any():
        raise ValueError(f"real numbers are due here, and these are {given.dtype}")
    array = np.array(given, dtype=dtype)
    array.flags.writeable = False
    return with_labels(array, labels_of(given))


def probe_generator() -> np.random.Generator:
    """For vectors that must be unrelated to a user's matrix, which may well have been drawn with a seed of 0."""
    return np.random.default_rng(0x5EED_FAC7_0261_2A94)


def as_pairs(values: Array) -> Array:
    """Complex (…, n) as real (…, 2n), each real part followed by its imaginary part."""
    return np.ascontiguousarray(values).view(values.real.dtype)


def as_complex(pairs: Array) -> Array:
    """The inverse of `as_pairs`."""
    return np.ascontiguousarray(pairs).view(in_precision(pairs.dtype, is_complex=True))


def in_precision(precision: npt.DTypeLike, is_complex: bool) -> Precision:
    """The real or the complex type that has a real type's precision."""
    return np.result_type(precision, 1j if is_complex else 1.0)


def take_frames(item: T, index: Array | slice) -> T:
    """Some frames of an array, or of named tuples and dictionaries of them. All share a leading axis of 1."""
    if isinstance(item, np.ndarray):
        return item if len(item) == 1 else cast("T", item[index])
    if isinstance(item, tuple) and hasattr(item, "_fields"):
        return type(item)(*(take_frames(part, index) for part in item))
    if isinstance(item, dict):
        return cast("T", {name: take_frames(part, index) for name, part in item.items()})
    return item


def put_frames(whole: T, index: Array, part: T) -> T:
    """A copy of an array, or of named tuples of them, in which some frames are those of `part`."""
    if isinstance(whole, np.ndarray):
        if index.size == len(whole):
            return part
        changed = whole.copy()
        changed[index] = part
        return cast("T", changed)
    if isinstance(whole, tuple) and hasattr(whole, "_fields"):
        pairs = zip(whole, cast("tuple[Any, ...]", part), strict=True)
        return type(whole)(*(put_frames(old, index, new) for old, new in pairs))
    return whole


def as_index(frames: Array) -> Array | slice:
    """Rising frame numbers as a slice where they have no gap, since that takes a view in place of a copy."""
    return slice(frames[0], frames[-1] + 1) if frames[-1] - frames[0] < frames.size else frames


def object_array(items: Sequence[object]) -> Array:
    """One Python object a frame, in a form that `take_frames` can index."""
    return np.fromiter(items, dtype=object, count=len(items))


def sum_of_others(terms: Array, axis: int) -> Array:
    """Σ_{j≠i} along an axis. Subtracting from the total would cancel when one term dominates, as at zero noise."""
    terms = np.moveaxis(terms, axis, 0)
    others = np.zeros_like(terms)
    others[1:] = np.cumsum(terms[:-1], axis=0)
    others[:-1] += np.cumsum(terms[:0:-1], axis=0)[::-1]
    return np.moveaxis(others, 0, axis)


def row_dot(left: Array, right: Array) -> Array:
    """The scalar product of each frame's vectors, as a column (B, 1)."""
    column: Array = np.vecdot(left, right)[:, None]
    return column


def damp(old: Sequence[Array], new: Sequence[Array], damping: float) -> Sequence[Array]:
    """A damped update of each array; `damping` is the weight of the old value."""
    return new if damping == 0 else [damping * was + (1 - damping) * now for was, now in zip(old, new, strict=True)]


def centre_and_spread(values: Array, weights: Array | None = None) -> tuple[float, float]:
    """The median, and the standard deviation of the Gaussian with the same central 90%. Outliers move neither."""
    if weights is None:
        ordered, cumulative = np.sort(values), (np.arange(values.size) + 0.5) / values.size
    else:
        order = np.argsort(values)
        ordered, cumulative = values[order], (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum()
    low, median, high = np.interp([0.05, 0.5, 0.95], cumulative, ordered)
    return float(median), float(high - low) / (2 * 1.6448536)


def log_sum(terms: Array, axis: int, least: float = -60) -> tuple[Array, Array]:
    """ln Σ exp along an axis, −inf where every term is. `terms` is consumed, and returned as exp over the largest.

    None is taken as below exp(`least`) of the largest, since exp is slow where it underflows.
    """
    top = terms.max(axis=axis, keepdims=True)
    terms -= np.where(np.isfinite(top), top, 0)
    terms.clip(least, 0, out=terms)  # NumPy clips faster than it takes a maximum with one number.
    np.exp(terms, out=terms)
    return top.squeeze(axis) + np.log(terms.sum(axis=axis)), terms
