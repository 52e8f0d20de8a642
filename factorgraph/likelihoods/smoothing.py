"""Smoothing for a likelihood that gives only a log-density and a sampler."""

from functools import lru_cache
from typing import Any

import attrs
import numpy as np

from ..numerics.arrays import Array, take_frames
from ..numerics.checks import checked_return
from ..numerics.landmarks import survey
from ..numerics.lattice import on_lattice
from ..numerics.quadrature import GAUSSIAN_BREAKS, TOLERANCE, Smoothed, smooth
from ..numerics.tables import NARROWEST, SmoothingTables
from ..numerics.trapezoid import FINE, ROUGH, smooth_on_grid
from .atoms import find_atoms
from .rows import side_of, with_side

#: The tolerance of adaptive quadrature in a run.
RUN_TOLERANCE = 1e-3
SURVEY_DRAWS = 2048
#: How far from the field's mean to look for mass, in standard deviations. A row moves on only if it must, because
#: a user's log-density may overflow at absurd fields.
REACHES = (GAUSSIAN_BREAKS[-1], 40, 400, 1e4, 1e6)
#: Values of the log-density here tell whether a mutable noise object has changed since it was tabulated.
FINGERPRINT = np.outer([-1, 1], np.geomspace(1e-12, 1e12, 49)).ravel()


def checked_log_density(likelihood: Any, *arguments: Array) -> Array:
    with np.errstate(all="ignore"):
        values = checked_return(likelihood, "log_density", likelihood.log_density(*arguments), arguments[0].shape)
    # An integrable pole is a single point, which holds no mass.
    return np.where(values == np.inf, -np.inf, values) if values.max(initial=0) == np.inf else values


def smooth_in_field(likelihood: Any, y: Array, field: Array, variance: Array, is_rough: bool = False) -> Smoothed:
    """Quadrature over the field, for flat arrays: on an even grid where that serves, and otherwise adaptively."""
    variance = np.broadcast_to(_resolvable(field, variance), y.shape)
    side = side_of(likelihood)

    def of_rows(rows: Array, x: Array) -> Array:
        return np.asarray(with_side(likelihood, take_frames(side, rows)).log_probability(y[rows], x))

    # A likelihood much narrower than the smoothing usually peaks where the field equals y.
    result = smooth_on_grid(of_rows, field, np.sqrt(variance), y, ROUGH if is_rough else FINE)
    pending = np.flatnonzero(np.isnan(result[0]))
    if not pending.size:
        return Smoothed(*result)
    for reach in REACHES:
        centre, deviation = field[pending], np.sqrt(variance[pending])
        low, high = centre - reach * deviation, centre + reach * deviation
        breaks = np.stack([low, high, np.clip(y[pending], low, high)], axis=1)

        def log_density(row: Array, x: Array, pending: Array = pending) -> Array:
            return of_rows(pending[row], x)

        result[:, pending] = found = smooth(
            log_density, centre, deviation**2, breaks, RUN_TOLERANCE if is_rough else TOLERANCE
        )
        width = np.sqrt(np.abs(1 + found.second * deviation**2))
        pending = pending[~(np.abs(found.first * deviation) + 6.5 * width < reach)]
        if not pending.size:
            return Smoothed(*result)
    raise ValueError(
        f"{type(likelihood).__name__}.log_density gives the observation {y[pending[0]]:g} no probability at any field "
        f"near {field[pending[0]]:g}; check the observations, or give the likelihood wider tails"
    )


def smooth_roughly(likelihood: Any, y: Array, field: Array, variance: Array) -> Smoothed:
    """`smooth_in_field` as a run needs it. Rows that differ in their field alone, as labels do, share the work."""
    side = side_of(likelihood)
    if variance.size > 1 or any(values.size > 1 for values in side.values()):
        return smooth_in_field(likelihood, y, field, variance, is_rough=True)
    variance = _resolvable(field, variance)

    def exact(rows: Array, places: Array) -> Smoothed:
        return smooth_in_field(likelihood, y[rows], places, variance, is_rough=True)

    return on_lattice(exact, np.searchsorted(np.unique(y), y), field, float(np.sqrt(variance[0])))


def _resolvable(field: Array, variance: Array) -> Array:
    """Far narrower smoothing would lose the derivatives to rounding."""
    return np.asarray(np.maximum(variance, 1e-8 * (np.mean(field**2 + variance) or 1.0)))


class NoiseSmoothing:
    """The smoothed density of one additive noise, as a function of the offset, field − y."""

    def __init__(self, noise: Any) -> None:
        self._noise = noise
        draws = noise.observe(np.zeros(SURVEY_DRAWS), np.random.default_rng(0))
        if find_atoms(draws, lambda values: checked_log_density(noise, values)).size:
            raise ValueError(
                f"{type(noise).__name__} gives single values of the noise a probability of their own, which quadrature "
                "cannot see; give it a closed-form smoothed(), or use GaussianMixture with a variance of 0 for each"
            )
        try:
            self.landmarks = survey(self._log_density, -draws)
        except ValueError as error:
            if type(noise).__name__ in str(error):
                raise
            raise ValueError(f"{type(noise).__name__}.sample cannot be used: {error}") from error
        self.tables = SmoothingTables(self.exact, self.landmarks)

    def exact(self, offset: Array, variance: Array) -> Smoothed:
        features, bulk, width = self.landmarks
        # The second floor keeps the panels of a far outlier wider than the spacing of floats there.
        variance = np.maximum(variance, np.maximum(NARROWEST * width / 2, 1e-6 * np.abs(offset)) ** 2)
        breaks = np.broadcast_to(np.concatenate([features, bulk]), (offset.size, features.size + bulk.size))
        result = smooth(lambda _, x: self._log_density(x), offset, variance, breaks)
        if not np.isfinite(result.log_value).all():
            name = type(self._noise).__name__
            raise ValueError(f"{name}.log_density is −inf wherever {name}.sample draws; make the two agree")
        return result

    def _log_density(self, offset: Array) -> Array:
        return checked_log_density(self._noise, -offset)


@attrs.frozen
class _CacheKey:
    noise: Any = attrs.field(eq=id)
    fingerprint: bytes


@lru_cache(maxsize=16)
def _cached(key: _CacheKey) -> NoiseSmoothing:
    return NoiseSmoothing(key.noise)


def noise_smoothing(noise: Any) -> NoiseSmoothing:
    """The survey and tables of a noise object, kept while the object is in use."""
    with np.errstate(all="ignore"):
        return _cached(_CacheKey(noise, np.asarray(noise.log_density(FINGERPRINT)).tobytes()))
