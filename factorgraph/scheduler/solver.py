"""The second half of the policy: it runs the frames, checks their answers, and solves some again in another way."""

import attrs
import numpy as np

from ..backends import Backend
from ..backends.exact import ImpossibleError
from ..graph.factor_graph import with_likelihood
from ..graph.schedule import sees_state
from ..likelihoods import Gaussian
from ..numerics.arrays import Array
from . import policy
from .failures import gone_wrong, leaves_signal, swings
from .noise_tests import FALSE_ALARM, too_noisy
from .request import Request
from .run import Run
from .solution import Block, Solution, Stepper, in_frames, starts

#: The share of sound frames that fail the check of their answer, and so are solved a second time. Beyond this many
#: real columns it falls as fast as the cost of that rises.
NEEDLESS_RETRIES, CHEAP_SEARCH_COLUMNS = 1e-3, 64
#: Up to this many real columns, a frame that stalls is solved a second time without proof that the matrix is at fault.
CHEAP_RETRY_COLUMNS = 200
#: Up to this share of a pool's frames can fail without spoiling its noise level.
FEW_OF_A_POOL = 0.01
DAMPING_AGAINST_SWINGS = 0.5


def solve(
    request: Request, choice: policy.Choice, stepper: Stepper, history: bool = True, kept: Run | None = None
) -> Solution:
    """Run every frame, from the start or from a `kept` run."""
    solver = Solver(stepper, history, kept, np.zeros(choice.backend.numbers.size, bool))
    try:
        solver.solve(request, choice, ~solver.failed)
    except ImpossibleError:
        if not choice.is_free:
            raise
        # Message passing smooths a hard likelihood, and so still finds the symbols that come nearest.
        choice = policy.by_matrix(request, True)._replace(reason="no vector of symbols fits the observations exactly")
        return solve(request, choice, stepper, history)
    reason, least_iterations = "; ".join(solver.reasons), request.max_iterations * (request.tolerance == 0)
    checks = (solver.failed, least_iterations) if choice.is_free else (None, 0)
    solution = Solution(choice.backend, solver.blocks, reason or choice.reason, *checks)
    broken = solution.gather(lambda _, part: ~np.isfinite(part.change))
    if broken.any():
        raise ValueError(f"the iteration overflowed{in_frames(broken)}; try damping, or float64")
    return solution


@attrs.define
class Solver:
    """Collects finished blocks, of which a later one overrides an earlier. Frames are chosen by masks, (B,)."""

    stepper: Stepper
    history: bool
    kept: Run | None
    #: The frames that the dense iteration does not suit.
    failed: Array
    blocks: list[Block] = attrs.Factory(list)
    reasons: list[str] = attrs.Factory(list)

    def solve(self, request: Request, choice: policy.Choice, frames: Array) -> None:
        first, _, free, unsuited = choice
        failed, swinging = frames & unsuited, np.zeros_like(frames)
        second = policy.for_any_matrix(request, free) if failed.any() else None
        blocks = self._finish(request, first, frames & (~failed | (second is None)))
        for block in blocks if request.backend == "auto" and first.name == "dense" else ():
            failed[_failed_frames(request, block, free)] = True
            swinging[_frames_to_damp(request, block)] = True
        if failed.any() and (second := second or policy.for_any_matrix(request, free)):
            if free and first.output.pools_gaussian_level:
                second, failed = _keeping_the_pool(request, second, blocks, failed)
            self._finish(request, second, failed)
            self.reasons.append(
                f"the dense iteration did not suit the matrix{in_frames(failed)}, so {second.name} took over"
            )
            swinging &= ~failed
        if swinging.any():
            swinging = frames if request.pool else swinging
            self._finish(request, attrs.evolve(first, damping=DAMPING_AGAINST_SWINGS), swinging)
            self.reasons.append(f"the messages swung to and fro{in_frames(swinging)}, so they were damped")
        self.failed[frames] = failed[frames]

    def _finish(self, request: Request, backend: Backend, frames: Array) -> list[Block]:
        together = request.pool or sees_state(request.schedule)
        runs = [self.kept] if self.kept else starts(backend, np.flatnonzero(frames), self.history, together)
        blocks = [Block.finish(backend, run, self.stepper, request.tolerance) for run in runs]
        self.blocks, self.kept = self.blocks + blocks, None
        return blocks


def _keeping_the_pool(request: Request, second: Backend, blocks: list[Block], again: Array) -> tuple[Backend, Array]:
    """A few frames are told the level that the others found. More, or one that diverged, may have spoilt it."""
    (pool,) = blocks[0].parts
    assert pool.messages.tuning is not None
    if again.mean() > FEW_OF_A_POOL or not np.all(pool.change < second.input.power):
        return second, np.ones_like(again)
    graph = with_likelihood(request.graph, Gaussian(np.asarray(pool.messages.tuning.noise_variance).item()))
    return policy.build(attrs.evolve(request, graph=graph), second.name), again


def _failed_frames(request: Request, block: Block, free: bool) -> Array:
    """The numbers of the frames whose dense run is not to be trusted."""
    if block.backend.runs_two_sides:  # No other backend could take them.
        return block.parts[-1].numbers[:0]
    if not free:
        # With no tolerance, a named ansatz is to take just its steps, stalled or not.
        return gone_wrong(block, request.tolerance > 0, CHEAP_RETRY_COLUMNS)
    # Under a heavy load, beliefs that grow sure too soon swing about, or leave residuals beyond the stated noise.
    dense, columns, most = block.backend, block.backend.operator.shape[1], policy.MOST_AUTOMATIC_COLUMNS["search"]
    is_fragile = policy.is_loaded(*request.graph.matrix.shape[-2:]) and dense.output.is_gaussian and columns <= most
    failed = [gone_wrong(block, True, most if is_fragile else CHEAP_RETRY_COLUMNS)]
    false_alarm = max(NEEDLESS_RETRIES * min(CHEAP_SEARCH_COLUMNS / columns, 1) ** 3, FALSE_ALARM)
    for part in block.parts:
        fails = leaves_signal(dense, part, false_alarm) | (is_fragile & too_noisy(dense, part))
        failed.append(part.numbers[fails])
    return np.concatenate(failed)


def _frames_to_damp(request: Request, block: Block) -> Array:
    """A g that is far from linear can overshoot. Damping mends that, but not a noise level that is wrongly trusted."""
    backend, last = block.backend, block.parts[-1]
    is_open = request.schedule.damping is None and request.tolerance > 0 and not backend.damping
    if not is_open or backend.output.is_gaussian or backend.runs_two_sides:
        return last.numbers[:0]
    return np.asarray(last.numbers[swings(block) & ~(backend.output.trusts & too_noisy(backend, last))])
