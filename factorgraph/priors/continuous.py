"""A prior with a density, and the belief in a symbol that is seen through Gaussian noise."""

from abc import ABC, abstractmethod
from typing import NamedTuple, Self

import numpy as np

from ..numerics.arrays import Array, Field, Moments
from ..numerics.checks import checked_return, learned_fields, new_if_decorated
from ..numerics.density import SmoothedDensity, smoothed_density
from ..numerics.tables import NARROWEST

#: The least precision of a cavity field, times the prior's power. A belief then differs from the prior by rounding.
VAGUEST = 1e-8
#: Under more noise than this many times the prior's variance, a table's error would show in the belief.
WIDEST_TABLE = 10


class Posterior(NamedTuple):
    """A symbol given r, which is the symbol plus Gaussian noise. All are shaped as r.

    Attributes
    ----------
    mean, variance : array
        The symbol's.
    log_marginal : array
        ln of the density of r.

    Examples
    --------
    >>> float(fg.SpikeAndSlab(1, 1).posterior(np.array([2.0]), np.array([1.0])).mean[0])
    1.0
    """

    mean: Array
    variance: Array
    log_marginal: Array


class ContinuousPrior(ABC):
    """A prior with a density. A subclass supplies `log_density` and `sample`, both real and elementwise.

    That is enough for inference, sweeps and the theory. Fields marked `fg.learned` are learned from the data. Override
    `posterior` if you have a closed form. A result's `estimate` is the posterior mean, and it has no LLRs.

    Attributes
    ----------
    is_complex : bool
        Set it for complex symbols. They are (x₁ + i·x₂)/√2 for two independent draws, so their power is that of x.

    Examples
    --------
    >>> class Positive(ContinuousPrior):
    ...     def log_density(self, x):
    ...         return np.where(x >= 0, -x, -np.inf)
    ...     def sample(self, rng, shape):
    ...         return rng.exponential(1, shape)
    >>> fg.infer([[1.0]], [0.0], prior=Positive(), likelihood=fg.Gaussian(1.0)).estimate.round(3)
    array([0.525])
    """

    __slots__ = ()
    is_complex: bool = False

    def __new__(cls, *args: object, **kwargs: object) -> Self:
        return new_if_decorated(cls, bool(args or kwargs))

    def __init_subclass__(cls, **kwargs: object) -> None:
        super().__init_subclass__(**kwargs)
        # Inherited closed forms belong to the parent's density, not to the new one.
        for name in ("posterior", "power", "landmarks", "draw") if "log_density" in vars(cls) else ():
            if name not in vars(cls):
                setattr(cls, name, vars(ContinuousPrior)[name])

    @abstractmethod
    def log_density(self, x: Array) -> Array:
        """ln p(x), for a real array of any shape; −inf outside the support."""

    @abstractmethod
    def sample(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        """Independent draws of that shape, from `rng` alone."""

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        """Symbols from `sample`, checked, and complex if the prior is."""

        def part() -> Array:
            return checked_return(self, "sample", self.sample(rng, shape), shape).astype(float)

        return np.asarray((part() + 1j * part()) / np.sqrt(2)) if self.is_complex else part()

    def posterior(self, r: Array, variance: Array) -> Posterior:
        """The symbols, given that they and Gaussian noise add up to r; by default from quadrature.

        Parameters
        ----------
        r : array
            Real, (…, K), or (…, 2K) for complex symbols, each real part followed by its imaginary part.
        variance : array
            The noise's, above 0. It broadcasts against r.
        """
        density, gain = _density(self), 2**0.5 if self.is_complex else 1.0
        x, noise = (part.ravel() for part in np.broadcast_arrays(gain * r, gain**2 * variance))
        found, is_wide = np.empty((4, x.size)), noise > WIDEST_TABLE * density.moments[1]
        for rows, way in ((is_wide, density.exact), (~is_wide, density.tables)):
            if rows.any():
                found[:, rows] = way(x[rows], noise[:1] if np.size(variance) == 1 else noise[rows])
        log_marginal, first, second, _ = found
        # Tweedie's formula. The density is never smoothed by less than this.
        used = np.maximum(noise, (NARROWEST * density.landmarks.width) ** 2)
        mean, spread = x + used * first, noise * np.maximum(1 + used * second, 1e-6)
        return Posterior(*np.reshape([mean / gain, spread / gain**2, log_marginal + np.log(gain)], (3, *r.shape)))

    def belief(self, evidence: Field, log_weights: None = None) -> Moments:
        """The mean and the variance of each real coordinate under a cavity field, shaped as the field."""
        mean, variance, _ = self.posterior(*as_observation(evidence, self.power))
        return Moments(*(checked_return(self, "posterior", part, evidence.field.shape) for part in (mean, variance)))

    @property
    def power(self) -> float:
        """E|b|²."""
        mean, variance = _density(self).moments
        return mean**2 + variance

    @property
    def landmarks(self) -> Array:
        """Where the density of a real coordinate peaks or ends. The theory puts its nodes about these."""
        if type(self).posterior is not ContinuousPrior.posterior:
            return np.unique(np.quantile(self.draw(np.random.default_rng(0), (1000,)).real, np.linspace(0, 1, 9)))
        return np.asarray(_density(self).landmarks.features / (2**0.5 if self.is_complex else 1))

    @property
    def is_learned(self) -> bool:
        """Whether some parameter is taken from the data."""
        return bool(learned_fields(self))


def as_observation(field: Field, power: Array | float) -> Moments:
    """A cavity field as r = h/Γ, which is the symbol plus noise of variance 1/Γ. In double precision."""
    variance = 1 / np.maximum(field.precision, VAGUEST / power, dtype=float)
    return Moments(field.field * variance, variance)


def _density(prior: ContinuousPrior) -> SmoothedDensity:
    return smoothed_density(prior, "give it a closed-form posterior() and power, or use SpikeAndSlab")
