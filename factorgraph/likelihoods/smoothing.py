"""Smoothing for a likelihood that gives only a log-density and a sampler."""

from typing import Any

import numpy as np

from ..numerics.arrays import Array, take_frames
from ..numerics.density import smoothed_density
from ..numerics.lattice import on_lattice
from ..numerics.quadrature import GAUSSIAN_BREAKS, TOLERANCE, Smoothed, smooth
from ..numerics.trapezoid import FINE, ROUGH, smooth_on_grid
from .rows import side_of, with_side

#: The tolerance of adaptive quadrature in a run.
RUN_TOLERANCE = 1e-3
#: How far from the field's mean to look for mass, in standard deviations. A row moves on only if it must, because
#: a user's log-density may overflow at absurd fields.
REACHES = (GAUSSIAN_BREAKS[-1], 40, 400, 1e4, 1e6)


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


def smooth_noise(noise: Any, y: Array, field: Array, variance: Array, from_tables: bool) -> Smoothed:
    """For a noise that is one function of y − field, and flat arrays."""
    density = smoothed_density(noise, "give it a closed-form smoothed(), or use GaussianMixture with a variance of 0")
    log_value, first, second, third = (density.tables if from_tables else density.exact)(y - field, variance)
    return Smoothed(log_value, -first, second, -third)
