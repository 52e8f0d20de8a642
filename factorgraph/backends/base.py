"""What the scheduler and the policy ask of a backend."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import attrs
import numpy as np

from ..channels import InputChannel, OutputChannel
from ..diagnostics.doubts import Doubt, Overconfidence
from ..graph import FactorGraph, Turn
from ..likelihoods.field_probes import hides_sign
from ..matrices.operator import Operator
from ..numerics.arrays import Array, Field, Moments, as_index, probe_generator, take_frames
from .batch import BatchState, FinishedRun
from .messages import NOT_KEPT, Messages
from .summary import RunSettings, Summary

B = TypeVar("B", bound="Backend")
#: A block of frames has this many matrix entries.
BLOCK_ENTRIES = 2**21
#: Where nothing tells b from −b, the first means are random, with this share of the prior's deviation.
TILT = 0.1


class ImpossibleError(ValueError):
    """The likelihood and the prior give the observations no probability."""


def check_possible(log_evidence: Array) -> None:
    if np.isneginf(log_evidence).any():
        raise ImpossibleError("no vector of symbols can have made these observations; check likelihood and prior")


class Failure(NamedTuple):
    """Frames whose answers a backend does not vouch for."""

    numbers: Array
    reason: str
    #: A variant of the backend that is to take them, in place of the next row of the policy's table.
    remedy: "Backend | None" = None
    #: The name of the only row that would do better. If that one cannot take them, the answers stand.
    successor: str | None = None


def _of_the_problem() -> Any:
    """A field that is filled in when a backend meets a problem. Until then an instance holds only its options."""
    return attrs.field(default=None, eq=False, repr=False, metadata={"stored_if_given": True})


@attrs.frozen(eq=False, slots=False)
class Backend(ABC):
    """The linear algebra between the two channels, on B frames of a graph.

    A subclass supplies `factors_send` and `variables_send`, and is passed as ``backend=`` to `infer`, `Scheduler` or
    `Detector`. Its options are attrs fields: decorate it with ``@attrs.frozen(kw_only=True)``, and pass an instance.
    With ``backend=[Mine, "auto"]`` it joins the default choice, through `obstacle`, `suits`, `cost` and
    `failed_frames`. Everything here is real: N and K count two for each complex number.

    Attributes
    ----------
    operator : object
        The matrix, with `shape` (N, K). ``forward(m)`` is A·m and ``adjoint(g)`` is Aᵀ·g. ``field_variance(v)`` is
        A²·v and ``precision(slope)`` is its adjoint. `array` is A itself, (B or 1, N, K).
    output : callable
        The output channel. ``output(Moments(u, X), messages.tuning)`` gives ``(g, slope), tuning``, having tuned the
        ansatz and learned the noise. ``output.observed.values`` is y, (B, N).
    input : callable
        The input channel. ``input(Field(h, Γ))`` gives the belief's `Moments`, (B, K).
    damping : float
        The weight of the old message: the schedule's, or else `default_damping`.
    name : str
        What results and tables call it; by default the class's name in lower case.
    revision : int
        Raise it when the results change for a reason outside the class's own module, so that stores start afresh.

    Examples
    --------
    >>> class Naive(Backend):  # No Onsager term.
    ...     def factors_send(self, messages, turn):
    ...         m, variance = messages.belief
    ...         cavity = fg.Moments(self.operator.forward(m), self.operator.field_variance(variance))
    ...         score, tuning = self.output(cavity, messages.tuning)
    ...         return messages._replace(cavity=cavity, tuning=tuning, memory=score)
    ...     def variables_send(self, messages, turn):
    ...         g, slope = messages.memory
    ...         precision = self.operator.precision(slope)
    ...         field = fg.Field(self.operator.adjoint(g) + precision * messages.belief.mean, precision)
    ...         return messages._replace(field=field, belief=self.input(field))
    >>> result = fg.infer([[1, 1], [1, -1], [-1, 1]], [0.1, 1.9, -2.2], backend=Naive)
    >>> result.backend, result.estimate
    ('naive', array([ 1., -1.]))
    """

    name: ClassVar[str]
    revision: ClassVar[int] = 1
    default_damping: ClassVar[float] = 0.0
    #: Whether it can follow a schedule other than flooding.
    takes_turns: ClassVar[bool] = False
    #: Whether its messages are sent by the graph's node objects.
    uses_nodes: ClassVar[bool] = False
    uses_ansatz: ClassVar[bool] = True
    #: Whether it carries what a two-sided ansatz sends.
    runs_two_sides: ClassVar[bool] = False
    #: Whether its first iteration is its answer.
    is_direct: ClassVar[bool] = False
    #: Whether it knows only the noise's power, whatever the likelihood.
    is_linear: ClassVar[bool] = False
    #: Whether its X is in doubt while a prior is being learned, so that an ansatz must measure the residuals' width.
    doubts_field_variance: ClassVar[bool] = False
    #: Whether `cavity` holds a draw of each row's field from its posterior, in place of a mean.
    draws_fields: ClassVar[bool] = False
    #: Whether it averages over what a prior leaves open, so that few symbols do not make it overconfident.
    averages_over_prior: ClassVar[bool] = False
    #: Its cached properties that have the frames first. When frames stop, those that go on keep their share.
    _by_frame: ClassVar[tuple[str, ...]] = ()

    graph: FactorGraph = _of_the_problem()
    operator: Operator = _of_the_problem()
    output: OutputChannel = _of_the_problem()
    input: InputChannel = _of_the_problem()
    damping: float = _of_the_problem()
    #: Which of the graph's frames these are.
    numbers: Array = _of_the_problem()

    def __init_subclass__(cls) -> None:
        cls.name = vars(cls).get("name", cls.__name__.lower())

    def obstacle(self) -> str | None:
        """Why it cannot run this problem, with the limit that is passed; None if it can."""
        return None

    def suits(self, summary: Summary) -> Array | bool:
        """Whether its beliefs can be trusted on this matrix, or a mask (B,) of the frames where they can.

        Parameters
        ----------
        summary : object
            It has `rows` and `columns`; `is_small`, by the standard of the large-system limit; `is_loaded`, above a
            load of 0.3; and `is_coherent`, a mask of the frames whose columns overlap more than independent ones.
        """
        return True

    def cost(self) -> float:
        """Its time on this problem, where `dense` takes 1 and `search` 10. By default 0, so that it is tried first."""
        return 0.0

    def failed_frames(self, messages: Messages) -> Array | bool:
        """Which frames' answers it does not vouch for, (B,). They go to the next backend, or else bring a warning.

        Parameters
        ----------
        messages : Messages
            The last ones, as `finish` left them.
        """
        return False

    def start(self) -> Messages:
        """The messages before any is sent: the prior's belief."""
        zeros = np.zeros((self.numbers.size, self.operator.shape[1]), self.output.observed.values.dtype)
        belief = self.input.before_any_message(zeros)
        if self.is_blind_to_sign:  # Means of zero are then a fixed point, which the messages could never leave.
            tilt = TILT * probe_generator().standard_normal(zeros.shape[1]).astype(zeros.dtype)
            belief = belief._replace(mean=tilt * np.sqrt(belief.variance))
        return Messages(Field(zeros, zeros), belief, Moments(NOT_KEPT, self.operator.field_variance(belief.variance)))

    def begin_iteration(self, messages: Messages) -> Messages:
        """What comes before an iteration's first half-step, such as tuning once for many turns."""
        return messages

    @abstractmethod
    def factors_send(self, messages: Messages, turn: Turn) -> Messages:
        """The factors' half-step, which sets `cavity` and `tuning`."""

    @abstractmethod
    def variables_send(self, messages: Messages, turn: Turn) -> Messages:
        """The variables' half-step, which sets `field` and `belief`."""

    def finish(self, messages: Messages) -> Messages:
        """What a result keeps of the last messages: by default all but `memory`."""
        return messages._replace(memory=None)

    def log_evidence(self, messages: Messages) -> Array | None:
        """ln P(y) of each frame, (B,), from finished messages: by default the Bethe estimate. None if it has none."""
        assert messages.tuning is not None
        field = messages.field
        m, variance = messages.belief
        symbols = self.input.log_partition(field, about=m) + np.sum(field.precision * variance, axis=1) / 2
        return np.asarray(symbols + self.output.log_evidence(messages.cavity, messages.tuning))

    def posterior_draws(self, messages: Messages) -> Array | None:
        """Vectors drawn from the posterior, (B, draws, K), from finished messages; None if it draws none."""
        return None

    def inclusion_log_odds(self, messages: Messages) -> Array:
        """ln P(b ≠ 0)/P(b = 0) of each symbol under a sparse prior, (B, symbols); by default from `field`."""
        return self.input.inclusion_log_odds(messages.field)

    def stability(self, messages: Messages) -> Array | None:
        """λ of each frame, (B,), from finished messages; None for the dense iteration's."""
        return None

    def on_edge(self, messages: Messages, factor: int, variable: int) -> tuple[Field, Moments]:
        """The messages, each (B,), that last went to the variable and to the factor."""
        raise ValueError(f"the {self.name} backend keeps no messages on edges; use dense, covariance or edges")

    def frames_a_block(self) -> int:
        """How many frames to run together: enough to share each call's overhead, few enough to stay in the cache."""
        rows, columns = self.operator.shape
        return max(BLOCK_ENTRIES // (rows * columns), 1)

    def take(self, frames: Array) -> Self:
        """The backend of some frames, given in rising order."""
        if frames.size == self.numbers.size:
            return self
        index = as_index(frames)
        taken = attrs.evolve(
            self,
            operator=self.operator.take(index),
            output=self.output.take(index),
            input=self.input.take(index),
            numbers=self.numbers[index],
        )
        for name in self._by_frame & vars(self).keys():
            vars(taken)[name] = take_frames(vars(self)[name], index)
        return taken

    # The rest is how the built-in backends speak to the policy. It is no part of the public interface.

    @property
    def is_blind_to_sign(self) -> bool:
        """Whether the likelihood is even in the field, and the prior's mean is zero.

        :meta private:
        """
        observed = self.output.observed
        if not hides_sign(self.output.likelihood, observed.values, observed.side, observed.signal_power):
            return False
        zeros = np.zeros((self.numbers.size, self.operator.shape[1]), observed.values.dtype)
        mean, variance = self.input(Field(zeros, zeros))
        return bool(np.all(mean**2 <= np.finfo(zeros.dtype).eps * variance))

    def is_candidate(self, summary: Summary) -> bool:
        """Whether the policy may pick it unasked, if only as a last resort.

        :meta private:
        """
        return True

    def why_chosen(self, summary: Summary) -> str:
        """For `Result.reason`.

        :meta private:
        """
        return f"{self.name} is the cheapest backend that suits the problem"

    def failures(self, run: FinishedRun, summary: Summary) -> Iterator[Failure]:
        """The frames of a finished block that it does not vouch for.

        :meta private:
        """
        for state in run.states:
            fails = np.broadcast_to(self.take(state.numbers).failed_frames(state.messages), state.numbers.shape)
            yield Failure(state.numbers[fails], f"the {self.name} backend's answer failed its check")

    def doubts(self, summary: Summary, failed: Array) -> Iterator[Doubt]:
        """What is known against its answers to this problem, given the frames that `failed` with none to take over.

        :meta private:
        """
        remedy = 'let other backends take over, as in backend=[Mine, "auto"]'
        if summary.settings.is_automatic:
            remedy = "no other backend could take over, so treat these beliefs with care"
        is_unsuited = ~np.atleast_1d(self.suits(summary))
        yield Doubt(is_unsuited, f"the {self.name} backend does not suit this matrix", remedy)
        yield Doubt(failed, f"the {self.name} backend's answer failed its check", remedy)

    def doubts_of_batch(self, summary: Summary, state: BatchState) -> Iterator[Doubt]:
        """What one batch's answer shows against itself. Every batch yields the same doubts, each with its own mask.

        :meta private:
        """
        yield from ()

    def overconfidence(self, summary: Summary) -> Overconfidence:
        """The words of its doubts, if it passes messages.

        :meta private:
        """
        return Overconfidence(self.name, self.input.is_continuous, summary.settings.is_default_run)

    def compiled_frames(self, settings: RunSettings) -> int:
        """How many frames `run_compiled` takes at once; 0 if it has no kernel that would pay.

        :meta private:
        """
        return 0

    def run_compiled(
        self, settings: RunSettings, keeps_beliefs: bool
    ) -> tuple[Sequence[BatchState], Sequence[BatchState]]:
        """The batches in the order in which they stopped, and the history, of a run from the start to the end.

        :meta private:
        """
        raise NotImplementedError


def in_blocks(backend: B, frames: Array, size: int) -> Iterator[B]:
    """The backends of some frames, `size` at a time."""
    return (backend.take(frames[first : first + size]) for first in range(0, frames.size, size))
