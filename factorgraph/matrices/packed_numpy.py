"""Products with a packed matrix, by byte look-up tables.

A *group* is eight columns, whose signs take one byte in each row. The compiled kernels add the same numbers in the same
order, so both give the same bits.
"""

import numpy as np

from ..numerics.arrays import Array

#: The signs in a byte, and so the columns in a group.
BYTE_BITS = 8
#: The patterns of those signs, and so the entries of a look-up table.
BYTE_VALUES = 256
#: Vector instructions take a square *tile* of the matrix at a time.
TILE_GROUPS = 8
TILE_ROWS = TILE_GROUPS * BYTE_BITS
#: Columns are compared in this many rows, so that each column's signs fill two 64-bit words.
COMPARED_ROWS = 128
#: Two orthogonal columns differ in this many of those rows.
ORTHOGONAL_DISTANCE = COMPARED_ROWS // 2


def forward(bits: Array, vectors: Array, result: Array, start: int, stop: int) -> None:
    """Add A·x to rows `start` to `stop`: each byte picks one of the 256 signed sums of its eight entries of x."""
    for frame, vector in enumerate(vectors):
        groups = bits[frame % len(bits)]  # A single matrix serves every frame.
        for table, group in zip(_signed_sums(vector), groups, strict=True):
            result[frame, start:stop] += table.take(group[start:stop])


def _signed_sums(vector: Array) -> Array:
    """Each group's look-up table, (groups, 256). Each bit doubles the table: first with plus, then with minus."""
    by_group = vector.reshape(-1, BYTE_BITS)
    tables = np.zeros((len(by_group), 1))
    for entries in by_group.T:
        tables = np.hstack([tables + entries[:, None], tables - entries[:, None]])
    return tables


def adjoint(bits: Array, vectors: Array, result: Array, start: int, stop: int) -> None:
    """Write Aᵀ·g for groups `start` to `stop`: g is summed by byte value, then the 256 sums fold bit by bit."""
    for frame, vector in enumerate(vectors):
        groups = bits[frame % len(bits), start:stop]
        histograms = [np.bincount(group, weights=vector, minlength=BYTE_VALUES) for group in groups]
        sums = np.array(histograms).reshape(-1, BYTE_VALUES)
        for bit in reversed(range(BYTE_BITS)):
            # The highest bit that is left is 0, for plus, in the first half of the sums.
            plus, minus = np.hsplit(sums, 2)
            columns = slice(BYTE_BITS * start + bit, BYTE_BITS * stop, BYTE_BITS)
            result[frame, columns] = _sum_by_halves(plus - minus)
            sums = plus + minus


def _sum_by_halves(terms: Array) -> Array:
    """Each row's sum, added in the order that the compiled kernel uses."""
    while terms.shape[1] > 1:
        lower, upper = np.hsplit(terms, 2)
        terms = lower + upper
    return terms[:, 0]


def largest_overlaps(words: Array, largest: Array) -> None:
    """Write each frame's largest |cosine| between two columns, whose 128 signs stand in `words`, (B, 2, K)."""
    for frame, halves in enumerate(words):
        distances = np.bitwise_count(halves[:, :, None] ^ halves[:, None]).sum(axis=0, dtype=int)
        excess = np.triu(distances - ORTHOGONAL_DISTANCE, 1)
        largest[frame] = np.abs(excess).max() / ORTHOGONAL_DISTANCE
