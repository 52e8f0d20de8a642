"""Any noise that scipy.stats describes."""

from typing import Any

import attrs
import numpy as np

from ..numerics.arrays import Array
from .base import AdditiveNoise


@attrs.frozen
class ScipyNoise(AdditiveNoise):
    """Noise from a continuous scipy.stats distribution.

    Parameters
    ----------
    distribution : object
        The distribution, frozen or in the newer `stats.Normal(...)` style.

    Examples
    --------
    >>> from scipy import stats
    >>> float(ScipyNoise(stats.expon(scale=1.0)).log_density(np.array(2.0)))
    -2.0
    """

    distribution: Any = attrs.field()

    @distribution.validator
    def _is_continuous(self, _: Any, value: Any) -> None:
        if not hasattr(value, "logpdf"):
            raise ValueError(f"distribution must be a continuous one, such as stats.logistic(scale=1), not {value!r}")

    def log_density(self, noise: Array) -> Array:  # type: ignore[override]
        """The distribution's `logpdf`."""
        return np.asarray(self.distribution.logpdf(noise))

    def sample(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:  # type: ignore[override]
        """Independent draws from the distribution."""
        if hasattr(self.distribution, "rvs"):
            return np.asarray(self.distribution.rvs(size=shape, random_state=rng))
        return np.asarray(self.distribution.sample(shape, rng=rng))
