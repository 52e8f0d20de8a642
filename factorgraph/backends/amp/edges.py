"""The paper's equations exactly, on N×K arrays of messages.

J. P. Neirotti and D. Saad, "Inference by replication in densely connected systems".
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...diagnostics.doubts import Doubt
from ...graph import Turn
from ...graph.nodes import along_edge
from ...graph.schedule import floods
from ...numerics.arrays import Array, Field, Moments, damp, sum_of_others
from ..base import Backend
from ..messages import Messages
from ..summary import Summary


class OnEdges(NamedTuple):
    """Messages (B, N, K) in each direction."""

    to_variables: Field
    to_factors: Moments


class Edges(Backend):
    takes_turns = True
    #: A step holds about twenty arrays of this many doubles.
    most_edges = 10_000_000

    def obstacle(self) -> str | None:
        if self.input.is_continuous and self.graph.prior.is_learned:
            return f"the {self.name} backend cannot learn a prior, so it needs a stated one"
        edges = self.numbers.size * self.operator.shape[0] * self.operator.shape[1]
        if edges <= self.most_edges:
            return None
        return (
            f"the {self.name} backend takes at most {self.most_edges:,} edges over all frames, and this has {edges:,}"
        )

    def start(self) -> Messages:
        messages = super().start()
        shape = (self.numbers.size, *self.operator.shape)

        def on_every_edge(values: Array) -> Array:
            return np.broadcast_to(values[:, None], shape)

        to_variables = Field(*map(on_every_edge, messages.field))
        to_factors = Moments(*map(on_every_edge, messages.belief))
        return messages._replace(memory=OnEdges(to_variables, to_factors))

    def begin_iteration(self, messages: Messages) -> Messages:
        weights = self.operator.array
        mean, variance = messages.memory.to_factors
        cavity = Moments(np.vecdot(weights, mean), np.vecdot(weights**2, variance))
        _, tuning = self.output(cavity, messages.tuning)
        return messages._replace(cavity=cavity, tuning=tuning)

    def factors_send(self, messages: Messages, turn: Turn) -> Messages:
        rows, columns = self._edges(turn)
        sent = self.factor_messages(messages, rows, columns)
        to_variables = Field(*_replaced(messages.memory.to_variables, sent, rows, columns, damping=0))
        return messages._replace(memory=messages.memory._replace(to_variables=to_variables))

    def variables_send(self, messages: Messages, turn: Turn) -> Messages:
        rows, columns = self._edges(turn)
        sent, totals = self.variable_messages(messages.memory.to_variables, rows, columns)
        to_factors = Moments(*_replaced(messages.memory.to_factors, sent, rows, columns, self.damping))
        field = Field(messages.field.field.copy(), messages.field.precision.copy())
        field.field[:, columns] = totals.field
        field.precision[:, columns] = totals.precision
        memory = messages.memory._replace(to_factors=to_factors)
        return messages._replace(field=field, belief=self.input(field), memory=memory)

    def factor_messages(self, messages: Messages, rows: Array, columns: Array) -> Field:
        """m̂_μk = A_μk·g(y_μ, u_μk) on the chosen edges."""
        assert messages.tuning is not None
        weights = self.operator.array[:, rows]
        mean, variance = messages.memory.to_factors
        u = sum_of_others(weights * mean[:, rows], axis=2)[..., columns]
        X = sum_of_others(weights**2 * variance[:, rows], axis=2)[..., columns]
        y = self.output.observed.values[:, rows, None]
        score = self.output.score(y, Moments(u, X), messages.tuning, rows)
        return along_edge(weights[..., columns], score)

    def variable_messages(self, to_variables: Field, rows: Array, columns: Array) -> tuple[Moments, Field]:
        """m_μk from Σ_{ν≠μ} m̂_νk on the chosen edges, and the full sums of the chosen variables."""
        h = to_variables.field[..., columns]
        gamma = to_variables.precision[..., columns]
        cavity = Field(sum_of_others(h, axis=1)[:, rows], sum_of_others(gamma, axis=1)[:, rows])
        totals = Field(h.sum(axis=1), gamma.sum(axis=1))
        return self.input.of_columns(columns)(cavity), totals

    def on_edge(self, messages: Messages, factor: int, variable: int) -> tuple[Field, Moments]:
        to_variable = Field(*(part[:, factor, variable] for part in messages.memory.to_variables))
        to_factor = Moments(*(part[:, factor, variable] for part in messages.memory.to_factors))
        return to_variable, to_factor

    def is_candidate(self, summary: Summary) -> bool:
        return not floods(summary.settings.schedule)

    def cost(self) -> float:
        return 250.0

    def why_chosen(self, summary: Summary) -> str:
        return f"{type(summary.settings.schedule).__name__} sends on chosen edges"

    def doubts(self, summary: Summary, failed: Array) -> Iterator[Doubt]:
        if summary.columns == 1:
            return
        if summary.is_loaded and summary.is_small:
            yield self.overconfidence(summary).at_size(summary.rows, summary.columns)
        else:
            yield self.overconfidence(summary).on_structure(summary.is_structured)

    def _edges(self, turn: Turn) -> tuple[Array, Array]:
        """A turn's rows and real columns."""
        width = 2 if self.operator.complex_symbols else 1
        symbols = _chosen(turn.variables, self.graph.shape[1])
        columns = (width * symbols[:, None] + np.arange(width)).ravel()
        rows = _chosen(turn.factors, self.graph.shape[0])
        return rows, columns


def _chosen(nodes: Sequence[int] | None, size: int) -> Array:
    if nodes is None:
        return np.arange(size)
    if not len(nodes) or not all(0 <= node < size for node in nodes):
        raise ValueError(f"the schedule names the nodes {list(nodes)}; it must name some of 0 to {size - 1}")
    return np.unique(nodes)


def _replaced(old: Sequence[Array], new: Sequence[Array], rows: Array, columns: Array, damping: float) -> list[Array]:
    """Copies of the `old` messages, with a damped update on the chosen edges."""
    chosen = (slice(None), rows[:, None], columns)
    updates = damp([part[chosen] for part in old], new, damping)
    copies = [part.copy() for part in old]
    for copy, update in zip(copies, updates, strict=True):
        copy[chosen] = update
    return copies
