"""When a frame has come to rest, and when the dense iteration has gone wrong on it."""

import numpy as np

from ..backends.base import Backend
from ..numerics.arrays import Array, take_frames
from . import choice, doubts
from .snapshot import Part
from .state import State

DEFAULT_TOLERANCE = 1e-6
#: Saturated beliefs stop moving before the noise estimate does, so the squared relative change of the residuals'
#: power counts too, with this weight: about 3% at the default tolerance.
POWER_WEIGHT = 1e-3
#: A run this long has stalled if its D is above `STALLED_CHANGE` and has not halved over its second half.
LEAST_STALLED_ITERATIONS, STALLED_CHANGE = 8, 1e-4
CHEAP_RETRY_COLUMNS = 200


def settled(backend: Backend, part: Part, tolerance: float) -> Array:
    """Which of a part's frames have converged. Damping shrinks every step, so the tolerance shrinks with it."""
    tuning = part.messages.tuning
    if backend.is_direct or tuning is None or part.earlier_power is None:
        return np.full(part.numbers.size, backend.is_direct and part.iteration > 0)
    allowed = (tolerance or DEFAULT_TOLERANCE) * (1 - backend.damping) ** 2
    at_rest: Array = ~(part.change > allowed * backend.frames.prior.power)
    if tuning.provisional is not None:
        at_rest &= ~tuning.provisional[:, 0]
    if at_rest.any():
        power = tuning.residual_power
        rounding = 1e3 * take_frames(backend.frames.observed.floor, part.numbers)
        at_rest &= ~(POWER_WEIGHT * np.square((power - part.earlier_power) / (power + rounding))[:, 0] > allowed)
    return at_rest


def gone_wrong(end: State, tolerance: float) -> Array:
    """The numbers of the frames on which a finished dense run diverged, or stalled through the matrix's fault."""
    backend, last, first = end._backend, end._parts[-1], end._history[0][-1]
    assert last.messages.tuning is not None
    assert first.messages.tuning is not None
    unsettled = ~settled(backend, last, tolerance) | ~np.isfinite(last.change)
    if not unsettled.any():
        return last.numbers[:0]
    began = take_frames(first.messages.tuning.residual_power, np.searchsorted(first.numbers, last.numbers))
    wrong = unsettled & ~(last.messages.tuning.residual_power <= 2 * began)[:, 0]
    if tolerance > 0 and last.iteration >= LEAST_STALLED_ITERATIONS:
        halfway = end._history[last.iteration // 2][-1]
        earlier = halfway.change[np.searchsorted(halfway.numbers, last.numbers)]
        stalled = unsettled & (last.change > np.maximum(earlier / 2, STALLED_CHANGE * backend.frames.prior.power))
        # Too low a trusted noise level stalls a run too, as does a load past the threshold, and no backend mends
        # those. Unless a second try is cheap, the matrix must be shown to be at fault.
        needs_proof = doubts.too_noisy(backend, last) | (backend.frames.operator.shape[1] > CHEAP_RETRY_COLUMNS)
        operator, suspects = backend.frames.operator, np.flatnonzero(stalled & needs_proof & ~wrong)
        # Frames that share a matrix share the costly look at it.
        numbers = last.numbers[suspects[:1] if operator.is_shared else suspects]
        stalled[suspects] = [choice.is_structured(operator.take(number)) for number in numbers[:, None]]
        wrong |= stalled
    return np.asarray(last.numbers[wrong])
