"""The variables' side: from the cavity field and its precision to the belief."""

from functools import cached_property
from typing import Self

import attrs
import numpy as np

from ..ansatz import Ansatz
from ..numerics.arrays import Array, Field, Moments, take_frames
from ..priors import Prior
from ..priors.base import grid_levels, moments_of


@attrs.frozen(eq=False)
class InputChannel:
    """The prior and the ansatz, on some frames' symbols. Fields are (B, K), or (B, N, K) on edges."""

    prior: Prior
    ansatz: Ansatz
    #: (B or 1, K or 1, M), or None when all points are equally likely.
    log_weights: Array | None
    #: Whether the belief is the prior times the cavity field, as enumeration and the theory assume.
    is_bayesian: bool = True

    def __call__(self, field: Field) -> Moments:
        """The belief's mean and variance, shaped as the field."""
        return moments_of(self.prior, self.log_belief(field), field.field.shape)

    def log_belief(self, field: Field) -> Array:
        """ln of each point's probability, (B, K, M), not normalised."""
        return self.ansatz.log_belief(self.prior, field, self._weights_for(field))

    def take(self, frames: Array | slice) -> Self:
        return (
            self if self.log_weights is None else attrs.evolve(self, log_weights=take_frames(self.log_weights, frames))
        )

    def _weights_for(self, field: Field) -> Array | None:
        return self.log_weights if self.log_weights is None or field.field.ndim != 3 else self.log_weights[:, None]


class SignInput(InputChannel):
    """Symbols of ±1: m = tanh h."""

    def __call__(self, field: Field) -> Moments:
        weights = self._weights_for(field)
        mean = np.tanh(field.field if weights is None else field.field + (weights[..., 0] - weights[..., 1]) / 2)
        variance = np.square(mean)
        return Moments(mean, np.subtract(1, variance, out=variance))


@attrs.frozen(eq=False, slots=False)
class GridInput(InputChannel):
    """Equally likely points on a line or a square grid: each coordinate stands alone, with √M levels."""

    def __call__(self, field: Field) -> Moments:
        levels = self._levels.astype(field.field.dtype).reshape((-1,) + (1,) * field.field.ndim)
        terms = field.field * levels
        terms -= field.precision * (levels**2 / 2)
        terms -= terms.max(axis=0)
        # Below e⁻⁶⁰ a term is nothing, and denormal floats are slow.
        np.exp(np.maximum(terms, -60, out=terms), out=terms)
        total = terms.sum(axis=0)
        mean = (terms * levels).sum(axis=0) / total
        terms *= np.square(levels - mean)
        return Moments(mean, terms.sum(axis=0) / total)

    @cached_property
    def _levels(self) -> Array:
        return np.asarray(grid_levels(self.prior))


class MomentInput(InputChannel):
    """A prior with its own `belief`. Between two points the mean fixes the probabilities, so they follow it."""

    def __call__(self, field: Field) -> Moments:
        return self.prior.belief(field, self._weights_for(field))

    def log_belief(self, field: Field) -> Array:
        if self.is_bayesian or len(self.prior.points) > 2:
            return super().log_belief(field)
        mean = self(field).mean
        symbols = mean[..., ::2] + 1j * mean[..., 1::2] if self.prior.is_complex else mean
        distances = np.abs(symbols[..., None] - np.asarray(self.prior.points, symbols.dtype)[::-1])
        return np.asarray(np.log(distances + np.finfo(mean.dtype).eps * distances.sum(axis=-1, keepdims=True)))
