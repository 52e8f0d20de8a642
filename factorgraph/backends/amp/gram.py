"""The dense iteration on AᵀA and Aᵀy alone, for many frames that share a matrix under Gaussian noise.

There u and g are always A·source + gain·y. They are kept as (source, gain), K + 1 numbers in place of N.
"""

import numpy as np

from ...ansatz.base import Score
from ...numerics.arrays import Array, Moments, row_dot
from ...numerics.threads import cached_without_lock
from ..messages import NOT_KEPT, Messages
from .dense import Dense, Exchange, Exchanges

#: Forming AᵀA cannot pay for fewer frames than this.
LEAST_FRAMES = 8
#: Its cost is weighed against what it saves in a run of this many steps.
TYPICAL_STEPS = 10
#: Frames run together until their vectors hold this many numbers, which stay in the cache.
BLOCK_NUMBERS = 2**18
#: The expansion of |d|² has lost over half its digits if it is below this many times √ε of its largest term.
CANCELLATION_MARGIN = 4


class Gram(Dense):
    name = "dense"
    _by_frame = ("_matched", "_energy")

    def obstacle(self) -> str | None:
        return None if self._applies() and self._pays() else "AᵀA does not pay"

    def _applies(self) -> bool:
        operator = self.operator
        if not (self.output.is_gaussian and operator.is_shared and operator.is_array):
            return False
        return operator.row_energy.size == 1 and operator.present is None

    def _pays(self) -> bool:
        """Costs are counted in units of K multiplications."""
        frames = self.numbers.size
        rows, columns = self.operator.shape
        saved_a_step = frames * (2 * rows - columns)
        cost_of_gram = rows * columns
        cost_of_matched_filter = frames * rows
        return frames >= LEAST_FRAMES and TYPICAL_STEPS * saved_a_step > cost_of_gram + cost_of_matched_filter

    def forward(self, m: Array) -> Array:
        return np.hstack([m, np.zeros((len(m), 1), m.dtype)])

    def answer(self, messages: Messages, m: Array, cavity: Moments, previous: Exchange | None) -> Messages:
        u = cavity.mean
        # The residual is d = y − u = gain·y − A·source.
        source = u[:, :-1]
        gain = 1 - u[:, -1:]
        adjoint = gain * self._matched  # Aᵀd = gain·Aᵀy − AᵀA·source
        if previous is not None or source.any():
            adjoint -= source @ self.operator.gram[0]
        power = self._residual_power(source, gain, adjoint)
        slope, tuning = self.output.tune_to_power(power, cavity.variance)
        # g = slope·(y − u), and Aᵀg = slope·Aᵀd.
        g = u * -slope
        g[:, -1:] += slope
        adjoint *= slope
        memory = Exchanges(Exchange(m, u, Score(g, slope), adjoint), previous)
        return Messages(messages.field, messages.belief, Moments(NOT_KEPT, cavity.variance), tuning, memory)

    def _residual_power(self, source: Array, gain: Array, adjoint: Array) -> Array:
        """|d|²/N, from |d|² = gain²·|y|² − gain·sourceᵀAᵀy − sourceᵀAᵀd."""
        y = self.output.observed.values
        observed_energy = gain**2 * self._energy
        squares = observed_energy - gain * row_dot(source, self._matched) - row_dot(source, adjoint)
        least_reliable = CANCELLATION_MARGIN * np.finfo(y.dtype).eps ** 0.5 * observed_energy
        cancelled = (squares < least_reliable)[:, 0]
        if cancelled.any():
            residual = gain[cancelled] * y[cancelled] - self.operator.forward(source[cancelled])
            squares[cancelled] = row_dot(residual, residual)
        return np.asarray(squares / y.shape[1])

    def frames_a_block(self) -> int:
        return max(BLOCK_NUMBERS // self.operator.shape[1], 1)

    def by_row(self, vector: Array) -> Array:
        source = vector[:, :-1]
        gain = vector[:, -1:]
        return np.asarray(self.operator.forward(source) + gain * self.output.observed.values)

    @cached_without_lock
    def _matched(self) -> Array:
        """Aᵀy."""
        return self.operator.adjoint(self.output.observed.values)

    @cached_without_lock
    def _energy(self) -> Array:
        """|y|²."""
        return row_dot(self.output.observed.values, self.output.observed.values)
