"""The linear detectors that message passing is measured against."""

import attrs

from ..numerics.arrays import Field, Moments
from .covariance import Covariance
from .dense import Dense


@attrs.frozen(eq=False)
class MatchedFilter(Dense):
    """Aᵀy, with the other symbols counted as noise: the first step of the dense iteration."""

    name = "matched"
    is_direct = is_linear = True


@attrs.frozen(eq=False, slots=False)
class LinearMMSE(Covariance):
    """The Gaussian posterior with each prior replaced, once and for all, by its mean and variance.

    It iterates only to learn an unknown noise level.
    """

    name = "lmmse"
    default_damping = 0.0
    cooling_steps = 0
    is_linear = True

    def match_symbols(self, old: Field, cavity: Field, belief: Moments) -> Field:
        return old
