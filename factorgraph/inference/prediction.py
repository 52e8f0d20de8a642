"""`Result.predict`: from the user's new rows to real ones, and back."""

import numpy as np
import numpy.typing as npt
from scipy import sparse

from ..backends.batch import BatchState
from ..backends.prediction import predicted_variance
from ..graph.alignment import SYMBOLS, Argument, check_aligned
from ..matrices import inputs
from ..numerics.arrays import Array, Moments, as_pairs, take_frames
from ..scheduler.blocks import Block
from .solution import Solution


def predict(solution: Solution, mean: Array, new_rows: npt.ArrayLike) -> Moments:
    """`mean` is that of the symbols, (…, K)."""
    given = _checked(new_rows, mean.shape)
    matrix = solution.backend.graph.matrix
    check_aligned([Argument("matrix", matrix, (SYMBOLS,)), Argument("new_rows", given, (SYMBOLS,))])
    rows = np.atleast_2d(given)
    prediction = np.matvec(rows, mean)
    by_frame = inputs.flatten_frames(rows, mean.shape[:-1], own_axes=2)
    parts = _real_rows(by_frame, np.iscomplexobj(mean))
    real_rows = np.concatenate(parts, axis=1)

    def of_batch(block: Block, state: BatchState) -> Array:
        return predicted_variance(
            block.backend.take(state.numbers), state.messages, take_frames(real_rows, state.numbers)
        )

    by_part = solution.standing().gather(of_batch).reshape(*mean.shape[:-1], len(parts), rows.shape[-2])
    variance = by_part.sum(axis=-2).astype(prediction.real.dtype)
    return Moments(prediction, variance) if given.ndim > 1 else Moments(prediction[..., 0], variance[..., 0])


def _checked(new_rows: npt.ArrayLike, shape: tuple[int, ...]) -> Array:
    rows: Array = new_rows.toarray() if sparse.issparse(new_rows) else inputs.as_numbers("new_rows", new_rows)
    frames = rows.shape[:-2]
    fit = all(own in (1, whole) for own, whole in zip(frames[::-1], shape[-2::-1], strict=False))
    if rows.shape[-1:] != shape[-1:] or len(frames) >= len(shape) or not fit:
        raise ValueError(f"new_rows has shape {rows.shape}, but the symbols have {shape}; give (…, rows, {shape[-1]})")
    inputs.check_finite("new_rows", rows)
    return rows


def _real_rows(rows: Array, complex_symbols: bool) -> list[Array]:
    """Those that give the real part of x·b from b's real coordinates, and the imaginary part if there is one."""
    if complex_symbols:
        conjugate = np.conjugate(rows, dtype=complex)
        return [as_pairs(conjugate), as_pairs(1j * conjugate)]
    return [rows.real, rows.imag] if np.iscomplexobj(rows) else [rows]
