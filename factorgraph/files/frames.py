"""Finding the axis on which a matrix and its observations keep their frames."""

import numpy as np

from .errors import FileError
from .variables import Array, ArrayOrSparse

Problem = tuple[ArrayOrSparse, Array]


def arrange_frames(matrix: ArrayOrSparse, observations: Array, frame_axis: str | None, files: str) -> Problem:
    """The pair as (…, N, K) and (…, N). `files` names their source in messages."""
    shapes = f"{files}: the matrix has shape {matrix.shape} and the observations {observations.shape}"
    if matrix.ndim < 2:
        raise FileError(f"{shapes}, but a matrix needs two axes; save it as N×K")
    readings = {"first": _frames_first(matrix, observations), "last": _frames_last(matrix, observations)}
    fitting = {axis: reading for axis, reading in readings.items() if _fits(*reading)}
    if not fitting:
        is_short_column = observations.shape[1:] == (1,) and len(observations) < matrix.shape[-2]
        raise FileError(
            f"{shapes}, which do not fit; save N×K with N values, B×N×K with B×N, or N×K×B with N×B (B frames)"
            + ", or if empty lines stand for missing values pass --mask nan" * is_short_column
        )
    if frame_axis is None:
        if len(fitting) == 2 and not all(map(_are_the_same, *fitting.values())):
            raise FileError(f"{shapes}, which fit in two ways; pass --frame-axis first or --frame-axis last")
        frame_axis = next(iter(fitting))
    if frame_axis not in fitting:
        raise FileError(f"{shapes}, which do not fit with frames {frame_axis}; pass --frame-axis {next(iter(fitting))}")
    matrix, observations = fitting[frame_axis]
    return np.ascontiguousarray(matrix) if is_loaded(matrix) else matrix, np.ascontiguousarray(observations)


def is_loaded(values: ArrayOrSparse) -> bool:
    """Whether it is dense and in memory, so that a copy or a temporary of its size is affordable."""
    return isinstance(values, np.ndarray) and not isinstance(values, np.memmap)


def _are_the_same(first: ArrayOrSparse, last: ArrayOrSparse) -> bool:
    return first is last or (is_loaded(first) and np.array_equal(first, last, equal_nan=True))


def _with_frames_first(matrix: ArrayOrSparse) -> ArrayOrSparse:
    return matrix if matrix.ndim == 2 else np.moveaxis(matrix, (0, 1), (-2, -1))


def _frames_first(matrix: ArrayOrSparse, observations: Array) -> Problem:
    rows = matrix.shape[-2]
    if _is_one_frame(observations, rows):
        return matrix, observations.reshape(rows)
    if observations.shape[-2:] == (rows, 1) and (rows > 1 or observations.ndim == matrix.ndim):
        return matrix, observations[..., 0]
    return matrix, np.atleast_1d(observations)


def _frames_last(matrix: ArrayOrSparse, observations: Array) -> Problem:
    rows = matrix.shape[0]
    if _is_one_frame(observations, rows):
        return _with_frames_first(matrix), observations.reshape(rows)
    if observations.ndim >= max(3, matrix.ndim) and observations.shape[1] == 1:
        observations = observations[:, 0]
    # MATLAB drops trailing axes of length one, so its frames line up from the left.
    extra_axes = (observations.ndim - 1) - (matrix.ndim - 2)
    if matrix.ndim > 2:
        matrix = matrix.reshape(matrix.shape + (1,) * extra_axes)
    observations = observations.reshape(observations.shape + (1,) * -extra_axes)
    return _with_frames_first(matrix), np.moveaxis(observations, 0, -1)


def _is_one_frame(observations: Array, rows: int) -> bool:
    return observations.shape in ((rows,), (rows, 1), (1, rows)) or (rows == 1 and observations.ndim == 0)


def _fits(matrix: ArrayOrSparse, observations: Array) -> bool:
    frame_axes = zip(reversed(matrix.shape[:-2]), reversed(observations.shape[:-1]), strict=False)
    return matrix.shape[-2] == observations.shape[-1] and all(a == b or 1 in (a, b) for a, b in frame_axes)
