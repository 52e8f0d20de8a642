"""Gaussian noise, and the smoothing of a sum of components that other closed forms build on."""

import attrs
import numpy as np
import numpy.typing as npt

from ..numerics import checks
from ..numerics.arrays import Array, T
from ..numerics.quadrature import Smoothed, log_normal
from .base import AdditiveNoise, Likelihood
from .cavity import Cavity


def smoothed_normal(residual: Array, variance: Array) -> Smoothed:
    residual, variance = np.broadcast_arrays(residual, variance)
    return Smoothed(log_normal(residual, variance), residual / variance, -1 / variance, np.zeros(residual.shape))


def shares(log_terms: Array) -> tuple[Array, Array]:
    """ln Σ exp over the first axis, and each term's share of the sum."""
    top = log_terms.max(axis=0)
    terms = np.exp(log_terms - top)
    total = terms.sum(axis=0)
    return top + np.log(total), terms / total


def smoothed_sum(parts: Smoothed) -> Smoothed:
    """The derivatives of ln Σ G from those of each ln G, stacked on the first axis."""
    log_value, share = shares(parts.log_value)
    first = (share * parts.first).sum(axis=0)
    gap = parts.first - first
    second = (share * (parts.second + gap**2)).sum(axis=0)
    third = (share * (parts.third + gap * (3 * parts.second + gap**2))).sum(axis=0)
    return Smoothed(log_value, first, second, third)


def stated(value: T | None, owner: object, name: str) -> T:
    """A parameter's value, where one is needed and it may have been left to be learned."""
    if value is None:
        raise ValueError(f"{owner!r} has no {name} until it has learned from data; state one to use it here")
    return value


@attrs.frozen
class Gaussian(AdditiveNoise):
    """Gaussian noise.

    Parameters
    ----------
    variance : float, optional
        E|n|², in the units of y. With none given, it is estimated.

    Examples
    --------
    >>> float(Gaussian(0.25).smoothed(y=1.0, field=0.0, variance=0.75).first)
    1.0
    """

    variance: float | None = attrs.field(default=None, validator=attrs.validators.optional(checks.non_negative))

    def log_density(self, noise: Array) -> Array:  # type: ignore[override]
        """ln N(noise; 0, variance)."""
        return log_normal(noise, stated(self.variance, self, "variance"))

    def sample(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:  # type: ignore[override]
        """Independent draws of the noise."""
        return rng.normal(0, float(np.sqrt(stated(self.variance, self, "variance"))), shape)

    def smoothed(self, y: npt.ArrayLike, field: npt.ArrayLike, variance: npt.ArrayLike) -> Smoothed:
        """In closed form: the two variances add."""
        return smoothed_normal(np.subtract(y, field), np.add(variance, stated(self.variance, self, "variance")))

    @property
    def is_learned(self) -> bool:
        """Whether the variance is left to be estimated."""
        return self.variance is None

    def learn(self, cavity: Cavity, previous: Likelihood | None = None) -> "Gaussian":
        """The Gaussian whose variance is the power of the residuals that X does not explain."""
        return attrs.evolve(self, variance=cavity.excess_variance())
