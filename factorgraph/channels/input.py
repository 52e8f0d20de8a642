"""The variables' side: from the cavity field and its precision to the belief.

A *node* is a symbol, or one axis of it where the prior is a product of the two (see `Constellation`). Tables over the
points are (B, nodes, M), so 1024-QAM needs 32 numbers an axis, and not 1024 a symbol.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import ClassVar, Self

import attrs
import numpy as np
from scipy import special

from ..ansatz import Ansatz, Belief
from ..numerics.arrays import Array, Field, Moments, object_array
from ..numerics.checks import checked_return
from ..priors import Prior
from ..priors.base import coordinates, grid_levels, moments_of
from ..priors.bits import extrinsic_llr
from ..priors.constellation import join_axes, join_bits
from .records import Beyond

#: The step of a central difference in h, over the root of the alphabet's power.
DIFFERENCE_STEP = 1e-4
#: The least precision of a site, times the alphabet's power.
FLATTEST_SITE = 0.5
#: A point's log-weight beside the best is raised to this, since denormal floats are slow. The weight still gives a
#: variance far below rounding error: in single precision,
LEAST_SINGLE_LOG_WEIGHT = -60
#: and in double.
LEAST_DOUBLE_LOG_WEIGHT = -120


@attrs.frozen(eq=False, slots=False)
class InputChannel:
    """The prior and the ansatz, on some frames' symbols. Fields are (B, K), or (B, N, K) on edges."""

    is_two_sided: ClassVar[bool] = False
    #: Whether the prior has a density, and so no points, tables or bits.
    is_continuous: ClassVar[bool] = False

    prior: Prior
    ansatz: Ansatz
    #: The prior of a node: `prior` itself, or that of its axes.
    alphabet: Prior
    #: (B or 1, nodes or 1, M), or None when all points are equally likely.
    log_weights: Array | None
    nodes: int
    #: E|b|² of a whole symbol.
    power: float
    #: Whether the belief is the prior times the cavity field, as sums over the symbols and the theory assume.
    is_bayesian: bool = True

    def __call__(self, field: Field) -> Moments:
        """The belief's mean and variance, shaped as the field."""
        return moments_of(self.alphabet, self.log_belief(field), field.field.shape)

    def before_any_message(self, zeros: Array) -> Moments:
        """The belief under a field of zeros, (B, K). Frames that share a prior share the work."""
        if self.is_continuous or (self.log_weights is not None and len(self.log_weights) > 1):
            return self(Field(zeros, zeros))
        mean, variance = self(Field(zeros[:1], zeros[:1]))
        return Moments(mean.repeat(len(zeros), axis=0), variance.repeat(len(zeros), axis=0))

    def log_belief(self, field: Field) -> Array:
        """ln of each point's probability, not normalised."""
        return self.ansatz.log_belief(self.alphabet, field, self._weights_for(field))

    def log_likelihood(self, field: Field) -> Array:
        """`log_belief` without the weights."""
        return attrs.evolve(self, log_weights=None).log_belief(field)

    def weighted(self, log_likelihood: Array) -> Array:
        return log_likelihood if self.log_weights is None else log_likelihood + self.log_weights

    def moments(self, log_likelihood: Array) -> Moments:
        """The belief, (B, K), from each point's log-likelihood in place of a field."""
        return moments_of(self.alphabet, self.weighted(log_likelihood), (len(log_likelihood), -1))

    def decisions(self, log_belief: Array) -> Array:
        """The index of each symbol's most probable point."""
        if log_belief.shape[-1] == 2:  # A comparison is much faster than argmax over a short axis.
            best = (log_belief[..., 1] > log_belief[..., 0]).view(np.uint8)
        else:
            best = log_belief.argmax(axis=-1)
        return np.asarray(best) if self.alphabet is self.prior else join_axes(self.alphabet, best)

    def estimate(self, log_belief: Array) -> Array:
        """The most probable points as real coordinates, (B, K)."""
        return np.asarray(self.points[log_belief.argmax(axis=-1)].reshape(len(log_belief), -1))

    def response(self, field: Field) -> Array:
        """∂m_i/∂h_i, shaped as the field. Only under Bayes' rule is it the belief's variance."""
        own = sum(is_moved * derivative for is_moved, derivative in self._derivatives(field))
        return np.asarray(own, field.field.dtype)

    def squared_response(self, field: Field) -> Array:
        """Σ_j (∂m_i/∂h_j)² over a node's own coordinates, shaped as the field."""
        return np.asarray(sum(np.square(derivative) for _, derivative in self._derivatives(field)))

    def _derivatives(self, field: Field) -> Iterator[tuple[Array, Array]]:
        """For each coordinate j of a node: 1 in its columns, and ∂m/∂h_j. A difference follows any rule."""
        h = field.field.astype(float)
        width = self.points.shape[1]
        step = DIFFERENCE_STEP / self.power**0.5
        # Nodes are independent, so one difference moves the same coordinate of them all.
        for is_moved in np.tile(np.eye(width), h.shape[-1] // width):
            above = self(field._replace(field=h + step * is_moved)).mean
            below = self(field._replace(field=h - step * is_moved)).mean
            yield is_moved, (above - below) / (2 * step)

    def learned(self, field: Field) -> Array:
        """The prior of each frame, (B,), or the one of all, (1,), with what it has learned from a field."""
        return object_array([self.prior])

    @property
    def levels(self) -> Array | None:
        """The values of a real coordinate, if Bayes' rule on those alone gives its belief, so that a kernel may."""
        return None

    @property
    def flattest_site(self) -> Array | float:
        """The least precision of a Gaussian that stands in for the prior."""
        return FLATTEST_SITE / self.power

    def given(self, beyond: Beyond | None) -> Self:
        """The channel at one moment of a run."""
        return self

    def llr(self, log_belief: Array) -> Array:
        return self._by_symbol(self.alphabet.bit_llr(log_belief))

    def extrinsic(self, log_likelihood: Array) -> Array:
        return self._by_symbol(extrinsic_llr(self.alphabet, log_likelihood, self.log_weights))

    def log_partition(self, field: Field, about: Array) -> Array:
        """Σ ln of the prior's mean of exp(h·b − Γ·b²/2), over that factor at b = `about`: (B,)."""
        by_node = (len(about), self.nodes, 1, -1)
        h, gamma, about = (np.reshape(part, by_node) for part in np.broadcast_arrays(*field, about))
        exponents = np.sum((self.points - about) * (h - gamma * (self.points + about) / 2), axis=-1)
        return np.asarray(special.logsumexp(exponents + self.log_priors, axis=-1).sum(axis=1))

    @cached_property
    def points(self) -> Array:
        """A node's points as real rows, (M, 1) or (M, 2)."""
        return coordinates(self.alphabet)

    @cached_property
    def log_priors(self) -> Array:
        """The weights normalised, (B or 1, nodes, M), in double precision."""
        weights = np.zeros((1, 1, len(self.points))) if self.log_weights is None else self.log_weights.astype(float)
        return np.broadcast_to(special.log_softmax(weights, axis=-1), (len(weights), self.nodes, len(self.points)))

    @cached_property
    def prior_moments(self) -> Moments:
        """Under the weights alone, (B or 1, K), in double precision."""
        return self.moments(np.zeros_like(self.log_priors))

    def take(self, frames: Array | slice) -> Self:
        if self.log_weights is None or len(self.log_weights) == 1:
            return self
        return attrs.evolve(self, log_weights=self.log_weights[frames])

    def of_columns(self, columns: Array) -> Self:
        """The channel of some real columns, whose symbols may each have a prior of their own."""
        if self.log_weights is None or self.log_weights.shape[1] == 1:
            return self
        width = self.points.shape[1]
        return attrs.evolve(self, log_weights=self.log_weights[:, columns[::width] // width])

    def inclusion_log_odds(self, field: Field) -> Array:
        """ln P(b ≠ 0)/P(b = 0) of each symbol, (B, symbols)."""
        raise ValueError(f"inclusion is for a SpikeAndSlab prior, and this is {type(self.prior).__name__}")

    def _by_symbol(self, llr: Array) -> Array:
        return llr if self.alphabet is self.prior else join_bits(llr)

    def _weights_for(self, field: Field) -> Array | None:
        """`log_weights`, with an axis for the rows if the field is on edges."""
        is_on_edges = field.field.ndim == 3
        if self.log_weights is not None and is_on_edges:
            return self.log_weights[:, None]
        return self.log_weights


class PlaneInput(InputChannel):
    """Points anywhere in the plane, under Bayes' rule. Points come first."""

    def __call__(self, field: Field) -> Moments:
        shape = field.field.shape
        points = self.points.astype(field.field.dtype)
        h, gamma = np.stack(np.broadcast_arrays(*field)).reshape(2, -1, 2)
        terms = points @ h.T  # h·b − Γ·b²/2, (M, symbols)
        terms -= points**2 / 2 @ gamma.T
        log_weights = self._weights_for(field)
        if log_weights is not None:
            _add_log_weights(terms.reshape(len(points), *shape[:-1], -1), log_weights)
        total = _exponentiate(terms)
        means = points.T @ terms / total
        variances = []
        for axis, mean in enumerate(means):
            squared_distances = np.square(points[:, [axis]] - mean)
            variances.append(np.einsum("ms,ms->s", terms, squared_distances) / total)
        return Moments(np.stack(list(means), axis=-1).reshape(shape), np.stack(variances, axis=-1).reshape(shape))


def with_prior_field(h: Array, log_weights: Array | None) -> Array:
    """For symbols of ±1: the field plus half the prior's LLR."""
    if log_weights is None:
        return h
    return np.asarray(h + (log_weights[..., 0] - log_weights[..., 1]) / 2)


class SignInput(InputChannel):
    """Symbols of ±1: m = tanh h."""

    def __call__(self, field: Field) -> Moments:
        mean = np.tanh(with_prior_field(field.field, self._weights_for(field)))
        variance = np.square(mean)
        return Moments(mean, np.subtract(1, variance, out=variance))

    @property
    def levels(self) -> Array:
        return self.points[:, 0]


class GridInput(InputChannel):
    """Points on a line, or equally likely ones on a square grid: each coordinate stands alone. Points come first."""

    def __call__(self, field: Field) -> Moments:
        terms = _terms(field, self.levels, self._weights_for(field))
        levels = _on_first_axis(self.levels, field)
        total = _exponentiate(terms)
        mean = (terms * levels).sum(axis=0) / total
        terms *= np.square(levels - mean)
        return Moments(mean, terms.sum(axis=0) / total)

    def log_belief(self, field: Field) -> Array:
        """The same numbers, laid out point by point, so that NumPy works on long runs."""
        if self.alphabet.is_complex or field.field.ndim != 2:
            return super().log_belief(field)
        return np.moveaxis(_terms(field, self.points[:, 0], self._weights_for(field)), 0, -1)

    @cached_property
    def levels(self) -> Array:
        # Rising levels add up in the same order however the points are labelled.
        return np.asarray(grid_levels(self.alphabet) if self.log_weights is None else self.alphabet.points)


def _exponentiate(terms: Array) -> Array:
    """Turns logarithms into weights over the largest, in place, and gives their sum over the first axis."""
    terms -= terms.max(axis=0)
    least = LEAST_SINGLE_LOG_WEIGHT if terms.dtype == np.float32 else LEAST_DOUBLE_LOG_WEIGHT
    np.maximum(terms, least, out=terms)
    np.exp(terms, out=terms)
    return np.asarray(terms.sum(axis=0))


def _terms(field: Field, levels: Array, log_weights: Array | None) -> Array:
    """h·b − Γ·b²/2 and the weight of each level, which comes first."""
    levels = _on_first_axis(levels, field)
    terms = field.field * levels
    terms -= field.precision * (levels**2 / 2)
    if log_weights is not None:
        _add_log_weights(terms, log_weights)
    return np.asarray(terms)


def _add_log_weights(terms: Array, log_weights: Array) -> None:
    """In place, to terms that have the points first. Large terms would round the weights away, so they are shifted."""
    terms -= terms.max(axis=0)
    terms += np.moveaxis(log_weights, -1, 0)


def _on_first_axis(levels: Array, field: Field) -> Array:
    """The levels in the field's precision, on an axis of their own before the field's."""
    return levels.astype(field.field.dtype).reshape((-1,) + (1,) * field.field.ndim)


@attrs.frozen(eq=False, slots=False)
class TwoSidedInput(InputChannel):
    """An ansatz's own variable side. Until it is `given` a moment of a run, it has the prior's belief."""

    is_two_sided = True
    beyond: Beyond | None = None

    def given(self, beyond: Beyond | None) -> Self:
        return attrs.evolve(self, beyond=beyond)

    def log_belief(self, field: Field) -> Array:
        if self.beyond is None:
            return super().log_belief(field)
        return self._variable_side(field).log_belief

    def respond(self, field: Field) -> tuple[Belief, Moments]:
        """The ansatz's belief with its response filled in, and its moments, in the field's precision."""
        belief = self._variable_side(field)
        if belief.response is None:
            belief = belief._replace(response=self.response(field))
        return belief, moments_of(self.alphabet, belief.log_belief, field.field.shape)

    def _variable_side(self, field: Field) -> Belief:
        """What the ansatz returns, checked."""
        assert self.beyond is not None
        shape = field.field.shape
        in_doubles = Field(*(np.asarray(part, float) for part in field))
        between = None if self.beyond.between is None else self.beyond.between.astype(float)
        controls = self.beyond.controls
        own = Belief(*self.ansatz.variable_side(self.alphabet, in_doubles, self.log_weights, between, controls))

        def checked(part: Array, due: tuple[int, ...]) -> Array:
            return checked_return(self.ansatz, "variable_side", part, due).astype(field.field.dtype, copy=False)

        points, width = self.points.shape
        log_belief = checked(own.log_belief, (shape[0], shape[1] // width, points))
        between_states = None if own.between is None else checked(own.between, shape)
        response = None if own.response is None else checked(own.response, shape)
        return Belief(log_belief, between_states, response)

    def next_controls(self, previous: dict[str, Array] | None, stability: Array) -> dict[str, Array]:
        controls = self.ansatz.controls(previous, stability)
        return {name: np.zeros(stability.shape) + value for name, value in controls.items()}


class MomentInput(InputChannel):
    """A prior with its own `belief`. Between two points the mean fixes the probabilities, so they follow it."""

    def __call__(self, field: Field) -> Moments:
        return self.prior.belief(field, self._weights_for(field))

    def log_belief(self, field: Field) -> Array:
        if self.is_bayesian or len(self.prior.points) > 2:
            return super().log_belief(field)
        mean = self(field).mean
        symbols = mean[..., ::2] + 1j * mean[..., 1::2] if self.prior.is_complex else mean
        # A point's probability is in proportion to the mean's distance from the other point.
        other_points = np.asarray(self.prior.points, symbols.dtype)[::-1]
        distances = np.abs(symbols[..., None] - other_points)
        rounding = np.finfo(mean.dtype).eps * distances.sum(axis=-1, keepdims=True)
        return np.asarray(np.log(distances + rounding))
