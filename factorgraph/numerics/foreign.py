"""Arrays and numbers of other libraries as NumPy's. None of those libraries is imported for this."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import numpy.typing as npt

from .labels import Labels, check_same_order, labels_of, with_labels

#: Python's and NumPy's own numbers, which need no conversion.
PLAIN_NUMBERS = (float, int, complex, np.generic)


def as_array(values: Any) -> npt.NDArray[Any]:
    """As `np.asarray`, but for any tensor, table or iterator. pandas' labels stay with the array, for `labels_of`."""
    if type(values) is np.ndarray:
        return values
    if _is_tensor(values):
        return _of_tensor(values)
    if _is_pandas(values):
        return with_labels(_of_pandas(values), tuple(values.axes))
    if isinstance(values, Iterator):
        values = list(values)
    if isinstance(values, list | tuple) and values and _is_foreign(values[0]):
        return _stacked([as_array(item) for item in values])
    return np.asarray(values)


def as_number(value: Any) -> Any:
    """Python's number for an array or a tensor with no axes. Anything else is returned as it is."""
    if isinstance(value, PLAIN_NUMBERS) or getattr(value, "ndim", None) != 0:
        return value
    return as_array(value).item()


def is_number(value: Any) -> bool:
    """Whether it has no axes. `np.ndim` would use up an iterator, and fails on a list of some tensors."""
    return isinstance(value, (*PLAIN_NUMBERS, str)) or not np.iterable(value)


def _is_foreign(values: Any) -> bool:
    return _is_tensor(values) or _is_pandas(values) or isinstance(values, Iterator)


def _is_tensor(values: Any) -> bool:
    return hasattr(values, "resolve_conj")


def _is_pandas(values: Any) -> bool:
    return hasattr(values, "iloc") and hasattr(values, "to_numpy")


def _of_tensor(tensor: Any) -> npt.NDArray[Any]:
    """Of PyTorch's, which may need a gradient, be sparse, lie on another device, or be conjugated only lazily."""
    tensor = tensor.detach().to_dense().cpu().resolve_conj().resolve_neg()
    if tensor.is_floating_point() and tensor.element_size() < np.dtype(np.float32).itemsize:
        tensor = tensor.float()  # NumPy has no bfloat16.
    return np.asarray(tensor.numpy())


def _of_pandas(table: Any) -> npt.NDArray[Any]:
    """Nullable or mixed columns would give objects, so they get the type that they share. A missing value is NaN."""
    array = np.asarray(table)
    kinds = {dtype.kind for dtype in (table.dtypes if table.ndim > 1 else [table.dtype])}
    if array.dtype != object or not kinds <= set("biufc"):
        return array
    return np.asarray(table.to_numpy(complex if "c" in kinds else float, na_value=np.nan))


def _stacked(arrays: list[npt.NDArray[Any]]) -> npt.NDArray[Any]:
    stack = np.asarray(arrays)
    first: Labels = labels_of(arrays[0])
    for number, array in enumerate(arrays):
        for ours, theirs in zip(first, labels_of(array), strict=False):
            check_same_order({"the list's item 0": ours, f"its item {number}": theirs}, "entries")
    return with_labels(stack, first)
