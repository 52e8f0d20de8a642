"""Noise with tails heavier than Gaussian."""

import attrs
import numpy as np
import numpy.typing as npt
from scipy import special

from ..numerics import checks
from ..numerics.arrays import Array
from ..numerics.quadrature import Smoothed
from . import learning
from .base import AdditiveNoise, Likelihood
from .cavity import Cavity
from .gaussian import smoothed_sum, stated
from .probit import smoothed_step


class _Scaled(AdditiveNoise):
    """Noise whose scale is learned unless it is given."""

    __slots__ = ()
    scale: float | None

    @property
    def is_learned(self) -> bool:
        """Whether the scale is left to be learned."""
        return self.scale is None

    def learn(self, cavity: Cavity, previous: Likelihood | None = None) -> Likelihood:
        """The same noise at the scale that maximises Σ ln G."""
        start = attrs.evolve(self, scale=learning.residual_scale(cavity) / 2)  # type: ignore[misc]
        return learning.fit(start, cavity, {"scale": True}, previous)


@attrs.frozen
class Laplace(_Scaled):
    """Noise of density exp(−|n|/scale)/(2·scale), so of variance 2·scale².

    Parameters
    ----------
    scale : float, optional
        Above 0, in the units of y. With none given, it is learned.

    Examples
    --------
    >>> float(Laplace(0.5).log_density(np.array(1.0)))
    -2.0
    """

    scale: float | None = attrs.field(default=None, validator=attrs.validators.optional(checks.positive))

    def log_density(self, noise: Array) -> Array:  # type: ignore[override]
        """−|noise|/scale − ln(2·scale)."""
        scale = stated(self.scale, self, "scale")
        return np.asarray(-np.abs(noise) / scale - np.log(2 * scale))

    def sample(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:  # type: ignore[override]
        """Independent draws of the noise."""
        return rng.laplace(0, float(stated(self.scale, self, "scale")), shape)

    def smoothed(self, y: npt.ArrayLike, field: npt.ArrayLike, variance: npt.ArrayLike) -> Smoothed:
        """Each side of the density smooths to an exponential times Φ."""
        scale = stated(self.scale, self, "scale")
        residual, deviation = np.broadcast_arrays(np.subtract(y, field), np.maximum(np.sqrt(variance), 1e-9 * scale))
        side = np.array([1.0, -1.0]).reshape((2,) + (1,) * residual.ndim)
        ratio, distance = deviation / scale, side * residual / deviation
        z = distance - ratio
        step = smoothed_step(z, -side / deviation)
        # For z < 0 the exponent and ln Φ are both huge and cancel; the scaled error function holds their sum.
        cancelled = np.log(special.erfcx(-np.minimum(z, 0) / np.sqrt(2)) / 2) - distance**2 / 2
        log_value = np.where(z < 0, cancelled, ratio * (ratio / 2 - distance) + step.log_value) - np.log(2 * scale)
        return smoothed_sum(step._replace(log_value=log_value, first=step.first + side / scale))


@attrs.frozen
class StudentT(_Scaled):
    """Student's t noise.

    Parameters
    ----------
    degrees_of_freedom : float
        Above 0; one degree of freedom is Cauchy. It is never learned.
    scale : float, optional
        Above 0, in the units of y. With none given, it is learned.

    Examples
    --------
    >>> round(float(np.exp(StudentT(1, scale=1.0).log_density(np.array(0.0))) * np.pi), 9)
    1.0
    """

    degrees_of_freedom: float = attrs.field(default=3.0, validator=checks.positive)
    scale: float | None = attrs.field(default=None, validator=attrs.validators.optional(checks.positive))

    def log_density(self, noise: Array) -> Array:  # type: ignore[override]
        """ln of the t density at this scale."""
        width = np.sqrt(self.degrees_of_freedom) * stated(self.scale, self, "scale")
        log_norm = np.log(width) + special.betaln(0.5, self.degrees_of_freedom / 2)
        return np.asarray(-(self.degrees_of_freedom + 1) / 2 * np.log1p((noise / width) ** 2) - log_norm)

    def sample(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:  # type: ignore[override]
        """Independent draws of the noise."""
        return float(stated(self.scale, self, "scale")) * rng.standard_t(self.degrees_of_freedom, shape)
