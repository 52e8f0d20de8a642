"""How fast a matrix changes along one axis of a block: a delay spectrum, or a Doppler spectrum.

Frequencies are in cycles per frame. A spectrum is a logistic density, with a centre and a *spread*, its standard
deviation. Its tails are exponential, as a radio channel's are, and it is symmetric, so that no axis needs a name or a
sign. Spreads are counted in steps down from the widest, so that a few bases serve all users and blocks.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..numerics.arrays import Array

WIDEST_SPREAD = 0.25
STEPS_AN_OCTAVE = 2
#: Below this many cycles over the whole axis, a spread changes the matrix by under 10⁻⁵ of its power.
NARROWEST_OVER_AXIS = 1e-3


class Basis(NamedTuple):
    """The eigenvalues and the eigenvectors, in columns, of the correlation among some consecutive frames."""

    values: Array
    vectors: Array


def spread_of(step: Array | float) -> Array:
    return np.asarray(WIDEST_SPREAD / 2 ** (step / STEPS_AN_OCTAVE))


def step_of(spread: Array | float) -> Array:
    return np.asarray(STEPS_AN_OCTAVE * np.log2(WIDEST_SPREAD / spread))


def narrowest_step(length: int) -> int:
    return int(step_of(NARROWEST_OVER_AXIS / length).round())


def correlation(step: float, lags: Array) -> Array:
    """Between frames so far apart, about a centre of 0: x/sinh x."""
    x = np.clip(2 * np.sqrt(3) * np.pi * spread_of(step) * np.abs(lags), 1e-9, 300)
    return np.asarray(x / np.sinh(x))


@lru_cache(maxsize=128)
def basis(step: int, length: int) -> Basis:
    places = np.arange(length)
    values, vectors = np.linalg.eigh(correlation(step, places[:, None] - places))
    return Basis(np.maximum(values, 0), vectors)


def rotation(centres: Array, places: Array) -> Array:
    """The phase that each user's centres, (K, 2), give its column at some places, (T, 2): (T, K)."""
    if not centres.any():
        return np.ones((len(places), len(centres)))
    return np.asarray(np.exp(2j * np.pi * places @ centres.T))


def lagged_product(values: Array, axis: int, lag: int) -> Array:
    """Each value times the conjugate of the one `lag` before it, summed over the last axis."""
    along = np.moveaxis(values, axis, 0)
    return np.asarray(np.vecdot(along[:-lag], along[lag:]))
