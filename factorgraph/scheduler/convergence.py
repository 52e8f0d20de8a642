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
    if backend.is_direct or part.iteration < 2:
        return np.full(part.numbers.size, backend.is_direct and part.iteration > 0)
    tuning, allowed = part.messages.tuning, (tolerance or DEFAULT_TOLERANCE) * (1 - backend.damping) ** 2
    at_rest: Array = ~(part.change > allowed * backend.input.power)
    if tuning is None or part.earlier_power is None or not at_rest.any():
        return at_rest
    if tuning.provisional is not None:
        at_rest &= ~tuning.provisional[:, 0]
    power, rounding = tuning.residual_power, 1e3 * backend.output.observed.floor
    return at_rest & ~(POWER_WEIGHT * np.square((power - part.earlier_power) / (power + rounding))[:, 0] > allowed)
