"""When a frame has come to rest."""

import numpy as np

from ..backends import Backend
from ..numerics.arrays import Array
from .parts import Part
from .request import DEFAULT_TOLERANCE

#: Saturated beliefs stop moving before the noise estimate does, so the squared relative change of the residuals'
#: power counts too, with this weight: about 3% at the default tolerance.
POWER_WEIGHT = 1e-3


def settled(backend: Backend, part: Part, tolerance: float) -> Array:
    """Which of a backend's frames have converged. Damping shrinks every step, so the tolerance shrinks with it."""
    beyond = part.messages.beyond
    if beyond is None:
        return _at_rest(backend, part, tolerance)
    # Beliefs that freeze on an impossible estimate have not found what they were after.
    is_pending = np.logical_or(beyond.is_moving, beyond.is_impossible)
    return np.asarray(solved(part) | (_at_rest(backend, part, tolerance) & ~is_pending))


def solved(part: Part) -> Array:
    """Which frames have the one solution that their ansatz seeks. They stop whatever the tolerance."""
    beyond = part.messages.beyond
    return np.full(part.numbers.size, beyond is not None and part.iteration > 0 and beyond.is_solved)


def _at_rest(backend: Backend, part: Part, tolerance: float) -> Array:
    if backend.is_direct or part.iteration < 2:
        return np.full(part.numbers.size, backend.is_direct and part.iteration > 0)
    tuning, allowed = part.messages.tuning, (tolerance or DEFAULT_TOLERANCE) * (1 - backend.damping) ** 2
    at_rest: Array = ~(part.change > allowed * backend.input.power)
    if tuning is None or part.earlier_power is None or not at_rest.any():
        return at_rest
    if tuning.provisional is not None:
        at_rest &= ~tuning.provisional[:, 0]
    power, rounding = tuning.residual_power, 1e3 * backend.output.observed.floor
    drift = POWER_WEIGHT * np.square((power - part.earlier_power) / (power + rounding))[:, 0]
    return np.asarray(at_rest & ~(drift > allowed))
