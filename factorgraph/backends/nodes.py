"""Messages sent by node objects, one edge at a time."""

from functools import partial

import attrs
import numpy as np

from ..ansatz.base import Score
from ..ansatz.rules import Rule
from ..numerics.arrays import Array, Field, Moments, take_frames
from ..numerics.checks import checked_return
from .edges import Edges, EdgeStore


@attrs.frozen(eq=False)
class Nodes(Edges):
    """Keeps its messages where `Edges` does, but each one is computed by the node that sends it."""

    name = "nodes"
    #: An iteration over this many edges takes about a second.
    most_edges = 20_000

    def factor_messages(self, store: EdgeStore, rows: Array, columns: Array) -> Field:
        sent = np.empty((2, self.frames.count, rows.size, columns.size), self.frames.dtype)
        for frame, number in enumerate(self.numbers):
            rule = partial(_score_one, take_frames(store.rule, slice(frame, frame + 1)))
            for i, row in enumerate(rows.tolist()):
                node = self.graph.factor(row, number)
                incoming = Moments(*(part[frame, row].copy() for part in store.to_factors))
                for j, column in enumerate(columns.tolist()):
                    sent[:, frame, i, j] = checked_return(node, "message", node.message(column, incoming, rule), (2,))
        return Field(*sent)

    def variable_messages(self, store: EdgeStore, rows: Array, columns: Array) -> tuple[Moments, Field]:
        parts = (2,) if self.frames.operator.complex_symbols else ()
        groups = columns.reshape(-1, *parts)
        sent = np.empty((2, self.frames.count, rows.size, *groups.shape), self.frames.dtype)
        heard = np.empty((2, self.frames.count, *groups.shape), self.frames.dtype)
        for frame, number in enumerate(self.numbers):
            for j, group in enumerate(groups):
                node = self.graph.variable(int(group.min()) // group.size, number)
                incoming = Field(*(part[frame].take(group, axis=1) for part in store.to_variables))
                heard[:, frame, j] = checked_return(node, "combine", node.combine(incoming), (2, *parts))
                for i, row in enumerate(rows.tolist()):
                    sent[:, frame, i, j] = checked_return(node, "message", node.message(row, incoming), (2, *parts))
        return Moments(*sent.reshape(*sent.shape[:3], -1)), Field(*heard.reshape(*heard.shape[:2], -1))


def _score_one(rule: Rule, observation: float, cavity: Moments) -> Score:
    value, slope = rule(np.full((1, 1), observation), Moments(*(np.full((1, 1), part) for part in cavity)))
    return Score(value[0, 0], slope[0, 0])
