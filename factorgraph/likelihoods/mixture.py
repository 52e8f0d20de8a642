"""Noise that is a mixture of Gaussians."""

import attrs
import numpy as np
import numpy.typing as npt

from ..numerics import checks
from ..numerics.arrays import Array
from ..numerics.quadrature import Smoothed
from .base import AdditiveNoise, Likelihood
from .cavity import Cavity
from .gaussian import smoothed_normal, smoothed_sum, stated
from .mixture_fit import Components, fit_mixture

#: A learned bias stops short of ±1, where one peak would vanish for good.
LARGEST_BIAS = 0.99


class _Mixture(AdditiveNoise):
    __slots__ = ()

    def _components(self) -> Components:
        raise NotImplementedError

    def log_density(self, noise: Array) -> Array:  # type: ignore[override]
        """ln of the weighted sum of the components' densities."""
        return _Mixture.smoothed(self, noise, 0.0, 0.0).log_value

    def sample(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:  # type: ignore[override]
        """Independent draws, each from a component chosen by its weight."""
        weights, means, variances = self._components()
        chosen = rng.choice(weights.size, shape, p=weights)
        return rng.normal(means[chosen], np.sqrt(variances[chosen]), shape)

    def smoothed(self, y: npt.ArrayLike, field: npt.ArrayLike, variance: npt.ArrayLike) -> Smoothed:
        """In closed form: each component's variance grows by `variance`."""
        residual, components = np.subtract(y, field), self._components()
        column = (-1,) + (1,) * max(residual.ndim, np.ndim(variance))
        weights, means, variances = (part[components.weights > 0].reshape(column) for part in components)
        parts = smoothed_normal(residual - means, variances + variance)
        return smoothed_sum(parts._replace(log_value=parts.log_value + np.log(weights)))


def _floats(values: npt.ArrayLike | None) -> tuple[float, ...] | None:
    return None if values is None else tuple(float(value) for value in np.ravel(values))


@attrs.frozen
class GaussianMixture(_Mixture):
    """A mixture of Gaussians, stated or learned.

    `GaussianMixture()` learns the weights, means and variances while it detects. A mixture with `weights` and
    `variances` is stated. The learned mixture on a result is a stated one.

    Parameters
    ----------
    components : int, optional
        Their number, C. With none given, a learned mixture chooses it.
    weights : array_like, optional
        (C,), summing to 1.
    means : array_like, optional
        (C,). In a stated mixture they default to zero.
    variances : array_like, optional
        (C,).

    Examples
    --------
    >>> impulsive = GaussianMixture(weights=[0.9, 0.1], variances=[0.1, 4])
    >>> impulsive.components, impulsive.is_learned, GaussianMixture().is_learned
    (2, False, True)
    """

    components: int | None = attrs.field(default=None, validator=attrs.validators.optional(checks.count()))
    weights: tuple[float, ...] | None = attrs.field(default=None, kw_only=True, converter=_floats)
    means: tuple[float, ...] | None = attrs.field(default=None, kw_only=True, converter=_floats)
    variances: tuple[float, ...] | None = attrs.field(default=None, kw_only=True, converter=_floats)

    def __attrs_post_init__(self) -> None:
        if self.weights is None and self.means is None and self.variances is None:
            return
        if self.weights is None or self.variances is None:
            raise ValueError("a stated mixture needs both weights and variances; give neither to have them learned")
        size = len(self.weights)
        means = (0.0,) * size if self.means is None else self.means
        if {len(means), len(self.variances), self.components or size} != {size}:
            raise ValueError("weights, means and variances must each hold one number a component")
        for weight, mean, variance in zip(self.weights, means, self.variances, strict=True):
            checks.check_number("weights", weight, 0)
            checks.check_number("means", mean)
            checks.check_number("variances", variance, 0)
        if abs(sum(self.weights) - 1) > 1e-8:
            raise ValueError(f"weights must sum to 1, not {sum(self.weights):g}")
        object.__setattr__(self, "components", size)
        object.__setattr__(self, "means", means)

    def _components(self) -> Components:
        return Components(np.array(stated(self.weights, self, "shape")), np.array(self.means), np.array(self.variances))

    @property
    def is_learned(self) -> bool:
        """Whether the weights, means and variances are left to be learned."""
        return self.weights is None

    def learn(self, cavity: Cavity, previous: Likelihood | None = None) -> "GaussianMixture":
        """The stated mixture that fits the residuals, starting from the previous step's."""
        start = previous._components() if isinstance(previous, GaussianMixture) else None
        weights, means, variances = fit_mixture(cavity, self.components, start)
        return attrs.evolve(self, weights=weights / weights.sum(), means=means, variances=variances)


@attrs.frozen
class BiGaussian(_Mixture):
    """The paper's noise of two Gaussian peaks.

    Parameters
    ----------
    variance : float
        σ², the variance of each peak.
    offset : float
        ε: the peaks are at +ε and −ε.
    bias : float, optional
        r, from −1 to 1: the peak at +ε has weight (1 + r)/2. With none given it is learned as the paper does, as the
        mean residual over the offset.

    Examples
    --------
    >>> noise = BiGaussian(variance=0.25, offset=0.06, bias=0.6)
    >>> noise.sample(np.random.default_rng(0), (3,)).shape
    (3,)
    """

    variance: float = attrs.field(validator=checks.non_negative)
    offset: float = attrs.field(validator=checks.non_negative)
    bias: float | None = attrs.field(default=None, validator=attrs.validators.optional(checks.within(-1, 1)))

    def _components(self) -> Components:
        signs = np.array([1.0, -1.0])
        weights = (1 + signs * stated(self.bias, self, "bias")) / 2
        return Components(weights, signs * self.offset, np.full(2, self.variance))

    @property
    def is_learned(self) -> bool:
        """Whether the bias is left to be learned."""
        return self.bias is None

    def learn(self, cavity: Cavity, previous: Likelihood | None = None) -> "BiGaussian":
        """The same peaks, with the mean residual over the offset as their bias, kept short of ±1."""
        bias = cavity.average(cavity.residual) / self.offset if self.offset else 0.0
        return attrs.evolve(self, bias=float(np.clip(bias, -LARGEST_BIAS, LARGEST_BIAS)))
