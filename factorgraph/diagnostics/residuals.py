"""Tests of a finished run's residuals against the noise that it assumed. Each gives a mask of the frames that fail."""

from functools import lru_cache

import numpy as np
from scipy import special

from ..numerics.arrays import Array, Precision
from .false_alarms import WARNING_OF_A_FRAME

#: However long the frame, residuals within this factor of the assumed power do too little harm to mention.
HARMLESS_MISFIT = 2.0
#: An offset with this share of the residuals' power costs about a decibel.
HARMFUL_OFFSET = 0.2
#: Where the residuals have this many times the signal's power, the signal is drowned and the answer of no use.
DROWNED = 20
#: A hint at an offset then costs little, and is given at this false-alarm rate.
DROWNED_FALSE_ALARM = 0.03
#: Among fewer real rows than this, no residual can be told for an outlier.
LEAST_ROWS_FOR_OUTLIERS = 8
#: Student's limit on a squared residual is raised by this factor, for the degrees of freedom that the symbols use up.
OUTLIER_MARGIN = 1.5


def too_noisy(misfit: Array, rows: Array) -> Array:
    """Whether the residuals' power over the assumed one, (B,), is well above what so many rows allow."""
    by_chance = special.chdtri(rows, WARNING_OF_A_FRAME) / rows
    return np.asarray(misfit > np.maximum(HARMLESS_MISFIT, by_chance))


def too_quiet(misfit: Array, rows: Array) -> Array:
    """Whether it is well below. The limit is halved, since the symbols absorb some of the noise."""
    by_chance = special.chdtri(rows, 1 - WARNING_OF_A_FRAME) / rows
    return np.asarray(misfit < np.minimum(1 / HARMLESS_MISFIT, by_chance) / 2)


def has_offset(residuals: Array, rows: Array, parts: int, rounding: Array, signal_power: Array) -> Array:
    """Whether residuals (B, N) have a mean that is no accident, and that holds much of their power.

    With two `parts`, the real and the imaginary residuals each have their own mean. The other arrays are (B or 1,).
    """
    energy = np.vecdot(residuals, residuals) + rows * rounding
    # A matrix product would wake BLAS's threads, which then spin for long and take a core from ours.
    sums = np.vecdot(residuals[:, None], _by_part(residuals.shape[1], parts, residuals.dtype))
    share = np.vecdot(sums, sums) * parts / (rows * energy)
    is_harmful = share > HARMFUL_OFFSET
    if not is_harmful.any():
        return np.asarray(is_harmful)
    is_drowned = energy > DROWNED * rows * signal_power
    false_alarm = np.where(is_drowned, DROWNED_FALSE_ALARM, WARNING_OF_A_FRAME)
    # Symbols that are not drowned use up as many as half of the degrees of freedom.
    freedom = np.maximum(rows - parts, 1) / np.where(is_drowned, 1, 2)
    by_chance = special.betaincinv(parts / 2, freedom / 2, 1 - false_alarm)
    return np.asarray(is_harmful & (share > by_chance) & (rows > parts))


@lru_cache(maxsize=4)
def _by_part(length: int, parts: int, dtype: Precision) -> Array:
    """Each row picks one part's residuals."""
    return np.tile(np.eye(parts, dtype=dtype), length // parts)


def has_outlier(residuals: Array, rows: Array, allowance: Array) -> Array:
    """Whether a residual is far larger than Gaussian noise would give, at the others' power plus an `allowance`."""
    if rows.max() < LEAST_ROWS_FOR_OUTLIERS:
        return np.zeros(1, bool)
    largest = largest_square(residuals)
    others = (np.vecdot(residuals, residuals) - largest) / np.maximum(rows - 1, 1) + allowance
    limits = np.array([_outlier_ratio(max(count, LEAST_ROWS_FOR_OUTLIERS)) for count in rows.tolist()])
    return np.asarray((rows >= LEAST_ROWS_FOR_OUTLIERS) & (largest > limits * others))


def largest_square(values: Array) -> Array:
    """Of each frame's values, with no array of all their squares."""
    return np.asarray(np.square(np.maximum(values.max(axis=1), -values.min(axis=1))))


@lru_cache
def _outlier_ratio(rows: int) -> float:
    return OUTLIER_MARGIN * float(special.stdtrit((rows - 1) / 2, WARNING_OF_A_FRAME / rows)) ** 2
