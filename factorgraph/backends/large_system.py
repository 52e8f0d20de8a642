"""Whether a matrix is like a large one of independent entries, as approximate message passing assumes."""

from typing import NamedTuple

import numpy as np

from ..diagnostics.doubts import ALL_FRAMES, NO_FRAMES
from ..matrices.packed import PackedMatrix
from ..numerics.arrays import Array
from ..priors import ContinuousPrior
from .summary import LEAST_LARGE_ROWS, MANY_COLUMNS, Summary


class Departure(NamedTuple):
    #: The frames whose matrices are not so, (B,) or (1,), and in what way.
    frames: Array
    reason: str


def is_large_in_real_terms(summary: Summary) -> bool:
    """Whether only counting each complex row once makes the matrix small, as in grant-free access.

    The sums over its rows have two real terms for each, which is enough for the large-system limit.
    """
    graph = summary.graph
    if not (isinstance(graph.prior, ContinuousPrior) and graph.prior.is_complex and summary.is_small):
        return False
    if 2 * summary.rows_by_frame.min() < LEAST_LARGE_ROWS or summary.real_columns <= MANY_COLUMNS:
        return False
    return not summary.is_coherent.any() and bool(summary.spread.is_independent.all())


def departure_from_independence(summary: Summary) -> Departure:
    if "departure" not in summary.notes:
        summary.notes["departure"] = _departure(summary)
    departure: Departure = summary.notes["departure"]
    return departure


def _departure(summary: Summary) -> Departure:
    """A run that names its way of passing messages gets only the cheap test, and counts a wide matrix as small."""
    is_thorough = summary.settings.is_default_run
    is_small = summary.are_too_few(summary.rows_by_frame, columns_count=is_thorough)
    if is_small.all():
        if is_thorough and is_large_in_real_terms(summary):
            return Departure(NO_FRAMES, "the dense iteration did not suit the matrix")
        return Departure(ALL_FRAMES, f"a {summary.rows}×{summary.columns} matrix is too small for the dense iteration")
    frames = is_small | (summary.is_coherent if is_thorough else summary.starts_coherent)
    # Products with a packed matrix would cost as much as a run.
    may_examine = is_thorough and not isinstance(summary.graph.matrix, PackedMatrix)
    if may_examine and summary.real_columns > MANY_COLUMNS and not frames.all():
        frames = frames | ~summary.spread.is_independent
        return Departure(np.asarray(frames), "the matrix's columns do not overlap as random ones would")
    return Departure(np.asarray(frames), "the matrix's columns overlap more than random ones would")
