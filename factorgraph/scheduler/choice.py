"""Choosing the fastest backend that is right for a problem."""

from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import eigsh

from ..backends import BACKENDS
from ..backends.covariance import Covariance
from ..backends.exact import vector_count
from ..graph import FactorGraph, Schedule
from ..graph.operator import Operator
from ..numerics.arrays import Array

#: The dense iteration rests on the central limit theorem over rows and over columns.
LEAST_DENSE_ROWS, LEAST_DENSE_COLUMNS = 100, 24
#: Above this load it needs more rows still to match expectation propagation.
LIGHT_LOAD, LEAST_LOADED_ROWS = 0.3, 200
#: The cheap look takes the overlaps among this many columns.
COLUMNS_LOOKED_AT = 12
#: Independent entries give overlaps of mean square 1/N. The dense iteration loses little up to this multiple.
LARGEST_OVERLAP = 1.6
#: Enumeration is cheaper than iterating up to this many vectors of symbols times rows.
CHEAP_ENUMERATION = 2**15
#: The scheduler does not choose covariance unasked beyond this many real columns, where a step takes a second.
MOST_AUTOMATIC_COLUMNS = 2500


class Choice(NamedTuple):
    backend: str
    reason: str
    #: For dense: which frames have a matrix that does not suit it, (B,) or (1,).
    unsuited: Array | bool = False


def choose(graph: FactorGraph, schedule: Schedule, asked: str) -> Choice:
    floods = type(schedule).turns is Schedule.turns
    if asked != "auto":
        choice = Choice(
            asked, "it was asked for", looks_structured(graph._frames.operator) if asked == "dense" else False
        )
    elif graph._has_own_nodes:
        choice = Choice("nodes", "the graph has nodes with rules of their own")
    elif not floods:
        choice = Choice("edges", f"{type(schedule).__name__} sends on chosen edges")
    else:
        choice = _by_matrix(graph)
    if graph._has_own_nodes and choice.backend != "nodes":
        raise ValueError(f"the graph's own node classes would be ignored by the {asked} backend; use backend='nodes'")
    if not floods and not BACKENDS[choice.backend].takes_turns:
        raise ValueError(f"the {asked} backend only floods; {type(schedule).__name__} needs backend 'edges' or 'nodes'")
    obstacle = BACKENDS[choice.backend].obstacle(graph)
    if obstacle is not None:
        mend = f"it is needed because {choice.reason}" if asked == "auto" else "use backend='auto'"
        raise ValueError(f"{obstacle}; {mend}")
    return choice


def _by_matrix(graph: FactorGraph) -> Choice:
    rows, columns = graph.matrix.shape[-2:]
    least_rows = LEAST_DENSE_ROWS if columns <= LIGHT_LOAD * rows else LEAST_LOADED_ROWS
    affordable = covariance_is_affordable(graph)
    if affordable and (rows < least_rows or columns < LEAST_DENSE_COLUMNS):
        return Choice("covariance", f"a {rows}×{columns} matrix is too small for the dense iteration")
    structured = looks_structured(graph._frames.operator)
    if affordable and structured.all():
        return Choice("covariance", "the matrix's columns overlap more than random ones would")
    if structured.all():
        return Choice("dense", "the matrix is too large for the covariance backend", structured)
    return Choice("dense", "the matrix is large and its columns look independent", structured)


def covariance_is_affordable(graph: FactorGraph) -> bool:
    return graph._frames.operator.shape[1] <= MOST_AUTOMATIC_COLUMNS and Covariance.obstacle(graph) is None


def enumeration_is_cheap(graph: FactorGraph) -> bool:
    return vector_count(graph) * graph.shape[0] <= CHEAP_ENUMERATION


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
