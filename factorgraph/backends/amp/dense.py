"""Approximate message passing (AMP): N + K numbers, and two matrix products a step.

Y. Kabashima, "A CDMA multiuser detection algorithm on the basis of belief propagation", Journal of Physics A 36, 2003.
S. Rangan, "Generalized approximate message passing for estimation with random linear mixing", ISIT 2011.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import attrs
import numpy as np

from ...ansatz.base import Score
from ...diagnostics.doubts import Doubt
from ...graph import Turn
from ...graph.nodes import along_edge
from ...numerics.arrays import Array, Field, Moments, damp
from ...numerics.overrides import behaves_as
from ..answer_checks import doubt_of_signal_left
from ..base import Backend, Failure
from ..batch import BatchState, FinishedRun
from ..large_system import departure_from_independence, is_large_in_real_terms
from ..mcmc.choice import is_for_the_sampler
from ..mcmc.neighbours import frozen_frames
from ..messages import Messages
from ..sparse.choice import is_for_sparse_sums
from ..summary import RunSettings, Summary
from . import dense_checks, dense_compiled

#: The damping of a second run, on frames whose messages oscillated in the first.
DAMPING_AGAINST_OSCILLATION = 0.5
#: Frames that share a matrix run together until their vectors hold this many numbers, so that products are efficient.
BLOCK_NUMBERS = 2**20


class Exchange(NamedTuple):
    """One round between the two sides: the means that the variables `sent`, the rows' u, and the factors' g."""

    sent: Array
    u: Array
    score: Score
    #: Aᵀg, if it came with the score.
    adjoint: Array | None = None
    #: For a two-sided ansatz: G_b, and the controls that the factors used.
    between: Array | None = None
    controls: Any = None


class Exchanges(NamedTuple):
    latest: Exchange
    #: The round that the beliefs were computed from, until the variables have received the latest.
    heard: Exchange | None = None


class Dense(Backend):
    doubts_field_variance = True

    def factors_send(self, messages: Messages, turn: Turn) -> Messages:
        m, variance = messages.belief
        previous = None if messages.memory is None else messages.memory.latest
        X = self.operator.field_variance(variance)  # X = A²(1 − m²)
        u = self.forward(m)  # u = A·m − X·g
        if previous is not None:
            u -= self.onsager(messages, X) * previous.score.value
            # u and X are linear in the variables' messages, so damping them is the same as damping those.
            old = (previous.sent, previous.u, messages.cavity.variance)
            m, u, X = damp(old, (m, u, X), self.damping)
        return self.answer(messages, m, Moments(u, X), previous)  # g = g(y, u; X)

    def variables_send(self, messages: Messages, turn: Turn) -> Messages:
        latest = messages.memory.latest
        field = self.cavity_field(latest)
        belief = self.input(field)  # m = tanh h
        return Messages(field, belief, messages.cavity, messages.tuning, Exchanges(latest))

    def cavity_field(self, exchange: Exchange) -> Field:
        g, slope = exchange.score
        gamma = self.operator.precision(slope)  # Γ = −Σ A² ∂g/∂u
        h = gamma * exchange.sent  # h = Aᵀg + Γ·m
        h += self.operator.adjoint(g) if exchange.adjoint is None else exchange.adjoint
        return Field(h, gamma)

    def onsager(self, messages: Messages, variance: Array) -> Array:
        """The Onsager term's coefficient A²·∂m/∂h, which by Bayes' rule is X."""
        if self.input.is_bayesian:
            return variance
        return self.operator.field_variance(self.input.response(messages.field))

    def forward(self, m: Array) -> Array:
        """A·m, as a new array. The first m is usually zero, which needs no pass over the matrix."""
        if m[0, 0] != 0 or m.any():  # The first entry nearly always decides, which saves a scan.
            return self.operator.forward(m)
        return np.zeros(self.output.observed.values.shape, m.dtype)

    def answer(self, messages: Messages, m: Array, cavity: Moments, previous: Exchange | None) -> Messages:
        score, tuning = self.output(cavity, messages.tuning)
        memory = Exchanges(Exchange(m, cavity.mean, score), previous)
        return Messages(messages.field, messages.belief, cavity, tuning, memory)

    def by_row(self, vector: Array) -> Array:
        """u or g as (B, N)."""
        return vector

    def on_edge(self, messages: Messages, factor: int, variable: int) -> tuple[Field, Moments]:
        """Rebuilt to first order in the matrix entry, which is the order that this backend keeps."""
        unit = np.zeros_like(messages.belief.mean)
        unit[:, variable] = 1
        weight = self.operator.forward(unit)[:, factor]
        latest, received = _latest_and_received(messages)
        to_variable = self._edge_message(latest, weight, factor, variable)
        # The variable's message is its belief without what it received from this factor.
        own = self._edge_message(received, weight, factor, variable)
        h = messages.field.field - unit * own.field[:, None]
        gamma = messages.field.precision - unit * own.precision[:, None]
        mean, variance = self.input.given(messages.beyond)(Field(h, gamma))
        return to_variable, Moments(mean[:, variable], variance[:, variable])

    def _edge_message(self, exchange: Exchange | None, weight: Array, factor: int, variable: int) -> Field:
        """What a factor sent to a variable in one round. `weight`, (B,), is their matrix entry."""
        if exchange is None:
            return Field(0 * weight, 0 * weight)
        g, slope = np.broadcast_arrays(self.by_row(exchange.score.value), exchange.score.slope)
        field, precision = along_edge(weight, Score(g[:, factor], slope[:, factor]))
        return Field(field + precision * exchange.sent[:, variable], precision)

    def frames_a_block(self) -> int:
        if self.operator.is_array and not self.operator.is_shared:
            return 2 * super().frames_a_block()
        return max(BLOCK_NUMBERS // sum(self.operator.shape), 1)

    def compiled_frames(self, settings: RunSettings) -> int:
        return dense_compiled.compiled_frames(self, settings) if behaves_as(self, Dense) else 0

    def run_compiled(
        self, settings: RunSettings, keeps_beliefs: bool
    ) -> tuple[Sequence[BatchState], Sequence[BatchState]]:
        return dense_compiled.run_compiled(self, settings, keeps_beliefs)

    def suits(self, summary: Summary) -> Array | bool:
        if is_for_sparse_sums(self, summary) or is_for_the_sampler(self, summary):
            return False
        return ~departure_from_independence(summary).frames

    def cost(self) -> float:
        return 1.0

    def why_chosen(self, summary: Summary) -> str:
        if np.any(self.suits(summary)):
            return "the matrix is large and its columns look independent"
        return "no other backend can take this matrix and ansatz"

    def failures(self, run: FinishedRun, summary: Summary) -> Iterator[Failure]:
        settings = summary.settings
        if not settings.is_automatic or self.runs_two_sides:  # No other backend could take its frames.
            return
        failed = dense_checks.failed_by_the_matrix(self, run, summary)
        yield Failure(failed, "the dense iteration did not suit the matrix")
        yield from frozen_frames(self, run, summary)
        may_damp = settings.schedule.damping is None and not self.damping and settings.tolerance > 0
        if not may_damp:
            return
        oscillating = np.setdiff1d(dense_checks.oscillating(self, run, summary), failed)
        if oscillating.size:
            numbers = np.setdiff1d(run.numbers, failed) if settings.pool else oscillating
            yield Failure(numbers, "the messages oscillated", remedy=self._damped)

    @cached_property
    def _damped(self) -> "Dense":
        return attrs.evolve(self, damping=DAMPING_AGAINST_OSCILLATION)

    def doubts(self, summary: Summary, failed: Array) -> Iterator[Doubt]:
        if summary.columns == 1:
            return
        if summary.is_small and not is_large_in_real_terms(summary):
            yield self.overconfidence(summary).at_size(summary.rows, summary.columns)
        elif summary.settings.is_default_run:
            yield self.overconfidence(summary).on_structure(failed | departure_from_independence(summary).frames)
        else:
            yield self.overconfidence(summary).on_structure(summary.is_coherent)

    def doubts_of_batch(self, summary: Summary, state: BatchState) -> Iterator[Doubt]:
        # A default run has made this test already, and passed on the frames that failed it.
        if not summary.settings.is_default_run:
            yield from doubt_of_signal_left(self, summary, state)


def _latest_and_received(messages: Messages) -> tuple[Exchange | None, Exchange | None]:
    """The last round that the factors sent, and the last that the variables received. None stands for no round yet."""
    if messages.memory is None:
        return None, None
    latest, heard = messages.memory
    if heard is not None:
        return latest, heard
    if messages.field.precision.any():
        return latest, latest
    return latest, None
