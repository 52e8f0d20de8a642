"""Symbols of ±1."""

import attrs
import numpy as np
import numpy.typing as npt

from ..numerics.arrays import SAME_ARRAY, Array, Field, read_only
from .base import Prior
from .bits import check_llr, with_bit_llr

SIGNS = read_only([1.0, -1.0])


@attrs.frozen(repr=False)
class Binary(Prior):
    """Symbols of ±1; bit 0 is +1.

    Parameters
    ----------
    probability : float or array_like
        P(b = +1): one number, or (…, K) for a prior on each symbol.
    llr : array_like, optional
        LLRs from elsewhere, such as a decoder, (…, K). They add to the prior's own.

    Examples
    --------
    >>> Binary([0.5, 1.0]).weights
    array([[0.5, 0.5],
           [1. , 0. ]])
    """

    probability: Array = attrs.field(default=0.5, converter=read_only, eq=SAME_ARRAY, hash=False)
    llr: Array | None = attrs.field(
        default=None, kw_only=True, converter=attrs.converters.optional(read_only), eq=SAME_ARRAY, hash=False
    )
    points = SIGNS

    def __attrs_post_init__(self) -> None:
        if not np.all((self.probability >= 0) & (self.probability <= 1)):
            raise ValueError("probability must lie between 0 and 1; pass log-likelihood ratios as llr=")
        check_llr(self.llr, 1)

    @property
    def weights(self) -> Array:
        """The probabilities of +1 and −1, (…, 2), without `llr`."""
        return np.stack([self.probability, 1 - self.probability], axis=-1)

    @property
    def log_weights(self) -> Array | None:
        """ln of the weights with `llr`, up to a constant; None when both points are equally likely."""
        if self.llr is None and self.probability.ndim == 0 and self.probability == 0.5:
            return None
        return with_bit_llr(super().log_weights, self.labels, self.llr)

    @property
    def power(self) -> float:
        """E|b|², which is 1."""
        return 1.0

    def with_llr(self, llr: npt.ArrayLike) -> "Binary":
        """This prior with LLRs (…, K) on its bits."""
        return attrs.evolve(self, llr=llr)

    def log_belief(self, evidence: Field, log_weights: Array | None) -> Array:
        """±h plus the log-weights. b² = 1, so the precision drops out; leaving it in would only add rounding."""
        # The two points lie apart in memory, so that NumPy works on long runs.
        logits = np.array([evidence.field, -evidence.field]).transpose(*range(1, evidence.field.ndim + 1), 0)
        return logits if log_weights is None else logits + log_weights

    def __repr__(self) -> str:
        probability = "" if np.array_equal(self.probability, 0.5) else np.array2string(self.probability, threshold=6)
        return f"Binary({probability})" + ("" if self.llr is None else f".with_llr(<{self.llr.shape}>)")


FAIR_SIGNS = Binary()
