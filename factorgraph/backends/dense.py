"""Messages on nodes: N + K numbers, and two matrix products a step."""

from typing import Any, NamedTuple

import attrs
import numpy as np

from ..ansatz.base import Score
from ..graph import Turn
from ..graph.nodes import along_edge
from ..numerics.arrays import Array, Field, Moments, blend
from .base import Backend, Messages


class Exchange(NamedTuple):
    """One round between the two sides: the means that the variables `sent`, and the factors' answer."""

    sent: Array
    answer: Any


class DenseStore(NamedTuple):
    latest: Exchange
    #: The round that the beliefs rest on, while that is not yet the latest.
    heard: Exchange | None = None


@attrs.frozen(eq=False)
class Dense(Backend):
    name = "dense"

    def factors_send(self, messages: Messages, turn: Turn) -> Messages:
        operator, observed = self.frames.operator, self.frames.observed
        sent, variance = messages.belief
        variance = operator.field_variance(variance)
        if messages.store is None:
            previous = None
            mean = operator.forward(sent) if sent.any() else np.zeros(observed.values.shape, sent.dtype)
        else:
            # u = A·m − X·g: the second term takes each factor's own echo out of what it hears.
            previous = messages.store.latest
            mean = operator.forward(sent)
            mean -= variance * previous.answer.value
        if self.damping and previous is not None and messages.residual is not None:
            # u and X are linear in the variables' messages, so this damps those.
            mean = blend(observed.values - messages.residual, mean, self.damping)
            variance = blend(messages.field_variance, variance, self.damping)
            sent = blend(previous.sent, sent, self.damping)
        _, tuning, score = self.tuner(observed, Moments(mean, variance), messages.tuning)
        store = DenseStore(Exchange(sent, score), previous)
        residual = np.subtract(observed.values, mean, out=mean)
        return Messages(messages.evidence, messages.belief, variance, tuning, store, residual)

    def variables_send(self, messages: Messages, turn: Turn) -> Messages:
        latest = messages.store.latest
        # h = Aᵀg + Γ·m
        field, slope = self.pull(latest.answer)
        precision = self.frames.operator.precision(slope)
        field += precision * latest.sent
        evidence = Field(field, precision)
        belief = self.frames.belief(evidence)
        return Messages(
            evidence, belief, messages.field_variance, messages.tuning, DenseStore(latest), messages.residual
        )

    def pull(self, answer: Any) -> tuple[Array, Array]:
        """Aᵀg as a new array, and the slope of g."""
        return self.frames.operator.adjoint(answer.value), answer.slope

    def score(self, answer: Any) -> Score:
        """g and its slope, by row."""
        return Score(*answer)

    def on_edge(self, messages: Messages, factor: int, variable: int) -> tuple[Field, Moments]:
        """Rebuilt to first order in the matrix entry, which is the order that this backend keeps."""
        unit = self.frames.no_evidence().field
        unit[:, variable] = 1
        weight = self.frames.operator.forward(unit)[:, factor]

        def to_variable(exchange: Exchange | None) -> Field:
            if exchange is None:
                return Field(0 * weight, 0 * weight)
            score = Score(*(part[:, factor] for part in np.broadcast_arrays(*self.score(exchange.answer))))
            field, precision = along_edge(weight, score)
            return Field(field + precision * exchange.sent[:, variable], precision)

        latest, heard = messages.store or (None, None)
        own = to_variable(heard or (latest if messages.evidence.precision.any() else None))
        cavity = Field(*(total - unit * part[:, None] for total, part in zip(messages.evidence, own, strict=True)))
        return to_variable(latest), Moments(*(part[:, variable] for part in self.frames.belief(cavity)))

    def frames_a_block(self) -> int:
        operator = self.frames.operator
        if operator.is_array and not operator.is_shared:
            return 2 * super().frames_a_block()
        return max(2**20 // sum(operator.shape), 1)
