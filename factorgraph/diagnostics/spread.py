"""How a large matrix's columns overlap with all the others: the rows of its matrix of cosines, for a sample of them.

The dense iteration needs their sum of squares to be that of independent entries. Vector AMP takes any sum, if it is the
same for every column and is spread over many others.
"""

from typing import NamedTuple

import numpy as np

from ..matrices.operator import Operator
from ..numerics.arrays import Array

#: Each sampled column costs one product with the matrix.
SAMPLED_COLUMNS = 16
#: The mean sum of squares may differ from that of independent entries by this share.
LIKE_INDEPENDENT = 0.15
#: Σ cos⁴ may pass what an even spread gives by this much, as one cosine of 0.35 would.
MOST_CONCENTRATED = 0.015
#: One plus the sum of squares may vary between columns by this factor.
MOST_UNEVEN = 1.5
#: An even spread has Gaussian cosines, whose fourth moment is this many times their squared variance.
GAUSSIAN_KURTOSIS = 3


class Spread(NamedTuple):
    """(B,) or (1,) each."""

    is_independent: Array
    is_even: Array


def spread_of(operator: Operator) -> Spread:
    frames = (operator.take(slice(frame, frame + 1)) for frame in range(operator.matrix.shape[0]))
    return Spread(*np.transpose([_of_one(frame) for frame in frames]))


def is_even_where_strong(operator: Operator, strengths: Array) -> bool:
    """Of one matrix's columns with the most strength, (K,). A sample misses a few, such as an image's coarsest."""
    return _of_one(operator, strengths)[1]


def _of_one(operator: Operator, strengths: Array | None = None) -> tuple[bool, bool]:
    """Whether one matrix's columns overlap as independent ones do, and whether they overlap evenly."""
    energy = _column_energy(operator)
    nonzero = np.flatnonzero(energy)
    if nonzero.size <= SAMPLED_COLUMNS:
        return True, True
    if strengths is None:
        chosen = np.sort(np.random.default_rng(0).choice(nonzero, SAMPLED_COLUMNS, replace=False))
    else:
        chosen = np.sort(nonzero[np.argsort(strengths[nonzero])[-SAMPLED_COLUMNS:]])
    squares = _squared_cosines(operator, chosen, energy)
    totals = squares.sum(axis=1)
    concentration = np.vecdot(squares, squares) - GAUSSIAN_KURTOSIS * totals**2 / energy.size
    is_even = concentration.max() < MOST_CONCENTRATED and 1 + totals.max() < MOST_UNEVEN * (1 + totals.min())
    # Independent entries give each column a total of K/N.
    relative_total = totals.mean() * _effective_rows(operator) / nonzero.size
    is_independent = is_even and abs(relative_total - 1) < LIKE_INDEPENDENT
    return is_independent, is_even


def _column_energy(operator: Operator) -> Array:
    """(K,): one for each symbol, whether it is real or complex."""
    by_real_column = np.broadcast_to(operator.column_energy, (1, operator.shape[1]))[0]
    return np.asarray(by_real_column[::2] if operator.complex_symbols else by_real_column)


def _squared_cosines(operator: Operator, chosen: Array, energy: Array) -> Array:
    """Between each chosen column and every other, (chosen, K), with 0 for itself and for a column of zeros."""
    columns = np.ascontiguousarray(operator.matrix.columns(chosen)[0].T)
    products = np.abs(operator.matrix.adjoint(columns))
    itself = (np.arange(chosen.size), chosen)
    # Both are taken relative to the chosen column's energy, so that no square overflows.
    relative_products = products / products[itself][:, None]
    relative_energy = energy / energy[chosen, None]
    squares = np.square(relative_products, dtype=float) / np.where(relative_energy > 0, relative_energy, np.inf)
    squares[itself] = 0
    return np.asarray(squares)


def _effective_rows(operator: Operator) -> float:
    """Independent columns overlap more where a few rows hold most of the energy, which dense allows for."""
    energy = operator.row_energy[0].astype(float)
    if operator.present is not None and energy.size > 1:
        energy = energy[operator.present[0]]
    if not energy.any():
        return 1.0
    return float(operator.rows_present[0] * energy.mean() ** 2 / np.mean(energy**2))
