"""The frames on which a finished run of the dense iteration is not to be trusted. Each gives their numbers."""

import numpy as np

from ...diagnostics import runs
from ...diagnostics.coherence import has_outlying_eigenvalue
from ...diagnostics.false_alarms import WARNING_OF_A_FRAME
from ...numerics.arrays import Array, take_frames
from ..answer_checks import leaves_signal, too_noisy
from ..base import Backend
from ..batch import BatchState, FinishedRun
from ..large_system import is_large_in_real_terms
from ..summary import MANY_COLUMNS, Summary

#: The share of sound frames that fail the check of their answer, and so are solved a second time.
NEEDLESS_RETRIES = 1e-3
#: Beyond this many real columns that share falls as fast as the cost of a second try rises, which is as K³.
CHEAP_SEARCH_COLUMNS = 64
#: Up to this many real columns, a frame that stalls is solved a second time without proof that the matrix is at fault.
CHEAP_RETRY_COLUMNS = 200


def failed_by_the_matrix(dense: Backend, run: FinishedRun, summary: Summary) -> Array:
    """Those that another backend should take."""
    if not summary.settings.is_default_run:
        # With no tolerance, a named ansatz is to take just its steps, stalled or not.
        return _gone_wrong(dense, run, CHEAP_RETRY_COLUMNS, counts_stalls=summary.settings.tolerance > 0)
    # Under a heavy load, beliefs that grow sure too soon oscillate, or leave residuals beyond the stated noise.
    is_fragile = summary.is_loaded and dense.output.is_gaussian and summary.real_columns <= MANY_COLUMNS
    failed = [_gone_wrong(dense, run, MANY_COLUMNS if is_fragile else CHEAP_RETRY_COLUMNS, counts_stalls=True)]
    relative_cost = max(summary.real_columns / CHEAP_SEARCH_COLUMNS, 1) ** 3
    false_alarm = max(NEEDLESS_RETRIES / relative_cost, WARNING_OF_A_FRAME)
    for state in run.states:
        fails = leaves_signal(dense.output, dense.input, state, false_alarm)
        if is_fragile:
            fails = fails | too_noisy(dense.output, state)
        failed.append(state.numbers[fails])
    return np.concatenate(failed)


def oscillating(dense: Backend, run: FinishedRun, summary: Summary) -> Array:
    """Those that damping should mend: a g that is far from linear can overshoot, as can few rows."""
    last = run.last
    if last.iteration < 2 * runs.LEAST_STALLED_ITERATIONS or run.settled.all():
        return last.numbers[:0]
    if dense.output.is_gaussian:
        is_wide = summary.settings.is_default_run and is_large_in_real_terms(summary)
        return np.asarray(last.numbers[~run.settled & is_wide])
    recent = [_change_of(last, step) for step in run.history[-runs.RECENT_ITERATIONS :]]
    oscillates = ~run.settled & runs.oscillates(recent, dense.input.power)
    if dense.output.trusts:  # Damping does not mend a noise level that is wrongly trusted.
        oscillates &= ~too_noisy(dense.output, last)
    return np.asarray(last.numbers[oscillates])


def _gone_wrong(dense: Backend, run: FinishedRun, cheap_retry_columns: int, counts_stalls: bool) -> Array:
    """Those that diverged, or stalled through the matrix's fault."""
    last = run.last
    unsettled = ~run.settled | ~np.isfinite(last.change)
    if not unsettled.any():
        return last.numbers[:0]
    first = run.history[0]
    first_power = take_frames(_residual_power(first), first.places_of(last))
    wrong = unsettled & runs.has_diverged(first_power, _residual_power(last))
    if counts_stalls and last.iteration >= runs.LEAST_STALLED_ITERATIONS:
        halfway_change = _change_of(last, run.history[last.iteration // 2])
        stalled = unsettled & ~wrong & runs.has_stalled(halfway_change, last.change, dense.input.power)
        # Too low a trusted noise level stalls a run too, as does a load past the threshold, and no backend mends
        # those. Unless a second try is cheap, the matrix must be shown to be at fault.
        needs_proof = too_noisy(dense.output, last) | (dense.operator.shape[1] > cheap_retry_columns)
        suspects = np.flatnonzero(stalled & needs_proof)
        stalled[suspects] = _have_structure(dense, last.numbers[suspects])
        wrong |= stalled
    return np.asarray(last.numbers[wrong])


def _have_structure(dense: Backend, numbers: Array) -> list[bool]:
    if dense.operator.is_shared:  # One costly test then serves all frames.
        numbers = numbers[:1]
    return [has_outlying_eigenvalue(dense.operator.take(np.array([number]))) for number in numbers]


def _change_of(frames: BatchState, step: BatchState) -> Array:
    return np.asarray(step.change[step.places_of(frames)])


def _residual_power(state: BatchState) -> Array:
    assert state.messages.tuning is not None
    return state.messages.tuning.residual_power[:, 0]
