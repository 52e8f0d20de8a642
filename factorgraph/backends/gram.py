"""The dense iteration on AᵀA and Aᵀy alone, for many frames that share a matrix under Gaussian noise."""

from functools import cached_property
from typing import Any, NamedTuple

import attrs
import numpy as np

from ..ansatz.base import Score
from ..ansatz.gaussian_rule import GaussianTuner
from ..graph import Turn
from ..graph.frames import Frames
from ..numerics.arrays import Array, blend, row_dot
from .base import Messages
from .dense import Dense, DenseStore, Exchange


class Residual(NamedTuple):
    """The residual is always gain·y − A·source, and g is the residual times `precision`."""

    gain: Array
    source: Array
    #: Aᵀ times the residual.
    pulled: Array
    precision: Array
    #: Aᵀy and |y|², which never change.
    matched: Array
    energy: Array


@attrs.frozen(eq=False, slots=False)
class Gram(Dense):
    @staticmethod
    def pays(frames: Frames, tuner: object) -> bool:
        """Whether it applies, and ten steps save more products than AᵀA costs."""
        operator = frames.operator
        rows, columns = operator.shape
        saved = 10 * frames.count * (2 * rows - columns) - frames.count * rows
        applies = isinstance(tuner, GaussianTuner) and operator.is_shared and operator.row_energy.size == 1
        return applies and operator.is_array and frames.count >= 8 and saved > rows * columns

    def factors_send(self, messages: Messages, turn: Turn) -> Messages:
        assert isinstance(self.tuner, GaussianTuner)
        operator, y = self.frames.operator, self.frames.observed.values
        sent, variance = messages.belief
        variance = operator.field_variance(variance)
        previous = None if messages.store is None else messages.store.latest
        if previous is None:
            matched, energy = operator.adjoint(y), row_dot(y, y)
            gain, source = np.ones_like(energy), sent
        else:
            before = previous.answer
            matched, energy, echo = before.matched, before.energy, variance * before.precision
            gain, source = 1 + echo * before.gain, echo * before.source
            source += sent
            gain, source = blend(before.gain, gain, self.damping), blend(before.source, source, self.damping)
            variance = blend(messages.field_variance, variance, self.damping)
            sent = blend(previous.sent, sent, self.damping)
        pulled = gain * matched
        if previous is not None or source.any():
            pulled -= source @ operator.gram[0]
        # |d|² = gain²|y|² − gain·source·Aᵀy − source·Aᵀd
        loudness = gain**2 * energy
        squares = loudness - gain * row_dot(source, matched) - row_dot(source, pulled)
        cancelled = (squares < self._least_share * loudness)[:, 0]
        if cancelled.any():
            exact = gain[cancelled] * y[cancelled] - operator.forward(source[cancelled])
            squares[cancelled] = row_dot(exact, exact)
        rule, tuning = self.tuner.fit(self.frames.observed, squares / y.shape[1], variance)
        answer = Residual(gain, source, pulled, rule.precision(variance), matched, energy)
        return Messages(
            messages.evidence, messages.belief, variance, tuning, DenseStore(Exchange(sent, answer), previous)
        )

    def pull(self, answer: Any) -> tuple[Array, Array]:
        return answer.pulled * answer.precision, answer.precision

    def score(self, answer: Any) -> Score:
        residual = answer.gain * self.frames.observed.values - self.frames.operator.forward(answer.source)
        return Score(residual * answer.precision, answer.precision)

    @cached_property
    def _least_share(self) -> float:
        """Below this share of |y|², the expansion of |d|² keeps under half its digits, and d is formed instead."""
        return 4 * float(np.sqrt(np.finfo(self.frames.dtype).eps))
