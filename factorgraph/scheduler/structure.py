"""Signs that a matrix does not suit the dense iteration: in its columns, and in how a run on it went."""

import numpy as np
from scipy.sparse.linalg import eigsh

from ..backends import Backend
from ..graph.operator import Operator
from ..numerics.arrays import Array, take_frames
from .diagnostics import too_noisy
from .solution import Block

#: The glance takes the overlaps among this many columns.
COLUMNS_LOOKED_AT = 12
#: Independent entries give overlaps of mean square 1/N. The dense iteration loses little up to this multiple.
LARGEST_OVERLAP = 1.6
#: A run this long has stalled if its D is above `STALLED_CHANGE` and has not halved over its second half.
LEAST_STALLED_ITERATIONS, STALLED_CHANGE = 8, 1e-4
CHEAP_RETRY_COLUMNS = 200


def looks_structured(operator: Operator) -> Array:
    """Whether a few columns overlap too much, as they do under correlation, an offset or poor conditioning."""
    overlaps = _overlaps(operator, slice(COLUMNS_LOOKED_AT))
    size, rows = overlaps.shape[-1], operator.matrix.shape[1]
    pairs = max(size * (size - 1), 1)
    scatter = ((2 if overlaps.dtype.kind == "c" else 4) / pairs) ** 0.5
    flat = overlaps.reshape(len(overlaps), -1)
    return np.asarray(np.vecdot(flat, flat).real > max(LARGEST_OVERLAP, 1 + 5 * scatter) * pairs / rows)


def is_structured(operator: Operator) -> bool:
    """The costly look at one matrix: an overlap or an eigenvalue that independent entries would not give."""
    overlaps = _overlaps(operator, slice(None))[0]
    _, rows, columns = operator.matrix.shape
    edge = (1 + np.sqrt(columns / rows)) ** 2
    if np.abs(overlaps).max() > 7 / np.sqrt(rows):
        return True
    start = np.random.default_rng(0).standard_normal(columns).astype(overlaps.dtype)
    return bool(overlaps.any() and 1 + eigsh(overlaps, 1, which="LA", v0=start, tol=1e-2)[0][0] > 1.15 * edge)


def _overlaps(operator: Operator, columns: slice) -> Array:
    """The cosines between different columns, (B, ·, ·), with zeros on the diagonal."""
    block = operator.matrix.columns(columns)
    products = np.ascontiguousarray(block.conj().mT @ block)
    diagonal = products.reshape(len(products), -1)[:, :: products.shape[-1] + 1]
    inverse = (diagonal.real + (diagonal == 0)) ** -0.5
    diagonal[...] = 0
    return np.asarray(products * inverse[:, :, None] * inverse[:, None, :])


def gone_wrong(backend: Backend, block: Block, tolerance: float) -> Array:
    """The numbers of the frames on which a finished dense run diverged, or stalled through the matrix's fault."""
    last, first, operator = block.parts[-1], block.history[0], backend.operator
    assert last.messages.tuning is not None
    assert first.messages.tuning is not None
    unsettled = ~block.settled | ~np.isfinite(last.change)
    if not unsettled.any():
        return last.numbers[:0]
    began = take_frames(first.messages.tuning.residual_power, np.searchsorted(first.numbers, last.numbers))
    wrong = unsettled & ~(last.messages.tuning.residual_power <= 2 * began)[:, 0]
    if tolerance > 0 and last.iteration >= LEAST_STALLED_ITERATIONS:
        halfway = block.history[last.iteration // 2]
        earlier = halfway.change[np.searchsorted(halfway.numbers, last.numbers)]
        stalled = unsettled & (last.change > np.maximum(earlier / 2, STALLED_CHANGE * backend.input.prior.power))
        # Too low a trusted noise level stalls a run too, as does a load past the threshold, and no backend mends
        # those. Unless a second try is cheap, the matrix must be shown to be at fault.
        needs_proof = too_noisy(backend, last) | (operator.shape[1] > CHEAP_RETRY_COLUMNS)
        suspects = np.flatnonzero(stalled & needs_proof & ~wrong)
        # Frames that share a matrix share the costly look at it.
        numbers = last.numbers[suspects[:1] if operator.is_shared else suspects]
        stalled[suspects] = [is_structured(operator.take(number)) for number in numbers[:, None]]
        wrong |= stalled
    return np.asarray(last.numbers[wrong])
