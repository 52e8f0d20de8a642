"""Noise that is a mixture of Gaussians."""

import attrs
import numpy as np
import numpy.typing as npt

from ..numerics import checks
from ..numerics.arrays import Array, log_sum
from ..numerics.foreign import as_array
from ..numerics.quadrature import Smoothed, log_normal
from .base import AdditiveNoise, Likelihood
from .cavity import Cavity
from .gaussian import smoothed_sum, stated
from .mixture_fit import Component, Learned, Verdict, fit_mixture

#: A learned bias stops short of ±1, where one peak would vanish for good.
LARGEST_BIAS = 0.99


class _Mixture(AdditiveNoise):
    __slots__ = ()

    def _components(self) -> list[Component]:
        raise NotImplementedError

    def _present(self) -> list[Component]:
        return [component for component in self._components() if component.weight > 0]

    def log_density(self, noise: Array) -> Array:  # type: ignore[override]
        """ln of the weighted sum of the components' densities."""
        terms = [
            np.log(weight) + log_normal(np.subtract(noise, mean), variance)
            for weight, mean, variance in self._present()
        ]
        log_total, _ = log_sum(np.array(terms), axis=0)
        return np.asarray(log_total)

    def sample(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:  # type: ignore[override]
        """Independent draws, each from a component chosen by its weight."""
        weights, means, variances = np.transpose(self._components())
        chosen = rng.choice(weights.size, shape, p=weights)
        return rng.normal(means[chosen], np.sqrt(variances[chosen]), shape)

    def smoothed(self, y: npt.ArrayLike, field: npt.ArrayLike, variance: npt.ArrayLike) -> Smoothed:
        """In closed form: each component's variance grows by `variance`."""
        residual = np.subtract(y, field)
        column = (3, -1) + (1,) * max(residual.ndim, np.ndim(variance))
        weights, means, variances = np.array(self._present()).T.reshape(column)
        # What does not vary along the observations stays a column, which saves a third of the time.
        deviation, total = residual - means, variances + variance
        log_terms = log_normal(deviation, total) + np.log(weights)
        return smoothed_sum(Smoothed(log_terms, deviation / total, -1 / total, np.zeros(())))


def _floats(values: npt.ArrayLike | None) -> tuple[float, ...] | None:
    return None if values is None else tuple(map(float, as_array(values).ravel().tolist()))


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
    #: Tells the next step whether growing afresh can pay. It is no part of the noise, and None unless this was learned.
    _verdict: Verdict | None = attrs.field(default=None, init=False, repr=False, eq=False)

    def __attrs_post_init__(self) -> None:
        if self.weights is None and self.means is None and self.variances is None:
            return
        if self.weights is None or self.variances is None:
            raise ValueError("a stated mixture needs both weights and variances; give neither to have them learned")
        size = len(self.weights)
        means = (0.0,) * size if self.means is None else self.means
        if {len(means), len(self.variances), self.components or size} != {size}:
            raise ValueError("weights, means and variances must each hold one number per component")
        for weight, mean, variance in zip(self.weights, means, self.variances, strict=True):
            checks.check_number("weights", weight, 0)
            checks.check_number("means", mean)
            checks.check_number("variances", variance, 0)
        if abs(sum(self.weights) - 1) > 1e-8:
            raise ValueError(f"weights must sum to 1, not {sum(self.weights):g}")
        object.__setattr__(self, "components", size)
        object.__setattr__(self, "means", means)

    def _components(self) -> list[Component]:
        parts = (stated(part, self, "shape") for part in (self.weights, self.means, self.variances))
        return list(map(Component, *parts))

    @property
    def variance(self) -> float | None:
        """E|n|², the means included; None while the mixture is still to be learned."""
        return None if self.weights is None else sum(c.weight * (c.mean**2 + c.variance) for c in self._components())

    @property
    def is_learned(self) -> bool:
        """Whether the weights, means and variances are left to be learned."""
        return self.weights is None

    def learn(self, cavity: Cavity, previous: Likelihood | None = None) -> "GaussianMixture":
        """The stated mixture that fits the residuals, starting from the previous step's."""
        start = Learned(previous._present(), previous._verdict) if isinstance(previous, GaussianMixture) else None
        components, verdict = fit_mixture(cavity, self.components, start)
        weights, means, variances = np.array(components).T
        learned = attrs.evolve(self, weights=weights / weights.sum(), means=means, variances=variances)
        object.__setattr__(learned, "_verdict", verdict)
        return learned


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

    def _components(self) -> list[Component]:
        bias = stated(self.bias, self, "bias")
        return [Component((1 + sign * bias) / 2, sign * self.offset, self.variance) for sign in (1.0, -1.0)]

    @property
    def is_learned(self) -> bool:
        """Whether the bias is left to be learned."""
        return self.bias is None

    def learn(self, cavity: Cavity, previous: Likelihood | None = None) -> "BiGaussian":
        """The same peaks, with the mean residual over the offset as their bias, kept short of ±1."""
        bias = cavity.average(cavity.residual) / self.offset if self.offset else 0.0
        return attrs.evolve(self, bias=float(np.clip(bias, -LARGEST_BIAS, LARGEST_BIAS)))
