"""Runs a schedule on a backend."""

import warnings
from collections import deque
from collections.abc import Iterator
from itertools import chain

import attrs
import numpy as np

from ..ansatz import Ansatz
from ..ansatz.gaussian_rule import make_tuner
from ..ansatz.replicas import default_ansatz
from ..backends import BACKENDS, BASELINES
from ..backends.base import Backend
from ..backends.gram import Gram
from ..graph import FactorGraph, Flooding, Schedule
from ..likelihoods import Gaussian
from ..numerics import checks
from ..numerics.arrays import Array, take_frames
from . import choice, doubts
from .convergence import DEFAULT_TOLERANCE, gone_wrong, settled
from .result import Result
from .snapshot import Part, Snapshot
from .state import State

DEFAULT_ITERATIONS = 100


@attrs.frozen(eq=False, repr=False, slots=False)
class Scheduler:
    """Passes messages on a graph. `steps()` yields every half-step, and `run()` is a loop over it.

    `backend` is "nodes", "edges", "dense" or "covariance", a baseline ("matched", "lmmse", "exact"), or "auto";
    `chosen_backend` and `reason` say what runs and why. A frame stops once D, the mean squared change of its
    beliefs as it would be without damping, is below `tolerance`. With `tolerance=0` it runs all `max_iterations`.
    With `pool`, the frames share one estimate of the noise and stop together.

    >>> graph = fg.FactorGraph([[1, 1], [1, -1], [-1, 1]], [0.1, 1.9, -2.2])
    >>> scheduler = Scheduler(graph, schedule=fg.Sequential())
    >>> kept = list(scheduler.steps())[2]
    >>> scheduler.chosen_backend, scheduler.run(kept).estimate
    ('edges', array([ 1., -1.]))
    """

    graph: FactorGraph
    ansatz: Ansatz | None = None
    schedule: Schedule = Flooding()
    backend: str = attrs.field(default="auto", kw_only=True, validator=checks.one_of("auto", *BACKENDS))
    max_iterations: int = attrs.field(default=DEFAULT_ITERATIONS, kw_only=True, validator=checks.count())
    tolerance: float = attrs.field(default=DEFAULT_TOLERANCE, kw_only=True, validator=checks.non_negative)
    pool: bool = attrs.field(default=False, kw_only=True)
    _choice: choice.Choice = attrs.field(init=False)
    _engine: Backend = attrs.field(init=False)

    def __attrs_post_init__(self) -> None:
        checks.check_instance("graph", self.graph, FactorGraph, "FactorGraph(matrix, observations)")
        checks.check_instance("schedule", self.schedule, Schedule, "Flooding()")
        object.__setattr__(self, "_choice", choice.choose(self.graph, self.schedule, self.backend))
        object.__setattr__(self, "_engine", self._build(self._choice.backend))

    @property
    def chosen_backend(self) -> str:
        return self._choice.backend

    @property
    def reason(self) -> str:
        return self._choice.reason

    def start(self) -> State:
        """The state before any message."""
        return self._start(self._engine.numbers)

    def steps(self, start: State | None = None) -> Iterator[State]:
        """Every half-step from the start, or from a kept state, which may come from other settings on this backend."""
        state = self.start() if start is None else self._checked(start)
        stopped, running = state._parts[:-1], state._parts[-1]
        before, history, position = state._before, state._history, state._position
        engine, shape, past = self._engine.take(running.numbers), self.graph.shape, tuple(map(Part.light, stopped))
        while running.iteration < self.max_iterations:
            if position == 0 and (self.tolerance > 0 or engine.is_direct):
                done = settled(self._engine, running, self.tolerance)
                if done.all():
                    return
                if done.any() and not self.pool:
                    stopped = (*stopped, take_frames(running, np.flatnonzero(done)))
                    past = (*past, stopped[-1].light())
                    going = np.flatnonzero(~done)
                    before = running = take_frames(running, going)
                    engine = engine.take(going)
            turns = self.schedule.turns(*shape, running.iteration)
            if position >= len(turns):
                raise ValueError(f"{type(self.schedule).__name__}.turns gave {len(turns)} half-steps, too few to go on")
            for turn in turns[position:]:
                send = engine.factors_send if turn.sender == "factors" else engine.variables_send
                messages = send(running.messages if position else engine.tune(running.messages), turn)
                position = (position + 1) % len(turns)
                if position:
                    running = Part(running.numbers, messages, *running[2:])
                else:
                    before = running = before.followed_by(messages, shape[1])
                    history = (*history, (*past, running.light()))
                yield State(self._engine, (*stopped, running), running.iteration, turn, position, before, history)

    def run(self, start: State | None = None) -> Result:
        """Run to the end. With `backend="auto"`, frames on which dense goes wrong are run again on covariance."""
        return warn_of(self._run(start))

    def _run(self, start: State | None = None) -> Result:
        ends = self._run_blocks(self._engine.numbers) if start is None else [self._last(start)]
        backend, reason, converged = self.chosen_backend, self.reason, self._converged(ends)
        unsuited = np.zeros(self._engine.numbers.size, bool) | self._choice.unsuited
        if self.backend == "auto" and backend == "dense" and choice.covariance_is_affordable(self.graph):
            again, unsuited = unsuited, np.zeros_like(unsuited)
            for end in ends if not converged.all() else ():
                again[gone_wrong(end, self.tolerance)] = True
            if again.any():
                ends += attrs.evolve(self, backend="covariance")._run_blocks(np.flatnonzero(again))
                converged = self._converged(ends)
                backend = "covariance" if again.all() else "dense+covariance"
                reason = (
                    f"the dense iteration did not suit the matrix{doubts.in_frames(again)}, so covariance took over"
                )
        parts = tuple(chain.from_iterable(end._parts for end in ends))
        final = Snapshot(self._engine, parts, max(end.iteration for end in ends))
        texts = doubts.of_run(final, unsuited, converged | (self.tolerance == 0))
        histories = [end._history for end in ends]
        return Result(self._engine, parts, final.iteration, backend, reason, texts, converged, histories)

    def _converged(self, ends: list[State]) -> Array:
        """By frame; those that stopped before their block's last part had settled."""
        converged = np.ones(self._engine.numbers.size, bool)
        for end in ends:
            *stopped, last = end._parts
            for part in stopped:
                converged[part.numbers] = True
            converged[last.numbers] = settled(end._backend, last, self.tolerance)
        return converged

    def _run_blocks(self, numbers: Array) -> list[State]:
        """The last state of each block of frames. Blocks bound the memory and keep the matrices in the cache."""
        size = numbers.size if self.pool else self._engine.frames_a_block()
        return [self._last(self._start(numbers[first : first + size])) for first in range(0, numbers.size, size)]

    def _last(self, start: State) -> State:
        """The last state, without the messages that only going on would need: the next block can use their memory."""
        end = deque(chain([start], self.steps(start)), maxlen=1)[0]
        parts = tuple(part._replace(messages=part.messages._replace(store=None)) for part in end._parts)
        return State(end._backend, parts, end.iteration, end.turn, 0, parts[-1], end._history)

    def _build(self, name: str) -> Backend:
        frames, likelihood, kind = self.graph._frames, self.graph.likelihood, BACKENDS[name]
        if name in BASELINES and self.ansatz is not None:
            raise ValueError(f"the {name} baseline uses no ansatz; leave ansatz out")
        if kind.is_linear and type(likelihood) is not Gaussian:
            likelihood = Gaussian()
        ansatz = default_ansatz(likelihood) if self.ansatz is None else self.ansatz
        checks.check_instance("ansatz", ansatz, Ansatz, "RS()")
        tuner = make_tuner(ansatz, likelihood, self.pool)
        if name == "dense" and Gram.pays(frames, tuner):
            kind = Gram
        damping = kind.default_damping if self.schedule.damping is None else float(self.schedule.damping)
        return kind(self.graph, frames, tuner, damping, np.arange(frames.count))

    def _start(self, numbers: Array) -> State:
        part = Part(numbers, self._engine.take(numbers).start(), 0, np.zeros(numbers.size, np.float32), None)
        return State(self._engine, (part,), 0, None, 0, part, ())

    def _checked(self, state: State) -> State:
        checks.check_instance("start", state, State, "one that steps() yielded")
        theirs, ours = state._backend, self._engine
        if (theirs.graph.frame_shape, theirs.graph.shape) != (ours.graph.frame_shape, ours.graph.shape):
            raise ValueError(f"start is a state of {theirs.graph!r}, whose shape is not this graph's")
        alike = type(theirs) is type(ours) and (ours.name != "covariance" or type(theirs.tuner) is type(ours.tuner))
        if not alike and not (theirs.takes_turns and ours.takes_turns):
            raise ValueError(f"start holds {theirs.name} messages that this run cannot take up; keep backend and noise")
        return state

    def __repr__(self) -> str:
        settings = f"{self._engine.tuner.ansatz!r}, {self.schedule!r}"
        return f"{type(self).__name__}({self.graph!r}, {settings}, on {self.chosen_backend}: {self.reason})"


def warn_of(result: Result) -> Result:
    """Give the result's doubts as warnings, from the line that called the caller."""
    for text in result.warnings:
        warnings.warn(text, checks.InferenceWarning, stacklevel=3)
    return result
