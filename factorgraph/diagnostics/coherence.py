"""Coherence tests: whether a matrix's columns overlap more than those of independent entries would."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special
from scipy.sparse.linalg import LinearOperator, eigsh

from ..matrices.inputs import AnyMatrix
from ..matrices.operator import Operator
from ..matrices.packed import largest_overlaps
from ..matrices.signs import SignMatrix
from ..numerics.arrays import Array, in_precision, probe_generator
from ..numerics.threads import ONE_BLAS_THREAD, in_threads, ranges
from .false_alarms import WARNING_OF_A_BATCH

#: The quick test takes the overlaps among this many columns.
QUICK_TEST_COLUMNS = 12
#: Independent entries give overlaps of mean square 1/N. The dense iteration loses little up to this multiple.
LARGEST_OVERLAP = 1.6
#: Among few columns that mean varies by chance, so it must also be this many standard errors too high.
OVERLAP_DEVIATIONS = 5

#: Two columns are close if their cosine is above this,
CLOSE = 0.35
#: and independent ones would reach it in only one matrix of e to this power.
LOG_RARITY = 12
#: Up to this many columns every overlap is computed.
MOST_IN_FULL = 128
#: Up to this many, a sample of the rows picks the pairs to compute. Beyond, only the quick test is affordable.
MOST_SAMPLED = 4096
#: That sample has this many real rows.
SAMPLED_ROWS = 64
#: A pair is a suspect if its cosine in the sample is above this, which few reach by chance.
SUSPECT = 0.55
#: Only this many of the closest suspects are computed in full.
MOST_SUSPECTS = 64
#: Matrices are tested in pieces of this many entries, which stay in the cache,
PIECE = 2**18
#: and a sample in strips of this many columns, likewise.
STRIP = 64

#: The eigenvalue test forms every overlap of a matrix with up to this many entries. Beyond, it only takes products.
MOST_FORMED = 2**27
#: An eigenvalue is an outlier beyond this multiple of the Marchenko-Pastur edge, which allows for a finite size.
EDGE_MARGIN = 1.15
#: The eigenvalue is found to this relative accuracy, well within that margin.
EIGENVALUE_TOLERANCE = 1e-2
#: A single cosine is an outlier beyond this many standard deviations, which chance does not reach in any such matrix.
COSINE_DEVIATIONS = 7
#: Among orthogonal columns, one's overlaps with all the others add up to at most this share of its own.
ORTHOGONAL = 1e-5


class Cosines(NamedTuple):
    #: (B, ·, ·): |cos|² among some columns, with zeros on the diagonal.
    squares: Array
    #: 2 if the columns are complex, and else 1.
    parts: int


def sampled_coherence(operator: Operator) -> Array:
    """Whether the first few columns overlap too much, as they do under correlation, an offset or poor conditioning."""
    return _overlap_too_much(_cosines(operator, slice(QUICK_TEST_COLUMNS)), operator)


def coherence(operator: Operator) -> Array:
    """Whether the columns overlap too much, all together or in some pair, wherever it stands: (B,) or (1,)."""
    frames, rows, columns = operator.matrix.shape
    if columns > MOST_SAMPLED:
        return sampled_coherence(operator)
    if columns <= MOST_IN_FULL:
        test = _in_full
        entries_a_frame = columns * rows
    else:
        test = _by_sample
        entries_a_frame = columns * SAMPLED_ROWS
    pieces = [operator.take(piece) for piece in ranges(frames, max(PIECE // entries_a_frame, 1))]
    results = in_threads(test, pieces) if operator.is_array else [test(piece) for piece in pieces]
    return np.concatenate(results)


def is_beyond_chance(operator: Operator) -> Array:
    """Whether a few columns overlap as independent ones hardly ever do, in a frame or in all frames together.

    Among few pairs the mean overlap has a long tail, so `coherence` flags one such matrix in a thousand.
    """
    cosines = _cosines(operator, slice(None))
    frames, columns, _ = cosines.squares.shape
    freedom = cosines.parts * columns * (columns - 1) / 2
    spare_rows = np.maximum(operator.rows_present - (1.5 if cosines.parts == 1 else 1), 0)
    # Bartlett's statistic, which for independent entries is χ². Each pair stands twice among the squares.
    logs = np.log1p(-np.minimum(cosines.squares.astype(float), 1 - ORTHOGONAL))
    statistic = -logs.sum(axis=(1, 2)) / 2 * cosines.parts * spare_rows
    alone = special.chdtrc(freedom, statistic) < WARNING_OF_A_BATCH / frames
    together = special.chdtrc(frames * freedom, statistic.sum()) < WARNING_OF_A_BATCH
    return np.asarray(alone | together | _have_close_pair(cosines, operator))


def has_orthogonal_columns(operator: Operator) -> bool:
    """In every frame. It is for small matrices."""
    rows, columns = operator.shape
    if columns > rows or not operator.may_be_gathered:
        return False
    array = operator.toarray().astype(float, copy=False)
    products = np.abs(array.mT @ array)
    squared_lengths = np.einsum("bkk->bk", products)
    return bool(np.all(products.sum(axis=2) <= (1 + ORTHOGONAL) * squared_lengths))


def has_outlying_eigenvalue(operator: Operator) -> bool:
    """The costly test of one matrix: an eigenvalue, or a single overlap, beyond those of independent entries."""
    _, stored_rows, columns = operator.matrix.shape
    rows = int(operator.rows_present[0])
    limit = EDGE_MARGIN * (1 + np.sqrt(columns / rows)) ** 2
    if not operator.may_be_gathered or stored_rows * columns > MOST_FORMED or columns > MOST_SAMPLED:
        return bool(_largest_eigenvalue(_cosines_by_products(operator)) > limit)
    products = np.array(operator.matrix.column_products(slice(None)))
    inverse_lengths = _remove_diagonal(products)[0] ** 0.5
    cosines = products[0] * np.outer(inverse_lengths, inverse_lengths)
    if np.abs(cosines).max() > COSINE_DEVIATIONS / np.sqrt(rows):
        return True
    # The diagonal of ones, which was removed, adds 1 to each eigenvalue.
    return bool(cosines.any() and 1 + _largest_eigenvalue(cosines) > limit)


def _largest_eigenvalue(hermitian: AnyMatrix) -> float:
    start = probe_generator().standard_normal(hermitian.shape[0]).astype(hermitian.dtype)
    values, _ = eigsh(hermitian, 1, which="LA", v0=start, tol=EIGENVALUE_TOLERANCE)
    return float(values[0])


def _cosines_by_products(operator: Operator) -> AnyMatrix:
    """AᵀA for columns of unit length, which is never formed."""
    rows, columns = operator.shape
    energy = operator.column_energy
    inverse_lengths = np.where(energy == 0, 1, energy) ** -0.5
    zeros = np.zeros((1, rows), energy.dtype)

    def product(vector: Array) -> Array:
        # Aᵀ(0 − A·x) takes one visit to the matrix, where two products would take two.
        _, negated = operator.forward_and_residual(inverse_lengths * vector.ravel(), zeros)
        return np.ravel(-inverse_lengths * negated)

    products: dict[str, Any] = {"matvec": product}
    return LinearOperator((columns, columns), dtype=energy.dtype, **products)


def _in_full(operator: Operator) -> Array:
    cosines = _cosines(operator, slice(None))
    return np.asarray(_overlap_too_much(cosines, operator) | _have_close_pair(cosines, operator))


def _by_sample(operator: Operator) -> Array:
    is_coherent = sampled_coherence(operator)
    if is_coherent.all():
        return is_coherent
    if isinstance(operator.matrix, SignMatrix) and largest_overlaps(operator.matrix.packed).max() < SUSPECT:
        return is_coherent  # Signs can be compared in bulk, and on twice the rows, where chance gives no suspects.
    rows = operator.matrix.shape[1]
    count = min(SAMPLED_ROWS // 2 if operator.complex_rows else SAMPLED_ROWS, rows)
    samples = operator.matrix.rows(np.linspace(0, rows - 1, count).astype(int))
    for frame, sample in enumerate(samples):
        with ONE_BLAS_THREAD:  # Its products are too small to share.
            suspects = _suspects(sample)
        if suspects.size:
            own = operator.take(slice(frame, frame + 1))
            is_coherent[frame] |= _have_close_pair(_cosines(own, suspects), own)[0]
    return is_coherent


def _suspects(sample: Array) -> Array:
    """The columns of the closest pairs in a sample of the rows, sought in one strip of the triangle at a time."""
    lengths = np.sqrt(np.vecdot(sample.T, sample.T).real)
    units = np.empty(sample.shape, in_precision(np.float32, np.iscomplexobj(sample)))
    np.divide(sample, np.where(lengths > 0, lengths, 1), out=units)
    pairs: list[tuple[float, int, int]] = []
    for first in range(0, lengths.size, STRIP):
        cosines = np.abs(np.conjugate(units[:, first : first + STRIP].T) @ units[:, first:])
        cosines.reshape(-1)[:: cosines.shape[1] + 1] = 0
        for row in np.flatnonzero(cosines.max(axis=1) > SUSPECT).tolist():
            closest = int(cosines[row].argmax())
            pairs.append((cosines[row, closest], first + row, first + closest))
    closest_pairs = sorted(pairs)[-MOST_SUSPECTS:]
    return np.unique(np.array([(left, right) for _, left, right in closest_pairs], int))


def _overlap_too_much(cosines: Cosines, operator: Operator) -> Array:
    """Whether the mean squared cosine is too far above 1/N."""
    squares, parts = cosines
    columns = squares.shape[-1]
    ordered_pairs = max(columns * (columns - 1), 1)
    relative_error = (4 / parts / ordered_pairs) ** 0.5
    largest_multiple = max(LARGEST_OVERLAP, 1 + OVERLAP_DEVIATIONS * relative_error)
    total = squares.reshape(len(squares), -1).sum(axis=1)
    return np.asarray(total > largest_multiple * ordered_pairs / operator.rows_present)


def _have_close_pair(cosines: Cosines, operator: Operator) -> Array:
    squares, parts = cosines
    columns = operator.matrix.shape[2]
    # An independent pair's squared cosine passes c with a probability of about (1 − c)^(N·parts/2), among K² pairs.
    exponent = (2 * np.log(columns) + LOG_RARITY) / operator.rows_present * (2 / parts)
    by_chance = -np.expm1(-exponent)
    largest = squares.reshape(len(squares), -1).max(axis=1)
    return np.asarray(largest > np.maximum(CLOSE**2, by_chance))


def _cosines(operator: Operator, index: Array | slice) -> Cosines:
    products = np.ascontiguousarray(operator.matrix.column_products(index))
    inverse_energy = _remove_diagonal(products)
    sizes = np.abs(products)
    # Each factor is scaled first, since a squared product could overflow.
    squares = sizes * inverse_energy[:, None] * (sizes * inverse_energy[:, :, None])
    return Cosines(squares, parts=2 if np.iscomplexobj(products) else 1)


def _remove_diagonal(products: Array) -> Array:
    """Sets the diagonal to zero, and returns one over what it held: each column's energy, (B, ·)."""
    diagonal = products.reshape(len(products), -1)[:, :: products.shape[-1] + 1]
    inverse_energy = 1 / np.where(diagonal == 0, 1, diagonal.real)
    diagonal[...] = 0
    return np.asarray(inverse_energy)
