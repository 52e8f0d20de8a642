"""An alphabet, and the belief in its points given a field."""

from functools import lru_cache
from typing import Any

import numpy as np
import numpy.typing as npt
from scipy import special

from ..numerics.arrays import Array, Field, Moments, as_pairs, log_sum, read_only
from ..numerics.foreign import as_array

#: Up to this many numbers, all bits are summed in one call. Beyond, that would leave the cache.
MOST_AT_ONCE = 2**12


class Prior:
    """An alphabet with its probabilities. A subclass supplies the two attributes.

    The bits of a point are the binary digits of its index. Fields and moments are real arrays (…, K), or (…, 2K) for a
    complex alphabet, each real part followed by its imaginary part; a precision broadcasts against its field.

    Attributes
    ----------
    points : array_like
        The M values of a symbol, (M,), real or complex.
    weights : array_like
        Their probabilities, (M,), or (K, M) or (…, K, M) for a prior on each symbol.

    Examples
    --------
    >>> class Sparse(Prior):
    ...     points = np.array([0.0, 1.0])
    ...     weights = np.array([0.9, 0.1])
    >>> round(Sparse().power, 9)
    0.1
    """

    __slots__ = ()
    points: Any
    weights: Any

    @property
    def is_complex(self) -> bool:
        """Whether the points are complex."""
        return bool(np.iscomplexobj(self.points))

    @property
    def labels(self) -> Array:
        """The bits of each point, (M, bits), most significant first."""
        return binary_digits(len(self.points)).copy()

    @property
    def log_weights(self) -> Array | None:
        """ln of the weights, up to a constant; None when all points are equally likely."""
        weights = np.asarray(self.weights, float)
        if weights.ndim == 1 and (weights == weights[0]).all():
            return None
        with np.errstate(divide="ignore"):
            return np.asarray(np.log(weights))

    @property
    def power(self) -> float:
        """E|b|², averaged over the symbols."""
        log_weights, energies = self.log_weights, np.abs(self.points) ** 2
        return float(np.mean(energies if log_weights is None else special.softmax(log_weights, axis=-1) @ energies))

    def bits(self, symbols: Array) -> Array:
        """The bits (…, bits) of the point nearest to each symbol (…)."""
        bits: Array = self.labels[nearest(self, symbols)]
        return bits

    def sample(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        """Random symbols of shape (…, K)."""
        points, log_weights = np.asarray(self.points), self.log_weights
        if log_weights is None:
            return points[rng.integers(points.size, size=shape)]
        cumulative = np.cumsum(special.softmax(log_weights, axis=-1), axis=-1)[..., :-1]
        return np.asarray(points[(rng.random((*shape, 1)) >= cumulative).sum(axis=-1)])

    def log_belief(self, evidence: Field, log_weights: Array | None) -> Array:
        """ln of weight·exp(h b − Γ b²/2) for each point b. Override it for another rule, and all outputs follow.

        Parameters
        ----------
        evidence : Field
            The cavity field h and its precision Γ, (…, K).
        log_weights : array or None
            Those of the symbols in hand, which broadcast against (…, K, M); None if all are equal.

        Returns
        -------
        array
            (…, K, M), not normalised.
        """
        points = coordinates(self, evidence.field.dtype)
        field, precision = (part.reshape(-1, points.shape[1]) for part in np.broadcast_arrays(*evidence))
        logits = field @ points.T - precision @ (points.T**2 / 2)
        logits = logits.reshape(*evidence.field.shape[:-1], -1, len(points))
        if log_weights is None:
            return np.asarray(logits)
        # A huge field would swallow the weights in rounding unless it is centred first.
        return np.asarray(logits - logits.max(axis=-1, keepdims=True) + log_weights)

    def belief(self, evidence: Field, log_weights: Array | None) -> Moments:
        """The mean and the variance of each real coordinate under `log_belief`, shaped as the field."""
        return moments_of(self, self.log_belief(evidence, log_weights), evidence.field.shape)

    def moments(self, probabilities: Array) -> Moments:
        """The moments of each real coordinate under probabilities (…, K, M)."""
        points = coordinates(self, probabilities.dtype)
        by_point = _points_first(probabilities).reshape(len(points), -1)
        mean = np.einsum("md,ms->ds", points, by_point)
        variance = np.einsum("ms,mds->sd", by_point, np.square(points[..., None] - mean))
        shape = (*probabilities.shape[:-2], -1)
        return Moments(mean.T.reshape(shape), variance.reshape(shape))

    def bit_llr(self, log_belief: Array) -> Array:
        """ln P(bit 0)/P(bit 1) from (…, K, M): (…, K, bits), or (…, K) for an alphabet of two points."""
        if log_belief.shape[-1] == 2:
            return np.asarray(log_belief[..., 0] - log_belief[..., 1])
        by_point = _points_first(log_belief).astype(np.result_type(log_belief, np.float32), order="C", copy=False)
        bits = self.labels.T
        if by_point.size <= MOST_AT_ONCE and (2 * bits.sum(1) == len(by_point)).all():
            halves = bits.argsort(kind="stable").reshape(len(bits), 2, -1)
            sums, _ = log_sum(by_point[halves], 2)
            return np.ascontiguousarray(_points_last(sums[:, 0] - sums[:, 1]))
        ratios = [log_sum(by_point[bit == 0], 0)[0] - log_sum(by_point[bit == 1], 0)[0] for bit in bits]
        return np.stack(ratios, axis=-1)


@lru_cache(maxsize=16)
def binary_digits(count: int) -> Array:
    """The default labels of so many points, read-only."""
    return read_only(np.arange(count)[:, None] >> np.arange(max((count - 1).bit_length(), 1))[::-1] & 1, int)


def _points_first(table: Array) -> Array:
    """NumPy is slow along a short last axis."""
    return table.transpose(-1, *range(table.ndim - 1))


def _points_last(table: Array) -> Array:
    return table.transpose(*range(1, table.ndim), 0)


def coordinates(prior: Prior, dtype: npt.DTypeLike = float) -> Array:
    """The points as real rows, (M, 1) or (M, 2)."""
    column = np.asarray(prior.points)[:, None]
    return (as_pairs(column) if prior.is_complex else column).astype(dtype)


def nearest(prior: Prior, symbols: Array) -> Array:
    """The index of the point nearest to each symbol."""
    return np.asarray(np.abs(as_array(symbols)[..., None] - prior.points).argmin(axis=-1))


def grid_levels(prior: Prior) -> Array | None:
    """The levels of each coordinate, if the points are real or a square grid."""
    points = np.asarray(prior.points)
    levels = np.unique(points.real)
    square = levels.size**2 == points.size and np.array_equal(levels, np.unique(points.imag))
    return levels if square or not prior.is_complex else None


def moments_of(prior: Prior, log_belief: Array, shape: tuple[int, ...]) -> Moments:
    weights = _points_first(log_belief).astype(np.result_type(log_belief, np.float32), order="C")
    weights -= weights.max(axis=0)
    np.exp(weights, out=weights)
    weights /= weights.sum(axis=0)
    mean, variance = prior.moments(_points_last(weights))
    return Moments(mean.reshape(shape), variance.reshape(shape))


def has_own_rule(prior: Prior) -> bool:
    """Whether a user's class overrides a step on the way from a field to a belief."""
    owners = (getattr(type(prior), name).__module__ for name in ("log_belief", "belief", "moments"))
    return not all(owner.startswith(f"{__package__}.") for owner in owners)


def check_alphabet(points: Array, weights: Array) -> None:
    if points.ndim != 1 or points.size < 2 or not np.isfinite(points).all() or np.unique(points).size < points.size:
        raise ValueError("points must be a list of at least two different finite numbers")
    if weights.shape[-1:] != points.shape:
        raise ValueError(f"weights has shape {weights.shape}; its last axis must match the {points.size} points")
    if not (np.all(weights >= 0) and np.allclose(weights.sum(axis=-1), 1, atol=1e-5)):
        raise ValueError("weights must be probabilities that sum to 1 over the points")
