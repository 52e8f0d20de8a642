"""The paper's equations exactly, on N×K arrays of messages."""

from collections.abc import Sequence
from typing import NamedTuple

import attrs
import numpy as np

from ..ansatz.rules import Rule
from ..graph import FactorGraph, Turn
from ..graph.nodes import along_edge
from ..numerics.arrays import Array, Field, Moments, blend, sum_of_others, take_frames
from .base import Backend, Messages


class EdgeStore(NamedTuple):
    """Messages (B, N, K) in each direction, and the rule that the factors follow in this iteration."""

    to_variables: Field
    to_factors: Moments
    rule: Rule | None = None


@attrs.frozen(eq=False)
class Edges(Backend):
    name = "edges"
    takes_turns = True
    #: A step holds about twenty arrays of this many doubles.
    most_edges = 10_000_000

    @classmethod
    def obstacle(cls, graph: FactorGraph) -> str | None:
        rows, columns = graph._frames.operator.shape
        edges = graph._frames.count * rows * columns
        if edges <= cls.most_edges:
            return None
        return f"the {cls.name} backend takes at most {cls.most_edges:,} edges over all frames, and this has {edges:,}"

    @property
    def weights(self) -> Array:
        weights: Array = take_frames(self.graph._array, self.numbers)
        return weights

    def start(self) -> Messages:
        messages = super().start()
        shape = (self.frames.count, *self.frames.operator.shape)
        zeros = np.broadcast_to(np.zeros((), self.frames.dtype), shape)
        to_factors = Moments(*(np.broadcast_to(part[:, None], shape) for part in messages.belief))
        return messages._replace(store=EdgeStore(Field(zeros, zeros), to_factors))

    def tune(self, messages: Messages) -> Messages:
        mean, variance = messages.store.to_factors
        field = Moments(np.vecdot(self.weights, mean), np.vecdot(self.weights**2, variance))
        rule, tuning, _ = self.tuner(self.frames.observed, field, messages.tuning)
        return messages._replace(
            field_variance=field.variance,
            tuning=tuning,
            store=messages.store._replace(rule=rule),
            residual=self.frames.observed.values - field.mean,
        )

    def factors_send(self, messages: Messages, turn: Turn) -> Messages:
        rows, columns = self._edges(turn)
        sent = self.factor_messages(messages.store, rows, columns)
        to_variables = Field(*_replaced(messages.store.to_variables, sent, rows, columns, 0.0))
        return messages._replace(store=messages.store._replace(to_variables=to_variables))

    def variables_send(self, messages: Messages, turn: Turn) -> Messages:
        rows, columns = self._edges(turn)
        sent, heard = self.variable_messages(messages.store, rows, columns)
        to_factors = Moments(*_replaced(messages.store.to_factors, sent, rows, columns, self.damping))
        evidence = Field(*(part.copy() for part in messages.evidence))
        evidence.field[:, columns], evidence.precision[:, columns] = heard
        store = messages.store._replace(to_factors=to_factors)
        return messages._replace(evidence=evidence, belief=self.frames.belief(evidence), store=store)

    def factor_messages(self, store: EdgeStore, rows: Array, columns: Array) -> Field:
        """m̂_μk = A_μk·g(y_μ, u_μk) on the chosen edges."""
        assert store.rule is not None
        weights, mean, variance = (part[:, rows] for part in (self.weights, *store.to_factors))
        cavity = Moments(*(sum_of_others(terms, 2)[..., columns] for terms in (weights * mean, weights**2 * variance)))
        return along_edge(weights[..., columns], store.rule(self.frames.observed.values[:, rows, None], cavity))

    def variable_messages(self, store: EdgeStore, rows: Array, columns: Array) -> tuple[Moments, Field]:
        """m_μk from Σ_{ν≠μ} m̂_νk on the chosen edges, and the full sums of the chosen variables."""
        incoming = [part[..., columns] for part in store.to_variables]
        frames, log_weights = self.frames, self.frames.log_weights
        if log_weights is not None and log_weights.shape[1] > 1:
            width = 1 + frames.operator.complex_symbols
            frames = attrs.evolve(frames, log_weights=log_weights[:, columns[::width] // width])
        others = Field(*(sum_of_others(part, 1)[:, rows] for part in incoming))
        return frames.belief(others), Field(*(part.sum(axis=1) for part in incoming))

    def on_edge(self, messages: Messages, factor: int, variable: int) -> tuple[Field, Moments]:
        to_variable, to_factor = ([part[:, factor, variable] for part in side] for side in messages.store[:2])
        return Field(*to_variable), Moments(*to_factor)

    def _edges(self, turn: Turn) -> tuple[Array, Array]:
        """A turn's rows and real columns."""
        width = 1 + self.frames.operator.complex_symbols
        symbols = _chosen(turn.variables, self.graph.shape[1])
        return _chosen(turn.factors, self.graph.shape[0]), (width * symbols[:, None] + np.arange(width)).ravel()


def _chosen(nodes: Sequence[int] | None, size: int) -> Array:
    if nodes is None:
        return np.arange(size)
    if not len(nodes) or not all(0 <= node < size for node in nodes):
        raise ValueError(f"the schedule names the nodes {list(nodes)}; it must name some of 0 to {size - 1}")
    return np.unique(nodes)


def _replaced(old: Sequence[Array], new: Sequence[Array], rows: Array, columns: Array, damping: float) -> list[Array]:
    parts = [part.copy() for part in old]
    for part, fresh in zip(parts, new, strict=True):
        part[:, rows[:, None], columns] = blend(part[:, rows[:, None], columns], fresh, damping)
    return parts
