"""Whether the observations call for symbols of another size than the prior's points, as 0 and 1 do under ±1.

Under the right prior the residual y − A·m points along A·m only by as much as the beliefs are unsure. A frame's
*projection* is three numbers, each over the noise variance: a lower and an upper bound on how far (y − A·m)·A·m exceeds
that, and the variance of the excess, which for sure beliefs is |A·m|².
"""

import numpy as np
from scipy import special

from ..numerics.arrays import Array, Field, Moments
from .false_alarms import WARNING_OF_A_BATCH

#: Symbols that seem too large or too small by less than this share pass.
LEAST_WRONG_SIZE = 0.12


def projection_of_field(field: Field, belief: Moments) -> Array:
    """(B, 3), from the messages, in which h − Γ·m is the residual's correlation with each column."""
    h, gamma = field
    own_field = gamma * belief.mean
    expected = gamma * belief.variance
    excess = np.vecdot(belief.mean, h - own_field) - expected.sum(axis=1)
    # An unsure mean moves with the noise, which by Stein's identity adds the second term.
    variance = np.vecdot(belief.mean, own_field) + np.vecdot(expected, expected)
    has_a_direction = belief.mean.any(axis=1, keepdims=True)  # The residual cannot point along means of zero.
    return np.asarray(np.array([excess, excess, variance], float).T * has_a_direction)


def projection_of_residual(y: Array, u: Array, most_expected: Array | float, noise: Array) -> Array:
    """(B, 3), from u = A·m, the most that unsure beliefs could add to the projection, and the noise, (B, 1)."""
    along = np.vecdot(y - u, u)
    return np.asarray(np.array([along - most_expected, along, np.vecdot(u, u)], float).T / noise)


def has_wrong_size(projections: Array, rows: int) -> Array:
    """Which frames do, (B,). All frames are also tested together, since a small one cannot tell."""
    frames = len(projections)
    fails = _is_significant(projections.sum(axis=0, keepdims=True), rows * frames, WARNING_OF_A_BATCH)
    if frames > 1:
        fails = fails | _is_significant(projections, rows, WARNING_OF_A_BATCH / frames)
    has_a_say = projections[:, 2] > 0
    return np.asarray(fails & has_a_say)


def _is_significant(projections: Array, rows: int, false_alarm: float) -> Array:
    lower, upper, variance = projections.T
    excess = np.maximum(lower, -upper)
    is_large: Array = excess > LEAST_WRONG_SIZE * variance
    if not is_large.any():
        return is_large
    return np.asarray(is_large & (excess**2 > special.stdtrit(rows / 2, false_alarm) ** 2 * variance))
