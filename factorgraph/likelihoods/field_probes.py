"""What a likelihood that is not an additive noise says of the field before any message is sent."""

import numpy as np

from ..numerics.arrays import Array
from .base import AdditiveNoise, Likelihood
from .rows import with_side

#: A probe looks at this many rows of a frame.
PROBED_ROWS = 32
#: A guess of the field's power moves by this factor, at most so many times, while that gains this many nats a row.
FACTOR = 10.0
MOST_MOVES = 24
LEAST_GAIN = 0.5
#: A close search looks at this many rows, and moves by this factor.
FINE_ROWS = 1024
FINE_FACTOR = 1.1


def power_correction(likelihood: Likelihood, y: Array, side: dict[str, Array], guess: Array) -> Array:
    """The factor, (B, 1), by which a guess of the field's power is far off, as one from counts is. Else 1.

    Where the sign is hidden, the first steps have nothing but this power to go by, and so it is found closely.
    """
    factors = _climb(*_probed(likelihood, y, side), guess, FACTOR, LEAST_GAIN)
    if hides_sign(likelihood, y, side, factors * guess):
        factors *= _climb(*_probed(likelihood, y, side, FINE_ROWS), factors * guess, FINE_FACTOR, 0.0)
    return factors


def _climb(rows: Likelihood, y: Array, guess: Array, factor: float, least_gain: float) -> Array:
    def fit(factors: Array) -> Array:
        try:
            with np.errstate(all="ignore"):
                return np.asarray(rows.smoothed(y, 0.0, guess * factors).log_value.mean(axis=1, keepdims=True))
        except ValueError:  # No field of that power can have made the observations.
            return np.full(factors.shape, -np.inf)

    factors = np.ones((len(y), 1))
    best = fit(factors)
    for step in (1 / factor, factor):
        for _ in range(MOST_MOVES):
            found = fit(step * factors)
            is_better = found > best + least_gain
            if not is_better.any():
                break
            factors = np.where(is_better, step * factors, factors)
            best = np.where(is_better, found, best)
    return factors


def hides_sign(likelihood: Likelihood, y: Array, side: dict[str, Array], field_power: Array | float) -> bool:
    """Whether a field and its negative explain the observations equally well, as when only its size is measured."""
    if isinstance(likelihood, AdditiveNoise) or likelihood.is_learned:
        return False
    rows, y = _probed(likelihood, y, side)
    fields = np.sqrt(field_power) * np.linspace(0.5, 2, y.shape[1])
    with np.errstate(all="ignore"):
        positive = rows.log_probability(y, fields)
        negative = rows.log_probability(y, -fields)
    return bool(np.isfinite(positive).any() and np.allclose(positive, negative, rtol=1e-9, atol=0))


def _probed(
    likelihood: Likelihood, y: Array, side: dict[str, Array], count: int = PROBED_ROWS
) -> tuple[Likelihood, Array]:
    rows = slice(None, None, max(y.shape[1] // count, 1))
    return with_side(likelihood, {name: values[:, rows] for name, values in side.items()}), y[:, rows].astype(float)
