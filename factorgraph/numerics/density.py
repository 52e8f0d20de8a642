"""A user's density on the line, known by its logarithm and its draws, and smoothed by a Gaussian."""

from functools import cached_property, lru_cache
from typing import Any

import attrs
import numpy as np

from .arrays import Array
from .atoms import find_atoms
from .checks import checked_return
from .landmarks import survey
from .quadrature import Smoothed, quadrature_nodes, smooth
from .tables import NARROWEST, SmoothingTables

SURVEY_DRAWS = 2048
#: Values of the log-density here tell whether a mutable object has changed since it was tabulated.
FINGERPRINT = np.outer([-1, 1], np.geomspace(1e-12, 1e12, 49)).ravel()
#: Moments are taken under a Gaussian this many times wider than the draws, which keeps them finite.
FLAT = 1e3


def checked_log_density(owner: Any, *arguments: Array) -> Array:
    with np.errstate(all="ignore"):
        values = checked_return(owner, "log_density", owner.log_density(*arguments), arguments[0].shape)
    # An integrable pole is a single point, which holds no mass.
    return np.where(values == np.inf, -np.inf, values) if values.max(initial=0) == np.inf else values


class SmoothedDensity:
    """Of an object with `log_density(x)` and `sample(rng, shape)`. `exact` and `tables` take x and a variance."""

    def __init__(self, owner: Any, mend_for_atoms: str) -> None:
        self._owner, name = owner, type(owner).__name__
        draws = checked_return(
            owner, "sample", owner.sample(np.random.default_rng(0), (SURVEY_DRAWS,)), (SURVEY_DRAWS,)
        )
        if find_atoms(draws, self._log_density).size:
            raise ValueError(
                f"{name} gives single values a probability of their own, which quadrature cannot see; {mend_for_atoms}"
            )
        try:
            self.landmarks = survey(self._log_density, draws.astype(float))
        except ValueError as error:
            if name in str(error):
                raise
            raise ValueError(f"{name}.sample cannot be used: {error}; {mend_for_atoms}") from error
        self.tables = SmoothingTables(self.exact, self.landmarks)

    def exact(self, x: Array, variance: Array) -> Smoothed:
        features, bulk, width = self.landmarks
        # The second floor keeps the panels of a far outlier wider than the spacing of floats there.
        variance = np.maximum(variance, np.maximum(NARROWEST * width / 2, 1e-6 * np.abs(x)) ** 2)
        breaks = np.broadcast_to(np.concatenate([features, bulk]), (x.size, features.size + bulk.size))
        result = smooth(lambda _, places: self._log_density(places), x, variance, breaks)
        if not np.isfinite(result.log_value).all():
            name = type(self._owner).__name__
            raise ValueError(f"{name}.log_density is −inf wherever {name}.sample draws; make the two agree")
        return result

    @cached_property
    def moments(self) -> tuple[float, float]:
        """The mean and the variance, which is huge if the tails make it infinite."""
        features, bulk, _ = self.landmarks
        span = bulk[-1] - bulk[0]
        tails = np.outer([-1, 1], span * np.geomspace(1, FLAT, 6)).ravel() + features[0]
        flat, breaks = np.array([(FLAT * span) ** 2]), np.concatenate([features, bulk, tails])[None]
        _, x, weights = quadrature_nodes(lambda _, places: self._log_density(places), features[:1], flat, breaks)
        mean = float(np.average(x, weights=weights))
        return mean, float(np.average((x - mean) ** 2, weights=weights))

    def _log_density(self, x: Array) -> Array:
        return checked_log_density(self._owner, x)


@attrs.frozen
class _CacheKey:
    owner: Any = attrs.field(eq=id)
    fingerprint: bytes
    mend_for_atoms: str


@lru_cache(maxsize=16)
def _cached(key: _CacheKey) -> SmoothedDensity:
    return SmoothedDensity(key.owner, key.mend_for_atoms)


def smoothed_density(owner: Any, mend_for_atoms: str) -> SmoothedDensity:
    """The survey and the tables of an object, kept while it is in use."""
    with np.errstate(all="ignore"):
        return _cached(_CacheKey(owner, np.asarray(owner.log_density(FINGERPRINT)).tobytes(), mend_for_atoms))
