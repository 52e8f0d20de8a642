"""Gaussian noise, and the smoothing of a sum of components that other closed forms build on."""

from typing import Any, TypeGuard

import attrs
import numpy as np
import numpy.typing as npt

from ..numerics import checks
from ..numerics.arrays import SAME_ARRAY, Array, T, log_sum, read_only
from ..numerics.foreign import as_number, is_number
from ..numerics.overrides import behaves_as
from ..numerics.quadrature import Smoothed, log_normal
from .base import AdditiveNoise, Likelihood
from .cavity import Cavity
from .rows import side_of


def smoothed_normal(residual: Array, variance: Array) -> Smoothed:
    residual, variance = np.broadcast_arrays(residual, variance)
    return Smoothed(log_normal(residual, variance), residual / variance, -1 / variance, np.zeros(residual.shape))


def smoothed_sum(parts: Smoothed) -> Smoothed:
    """The derivatives of ln Σ G from those of each ln G, stacked on the first axis."""
    log_value, weights = log_sum(parts.log_value.copy(), axis=0, least=-np.inf)
    return smoothed_by_shares(parts, log_value, weights / weights.sum(axis=0))


def smoothed_by_shares(parts: Smoothed, log_value: Array, share: Array) -> Smoothed:
    """The same from each term's share of the sum, which is negative for a term that is taken away."""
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


def _variances(value: Any) -> Any:
    """A number stays one; anything longer becomes an array that cannot change."""
    if value is None or is_number(value):
        return as_number(value)
    variances = read_only(value, None)
    if variances.dtype.kind not in "iuf":
        raise ValueError(f"variance must hold real numbers, not {variances.dtype}")
    return read_only(variances)


def _check_variances(_: object, __: object, value: Any) -> None:
    if isinstance(value, np.ndarray) and value.ndim:
        if (wrong := ~((value >= 0) & (value < np.inf))).any():
            place = [int(index) for index in np.argwhere(wrong)[0]]
            mend = "to leave an observation out, mask it" if value[wrong][0] == np.inf else "it must be at least 0"
            raise ValueError(f"variance{place} is {value[wrong][0]}; {mend}")
    elif value is not None:
        checks.check_number("variance", value, 0)


@attrs.frozen
class Gaussian(AdditiveNoise):
    """Gaussian noise.

    Parameters
    ----------
    variance : float or array_like, optional
        E|n|², in the units of y. With none given, it is estimated. An array broadcasts against the observations: (N,)
        is a level for each row, and (B, 1) one for each frame.

    Examples
    --------
    >>> float(Gaussian(0.25).smoothed(y=1.0, field=0.0, variance=0.75).first)
    1.0
    """

    variance: Any = attrs.field(
        default=None,
        converter=_variances,
        validator=_check_variances,
        eq=SAME_ARRAY,
        hash=False,
        metadata={"per_row": True},
    )

    def log_density(self, noise: Array) -> Array:  # type: ignore[override]
        """ln N(noise; 0, variance)."""
        return log_normal(noise, stated(self.variance, self, "variance"))

    def sample(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:  # type: ignore[override]
        """Independent draws of the noise."""
        deviation, noise = np.sqrt(stated(self.variance, self, "variance")), rng.standard_normal(shape)
        noise *= deviation
        return noise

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


def is_plain_gaussian(likelihood: object) -> TypeGuard[Gaussian]:
    """Whether `Gaussian`'s closed forms hold for it, as they do for a subclass that changes no rule."""
    if type(likelihood) is Gaussian:
        return True
    return behaves_as(likelihood, Gaussian) and side_of(likelihood).keys() <= {"variance"}
