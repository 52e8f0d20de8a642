"""Whether a run's messages can settle: the de Almeida–Thouless condition."""

import numpy as np
from scipy import special

from ..backends import Backend
from ..numerics.arrays import Array
from .parts import Part

#: In a run that has not settled, λ at any one step rests on the few symbols that happen to be undecided. So it is
#: averaged over this many draws of how far the fields wander, unless they move by less than `STILL` over √power.
DRAWS, STILL = 32, 0.1


def stability(backend: Backend, part: Part) -> Array:
    """λ = c·e₂·mean((∂g/∂u)²)·mean((∂m/∂h)²) of a part's frames, (B,)."""
    if not backend.uses_ansatz:
        return np.zeros(part.numbers.size)
    own, channel, field = backend.take(part.numbers), part.channel(backend), part.messages.field
    if (known := own.stability(part.messages)) is not None:
        return known
    operator, squared_slope, h = own.operator, np.square(_slope(own, part), dtype=float), field.field
    change = np.broadcast_to(part.change[:, None] * backend.graph.shape[1] / h.shape[1], h.shape)
    wander = np.sqrt(operator.precision(squared_slope * operator.field_variance(change)))
    wander *= wander * channel.power**0.5 > STILL
    draws = special.ndtri((np.arange(DRAWS) + 0.5) / DRAWS) if wander.any() else np.zeros(1)
    responses = (channel.squared_response(field._replace(field=h + wander * z)) for z in draws)
    return operator.growth(squared_slope, np.asarray(sum(responses)) / draws.size)[:, 0]


def _slope(backend: Backend, part: Part) -> Array:
    field, _, cavity, tuning, _, _, beyond = part.messages
    if tuning is not None and tuning.rule is not None:
        return backend.output.slope(cavity, tuning, None if beyond is None else beyond.of_rows)
    # Expectation propagation under Gaussian noise has no g, but its Γ is the column's energy times the slope.
    energy = np.mean(backend.operator.column_energy, axis=1, keepdims=True)
    return np.asarray(field.precision.mean(axis=1, keepdims=True) / np.where(energy > 0, energy, 1))
