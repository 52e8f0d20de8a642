"""What vector AMP answers when a learned prior has used up the rows, as that of an image measured too thinly does.

No row is then left to tell that prior from a Gaussian one, and either answer alone is worse than their mixture.
"""

from functools import cached_property

import numpy as np

from ...numerics.arrays import Array, Moments
from .ridge import Ridge

#: The rows are used up if the fit has taken this share of the matrix's rank. A signal that is found takes far less.
USED_UP = 0.75
#: The rank counts the eigenvalues above this, with columns of unit energy.
LEAST_COUNTED = 1e-6


class _UnscaledRidge(Ridge):
    """A Gaussian prior has one variance in the symbols' own units."""

    @cached_property
    def norms(self) -> Array:
        return np.ones((1, 1))


def has_used_up_rows(ridge: Ridge, fitted: Array) -> Array:
    """(B, 1), from the degrees of freedom of the fit."""
    rank = ridge.spectrum.fitted(np.full((1, 1), LEAST_COUNTED))
    return np.asarray(fitted > USED_UP * rank)


def hedged(ridge: Ridge, belief: Moments, rows: Moments) -> Moments:
    """Even odds of the belief, and of the linear estimate from the rows' sites at the same power of the symbols."""
    power = np.mean(belief.mean**2 + belief.variance, axis=1, keepdims=True, dtype=float)
    linear = _UnscaledRidge(ridge.operator).solve(rows.mean, rows.variance / power, rows.variance, guess=None)
    half_gap = (linear - belief.mean) / 2
    return Moments(belief.mean + half_gap, belief.variance + half_gap**2)
