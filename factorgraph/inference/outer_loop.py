"""Whatever the rows alone do not settle is learned around the detector, in this one loop."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..diagnostics.doubts import Doubt, in_frames
from ..factors import SymbolFactor
from ..factors.exchange import FactorExchange
from ..numerics.arrays import Array
from ..scheduler.blocks import Runner
from ..scheduler.request import Request
from .policy import solve
from .solution import Solution
from .table import PolicyTable

#: An answer on trial stands only if it raises ln P(y) by this much, which is the price of its further parameters.
LEAST_GAIN = 4.0
#: ln P(y) of a run that has overflowed.
LEAST_EVIDENCE = -1e300


class Trial(NamedTuple):
    """Another problem for some frames, each of which keeps its answer only if it explains the frame better."""

    request: Request
    frames: Array
    #: What those frames showed, and what was done about it.
    finding: str
    action: str
    #: Which frames of its solution may be kept, if not all.
    admits: Callable[[Solution], Array] | None = None


class Learned(NamedTuple):
    """What a result shows in place of the last detection's own, where that was of a problem that the loop made up."""

    matrix: Array
    #: One for all frames, or an array of them.
    likelihood: Any
    #: (B,) each. The second takes ln P(y) back to the user's observations.
    noise_variance: Array
    log_jacobian: Array
    has_settled: Array


class FactorsLearned(NamedTuple):
    """What a result shows of the factors beside the rows."""

    factors: tuple[SymbolFactor, ...]
    #: None if they were enumerated with the rows, and so left the prior alone.
    exchange: FactorExchange | None
    #: (B,).
    has_settled: Array


class Learner(ABC):
    """One part of the outer loop. It lives for one call, and may remember what it likes."""

    #: Whether the noise that it states to the detector is its own estimate, and not the user's.
    learns_noise = False
    #: Whether it must see the beliefs after the other learners' trials, so that those follow every detection.
    needs_trials_each_round = False

    def start(self, request: Request) -> Request:
        """The problem for the first detection."""
        return request

    @abstractmethod
    def update(self, request: Request, solution: Solution) -> Request:
        """The problem with a new likelihood, matrix or prior; the same object once nothing moves."""

    def hear_of(self, frames: Array) -> None:  # noqa: B027
        """Before `update`: earlier learners have changed the problem of the frames in this mask."""

    @property
    def moved(self) -> Array | None:
        """A mask of the frames whose matrix, noise or prior its last update changed; None if any frame may differ."""
        return None

    def trials(self, request: Request, solution: Solution) -> Sequence[Trial]:
        """What is worth trying once all parts are at rest."""
        return ()

    def reasons(self) -> tuple[str, ...]:
        """What it did, for `Result.reason`."""
        return ()

    def doubts(self) -> Iterator[Doubt]:
        yield from ()

    def learned(self) -> Learned | None:
        return None

    def factors_learned(self) -> FactorsLearned | None:
        return None


def learn(request: Request, learners: Sequence[Learner], runner: Runner) -> tuple[Request, Solution]:
    """Detect, hand the beliefs to each learner, and detect again until nothing moves. Gives the last problem too."""
    for learner in learners:
        request = learner.start(request)
    table = PolicyTable(request)
    solution = solve(table, runner)
    tries_each_round = any(learner.needs_trials_each_round for learner in learners)
    moved = None
    of_trials: tuple[str, ...] = ()
    while True:
        if tries_each_round:
            tried = _after_trials(solution, learners, table, runner, moved)
            if moved is None:  # Only then do the reasons count all frames.
                of_trials = tried.reasons[len(solution.reasons) :]
            solution = tried._replace(reasons=solution.reasons)
        revised, moved = _updated(request, solution, learners)
        if revised is request:
            break
        request = revised
        table = PolicyTable(request, table)
        runner.round += 1
        solution = solve(table, runner) if moved is None else solve(table, runner, moved).after(solution, moved)
    for learner in learners:
        solution = solution._replace(reasons=solution.reasons + learner.reasons())
        if not tries_each_round:
            solution = _after_trials(solution, [learner], table, runner)
    solution = solution._replace(reasons=solution.reasons + of_trials)
    solution.check_finite()
    return request, solution


def _updated(request: Request, solution: Solution, learners: Sequence[Learner]) -> tuple[Request, Array | None]:
    """The next problem, and a mask of the frames in which it differs; None if that is all."""
    moved = np.zeros(solution.frames, bool)
    for learner in learners:
        if moved.any():
            learner.hear_of(moved)
        revised = learner.update(request, solution)
        if revised is not request:
            moved |= True if learner.moved is None else learner.moved
        request = revised
    return request, None if moved.all() else moved


def _after_trials(
    solution: Solution, learners: Sequence[Learner], table: PolicyTable, runner: Runner, frames: Array | None = None
) -> Solution:
    """On the frames of a mask, by default all."""
    for learner in learners:
        for trial in learner.trials(table.request, solution):
            if frames is not None:
                trial = trial._replace(frames=trial.frames & frames)
            if trial.frames.any():
                solution = _after_trial(solution, trial, table, runner)
    return solution


def _after_trial(solution: Solution, trial: Trial, table: PolicyTable, runner: Runner) -> Solution:
    rival = solve(PolicyTable(trial.request, table, is_trial=True), runner, trial.frames)
    gain = _evidence(rival, trial.frames) - _evidence(solution, trial.frames)
    if trial.request.pool:
        gain = np.full_like(gain, gain.sum())
    better = trial.frames & (gain > LEAST_GAIN)
    if trial.admits is not None:
        better &= trial.admits(rival)
    if not better.any():
        return solution
    reason = f"{trial.finding}{in_frames(better)}, so {trial.action}"
    names = rival.only(better).names
    if names != solution.names:
        reason += f" on {' and '.join(names)}"
    return solution.overridden_by(rival, better)._replace(reasons=(*solution.reasons, reason))


def _evidence(solution: Solution, frames: Array) -> Array:
    """ln P(y) of some frames, and 0 for the others. NaN, which wins no comparison, if a backend has no estimate."""
    with np.errstate(all="ignore"):
        evidence = solution.without_history().only(frames).log_evidence()
    if evidence is None:
        return np.full(frames.size, np.nan)
    return np.asarray(np.nan_to_num(evidence, nan=LEAST_EVIDENCE, neginf=LEAST_EVIDENCE))
