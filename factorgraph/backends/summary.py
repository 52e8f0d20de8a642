"""What the policy and the backends know of a problem before it is run."""

from functools import cached_property
from typing import Any, NamedTuple

import attrs
import numpy as np
from scipy.sparse.linalg import LinearOperator

from ..diagnostics import coherence
from ..diagnostics.spread import Spread, spread_of
from ..graph import FactorGraph, Schedule
from ..graph.factor_graph import frames_of
from ..matrices.operator import Operator
from ..numerics.arrays import Array

#: The large-system limit rests on the central limit theorem over the rows and over the columns.
LEAST_LARGE_ROWS = 100
LEAST_LARGE_COLUMNS = 24
#: Above this load K/N, beliefs grow sure too soon, and a matrix must be larger still to count as large.
LIGHT_LOAD = 0.3
LEAST_LOADED_SIZE = 200
#: Beyond this many real columns, a few of them say little of a matrix, and its `spread` is examined too.
MANY_COLUMNS = 512
#: The cached properties that depend on the matrix alone.
OF_THE_MATRIX = {"rows_by_frame", "rows", "is_coherent", "starts_coherent", "spread"}


class RunSettings(NamedTuple):
    schedule: Schedule
    max_iterations: int
    tolerance: float
    pool: bool
    #: Whether the policy picks the backends, and may pass frames from one to another.
    is_automatic: bool
    #: Whether, besides, no way of passing messages was named, so that any backend may answer.
    is_default_run: bool
    #: Frames that pool do so in runs of this many; None if all together.
    pool_size: int | None = None
    #: Whether the matrix is only an estimate, so that an exact answer is worth no more than a close one.
    is_matrix_estimated: bool = False


@attrs.frozen(eq=False, slots=False)
class Summary:
    """One summary serves all backends. Each fact is found when it is first asked for. Masks are (B,) or (1,)."""

    graph: FactorGraph
    settings: RunSettings
    #: Further facts, by name, that one family of backends has found and others ask for.
    notes: dict[str, Any] = attrs.field(factory=dict, init=False)

    def for_problem(self, graph: FactorGraph, settings: RunSettings) -> "Summary":
        """That of another problem, which keeps what has been found if the matrix is the same."""
        other = Summary(graph, settings)
        if other.operator is self.operator:
            vars(other).update({name: vars(self)[name] for name in OF_THE_MATRIX & vars(self).keys()})
        return other

    def for_graph(self, graph: FactorGraph) -> "Summary":
        return self if graph is self.graph else self.for_problem(graph, self.settings)

    @property
    def operator(self) -> Operator:
        return frames_of(self.graph).operator

    @cached_property
    def rows_by_frame(self) -> Array:
        """How many of the user's observations, real or complex, are present in each frame."""
        parts: int = self.graph.shape[0] // self.graph.matrix.shape[-2]
        return np.ravel(frames_of(self.graph).observed.rows_present // parts)

    @cached_property
    def rows(self) -> int:
        """N, in the frame that has the most observations."""
        return int(self.rows_by_frame.max())

    @cached_property
    def columns(self) -> int:
        """K."""
        return self.graph.shape[1]

    @property
    def real_columns(self) -> int:
        return self.operator.shape[1]

    @property
    def is_large_operator(self) -> bool:
        """Such as a transform of an image, which is worth more as products than as an array."""
        return isinstance(self.graph.matrix, LinearOperator) and self.real_columns > MANY_COLUMNS

    @property
    def is_loaded(self) -> bool:
        return self.columns > LIGHT_LOAD * self.rows

    @cached_property
    def is_small(self) -> bool:
        """Whether the matrix is too small for the large-system limit."""
        return bool(self.are_too_few(self.rows))

    def are_too_few(self, rows: Array | int, columns_count: bool = True) -> Array:
        """Whether so many rows make a small matrix. Under a heavy load many columns will do too, if they count."""
        size = np.maximum(rows, self.columns) if columns_count else rows
        is_loaded = self.columns > LIGHT_LOAD * rows
        is_small = (rows < LEAST_LARGE_ROWS) | (self.columns < LEAST_LARGE_COLUMNS)
        return np.asarray(is_small | (is_loaded & (size < LEAST_LOADED_SIZE)))

    @cached_property
    def is_coherent(self) -> Array:
        """Whether the columns overlap more than independent ones would, on average or in some pair."""
        return coherence.coherence(self.operator)

    @property
    def is_structured(self) -> Array:
        """The same, with enough certainty for a warning."""
        if self.columns >= LEAST_LARGE_COLUMNS or not self.is_coherent.any():
            return self.is_coherent
        return np.asarray(self.is_coherent & coherence.is_beyond_chance(self.operator))

    @cached_property
    def starts_coherent(self) -> Array:
        """The same of the first few columns on average, which is far cheaper."""
        return coherence.sampled_coherence(self.operator)

    @cached_property
    def spread(self) -> Spread:
        return spread_of(self.operator)
