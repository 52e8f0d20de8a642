"""A run of the dense iteration that a kernel takes to its end, recorded as the half-steps would have recorded it."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ...graph.schedule import floods
from ...numerics.arrays import Array, Field, Moments, as_index, take_frames
from ...numerics.threads import in_threads, ranges
from ..base import Backend
from ..batch import NO_BELIEF, NO_FIELD, BatchState
from ..convergence import POWER_WEIGHT
from ..messages import NOT_KEPT, Messages
from ..summary import RunSettings
from .kernel_matrices import Entries, entries_of

if TYPE_CHECKING:
    from .dense_numba import Problem

#: With fewer entries or bytes of signs than this in all its matrices, a job is over long before numba has loaded.
SMALLEST_COMPILED = 2 * 10**6
#: The kernel takes no more frames at a time than could leave a trace of this many numbers.
LONGEST_TRACE = 2**24
#: A block has this many real rows in all.
BLOCK_ROWS = 2**22
#: What the kernel takes for a noise level that is to be estimated, and for a tolerance that no run meets.
UNSET = -1.0


def compiled_frames(dense: Backend, settings: RunSettings) -> int:
    """How many frames the kernel can take at once; 0 if it would not pay, or would hide something that was asked."""
    operator = dense.operator
    rows, columns = operator.shape
    entries = entries_of(operator, dense.output.observed.values.dtype)
    if operator.is_shared or entries.stored_numbers < SMALLEST_COMPILED:
        return 0
    if settings.max_iterations * columns > LONGEST_TRACE:
        return 0
    if dense.damping or settings.pool or not floods(settings.schedule):
        return 0
    has_closed_forms = dense.output.is_gaussian and dense.input.levels is not None
    are_rows_alike = operator.row_energy.shape[1] == 1 and dense.output.observed.informative is None
    is_all_real_or_all_complex = operator.complex_rows == operator.complex_symbols
    if has_closed_forms and are_rows_alike and is_all_real_or_all_complex and entries.has_kernel():
        return max(BLOCK_ROWS // rows, 1)
    return 0


def run_compiled(dense: Backend, settings: RunSettings, keeps_beliefs: bool) -> tuple[list[BatchState], "History"]:
    """The frames that stopped early, if any, and those that took the most steps; and the history."""
    from .dense_numba import FIGURES, LastStep

    rows, columns = dense.operator.shape
    frames = dense.numbers.size
    dtype = dense.output.observed.values.dtype
    entries = entries_of(dense.operator, dtype)
    iterate = entries.kernel()
    problem = _problem(dense, entries, settings)
    last = LastStep(
        mean=np.empty((frames, columns), dtype),
        variance=np.empty((frames, columns), dtype),
        u=np.empty((frames, rows), dtype),
        steps=np.empty(frames, np.int64),
    )
    last_trace = np.empty((frames, FIGURES + columns), dtype)

    def trace_of(piece: slice) -> Array:
        trace = np.empty(((piece.stop - piece.start) * problem.most_steps, FIGURES + columns), dtype)
        written = iterate(problem, last, piece.start, piece.stop, trace)
        last_trace[piece] = trace[np.cumsum(last.steps[piece]) - 1]
        kept = trace[:written] if keeps_beliefs else trace[:written, :FIGURES]
        return kept.copy()

    size = max(min(entries.piece // (rows * columns), LONGEST_TRACE // (problem.most_steps * columns)), 1)
    history = History(dense, last.steps, np.concatenate(in_threads(trace_of, ranges(frames, size))))

    def finished(chosen: Array) -> BatchState:
        index = as_index(chosen)
        steps = last.steps[chosen]
        belief = Moments(last.mean[index], last.variance[index])
        state = _state(dense, chosen, last_trace[index], int(steps.min()), belief, last.u[index])
        earlier_power = history.rows(chosen, steps - 2)[:, :1] if state.iteration > 1 else None
        return state._replace(iterations=steps, earlier_power=earlier_power)

    ran_to_the_end = last.steps == len(history)
    return [finished(np.flatnonzero(mask)) for mask in (~ran_to_the_end, ran_to_the_end) if mask.any()], history


class History(Sequence[BatchState]):
    """The running frames after each iteration. Their states are made when they are asked for, which is seldom."""

    def __init__(self, dense: Backend, steps: Array, trace: Array) -> None:
        self._dense = dense
        self._steps = steps
        self._trace = trace
        self._starts = np.cumsum(steps) - steps

    def rows(self, frames: Array, steps: Array | int) -> Array:
        return np.asarray(self._trace[self._starts[frames] + steps])

    def __len__(self) -> int:
        return int(self._steps.max())

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[step] for step in range(len(self))[index]]
        step = range(len(self))[index]
        running = np.flatnonzero(self._steps > step)
        return _state(self._dense, running, self.rows(running, step), step + 1, NO_BELIEF, NOT_KEPT)


def _state(dense: Backend, frames: Array, trace: Array, iteration: int, belief: Moments, u: Array) -> BatchState:
    """From each frame's row of a trace. The channel finds the tuning again from the residuals' power and X."""
    power, X, squared_step, h = np.split(trace, [1, 2, 3], axis=1)
    slope, tuning = dense.output.take(as_index(frames)).tune_to_power(power, X)
    field = Field(h, take_frames(dense.operator.column_energy, frames) * slope) if h.size else NO_FIELD
    messages = Messages(field, belief, Moments(u, X), tuning)
    return BatchState(dense.numbers[frames], messages, iteration, squared_step[:, 0] / dense.graph.shape[1], None)


def _problem(dense: Backend, entries: Entries, settings: RunSettings) -> "Problem":
    from .dense_numba import Problem

    operator = dense.operator
    observed = dense.output.observed
    columns = operator.shape[1]

    def by_frame(values: Array | float, width: int = 1) -> Array:
        return np.array(np.broadcast_to(values, (dense.numbers.size, width)), float, order="C")

    # Read-only and writable arrays would each get a compile of their own.
    matrices = entries.view()
    matrices.flags.writeable = False
    levels = np.array(dense.input.levels, float)
    weights = np.zeros((1, 1, levels.size)) if dense.input.log_weights is None else dense.input.log_weights
    noise = UNSET if dense.output.fixed_noise is None else dense.output.fixed_noise
    allowed_change = settings.tolerance * dense.input.power * dense.graph.shape[1] if settings.tolerance else UNSET
    return Problem(
        matrices=matrices,
        observations=np.array(observed.values, order="C"),
        gain=entries.gain,
        row_energy=by_frame(operator.row_energy).ravel(),
        column_energy=by_frame(operator.column_energy, columns),
        noise=by_frame(noise).ravel(),
        floor=by_frame(observed.floor).ravel(),
        levels=levels,
        log_weights=np.array(np.broadcast_to(weights.mT, (len(weights), levels.size, columns)), float, order="C"),
        allowed_change=float(allowed_change),
        allowed_drift=settings.tolerance / POWER_WEIGHT,
        most_steps=int(settings.max_iterations),
    )
