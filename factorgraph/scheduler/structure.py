"""Looks at a matrix's columns, for what independent entries would not give."""

from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigsh

from ..graph.inputs import AnyMatrix
from ..graph.operator import Operator
from ..numerics.arrays import Array, in_precision, probe_generator

#: The glance takes the overlaps among this many columns.
GLANCE_COLUMNS = 12
#: Independent entries give overlaps of mean square 1/N. The dense iteration loses little up to this multiple.
LARGEST_OVERLAP = 1.6
#: Two columns are close if their cosine is above this, and independent ones would reach it only once in e¹² matrices.
CLOSE, LOG_RARITY = 0.35, 12
#: Up to this many columns every overlap is taken. Beyond, a sample of the rows names the suspects.
MOST_IN_FULL, MOST_SAMPLED = 128, 4096
SAMPLED_ROWS, SUSPECT, MOST_SUSPECTS = 64, 0.55, 64
#: Matrices are looked at in pieces of this many entries, or in strips of this many columns, which stay in the cache.
PIECE, STRIP = 2**17, 64
#: The costly look forms every overlap of a matrix with up to this many entries. Beyond, it only takes products.
MOST_FORMED = 2**27


def glance(operator: Operator) -> Array:
    """Whether the first few columns overlap too much, as they do under correlation, an offset or poor conditioning."""
    return _overlap_too_much(_overlaps(operator, slice(GLANCE_COLUMNS)), operator.rows_present)


def look(operator: Operator) -> Array:
    """Whether the columns overlap too much, all together or in some pair, wherever it stands: (B,) or (1,)."""
    frames, rows, columns = operator.matrix.shape
    if columns > MOST_SAMPLED:
        return glance(operator)
    size = max(PIECE // (columns * (rows if columns <= MOST_IN_FULL else SAMPLED_ROWS)), 1)
    pieces = (operator.take(slice(first, first + size)) for first in range(0, frames, size))
    return np.concatenate([(_in_full if columns <= MOST_IN_FULL else _by_sample)(piece) for piece in pieces])


def has_outlying_eigenvalue(operator: Operator) -> bool:
    """The costly look at one matrix: an eigenvalue, or a single overlap, beyond those of independent entries."""
    rows, columns = int(operator.rows_present[0]), operator.matrix.shape[2]
    limit = 1.15 * (1 + np.sqrt(columns / rows)) ** 2
    if not operator.may_be_gathered or operator.matrix.shape[1] * columns > MOST_FORMED or columns > MOST_SAMPLED:
        return bool(_largest_eigenvalue(_cosines_by_products(operator)) > limit)
    overlaps = _overlaps(operator, slice(None))[0]
    if np.abs(overlaps).max() > 7 / np.sqrt(rows):
        return True
    return bool(overlaps.any() and 1 + _largest_eigenvalue(overlaps) > limit)


def _largest_eigenvalue(hermitian: AnyMatrix) -> float:
    start = probe_generator().standard_normal(hermitian.shape[0]).astype(hermitian.dtype)
    return float(eigsh(hermitian, 1, which="LA", v0=start, tol=1e-2)[0][0])


def _cosines_by_products(operator: Operator) -> AnyMatrix:
    """AᵀA for columns of unit length, which is never formed."""
    (rows, columns), energy = operator.shape, operator.column_energy
    inverse, zeros = (energy + (energy == 0)) ** -0.5, np.zeros((1, rows), energy.dtype)

    def product(vector: Array) -> Array:
        return np.ravel(-inverse * operator.forward_and_residual(inverse * vector.ravel(), zeros)[1])

    products: dict[str, Any] = {"matvec": product}
    return LinearOperator((columns, columns), dtype=energy.dtype, **products)


def _in_full(operator: Operator) -> Array:
    overlaps = _overlaps(operator, slice(None))
    return np.asarray(_overlap_too_much(overlaps, operator.rows_present) | _have_close_pair(overlaps, operator))


def _by_sample(operator: Operator) -> Array:
    rows, found = operator.matrix.shape[1], glance(operator)
    samples = operator.matrix.rows(np.linspace(0, rows - 1, min(SAMPLED_ROWS, rows)).astype(int))
    for frame, sample in enumerate(samples):
        suspects = _suspects(sample)
        if suspects.size:
            own = operator.take(slice(frame, frame + 1))
            found[frame] |= _have_close_pair(_overlaps(own, suspects), own)[0]
    return found


def _suspects(sample: Array) -> Array:
    """The columns of the closest pairs in a sample of the rows, sought in one strip of the triangle at a time."""
    lengths = np.sqrt(np.vecdot(sample.T, sample.T).real)
    units = np.empty(sample.shape, in_precision(np.float32, np.iscomplexobj(sample)))
    np.divide(sample, np.where(lengths > 0, lengths, 1), out=units)
    pairs: list[tuple[float, int, int]] = []
    for first in range(0, lengths.size, STRIP):
        cosines = np.abs(units[:, first : first + STRIP].conj().T @ units[:, first:])
        np.fill_diagonal(cosines, 0)
        for row in np.flatnonzero(cosines.max(axis=1) > SUSPECT).tolist():
            pairs.append((cosines[row].max(), first + row, first + int(cosines[row].argmax())))
    return np.unique(np.array([columns for _, *columns in sorted(pairs)[-MOST_SUSPECTS:]], int))


def _overlap_too_much(overlaps: Array, rows: Array) -> Array:
    pairs = max(overlaps.shape[-1] * (overlaps.shape[-1] - 1), 1)
    scatter = ((2 if overlaps.dtype.kind == "c" else 4) / pairs) ** 0.5
    flat = overlaps.reshape(len(overlaps), -1)
    return np.asarray(np.vecdot(flat, flat).real > max(LARGEST_OVERLAP, 1 + 5 * scatter) * pairs / rows)


def _have_close_pair(overlaps: Array, operator: Operator) -> Array:
    rows, columns = operator.rows_present, operator.matrix.shape[2]
    by_chance = (2 * np.log(columns) + LOG_RARITY) / rows * (1 if overlaps.dtype.kind == "c" else 2)
    return np.asarray(np.abs(overlaps).max(axis=(1, 2)) > np.maximum(CLOSE, np.sqrt(-np.expm1(-by_chance))))


def _overlaps(operator: Operator, index: Array | slice) -> Array:
    """The cosines among some columns, (B, ·, ·), with zeros on the diagonal."""
    products = np.ascontiguousarray(operator.matrix.column_products(index))
    diagonal = products.reshape(len(products), -1)[:, :: products.shape[-1] + 1]
    inverse = (diagonal.real + (diagonal == 0)) ** -0.5
    diagonal[...] = 0
    return np.asarray(products * inverse[:, :, None] * inverse[:, None, :])
