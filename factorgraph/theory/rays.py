"""Which point is decided along rays from the one that was sent."""

from collections.abc import Callable

import numpy as np

from ..numerics.arrays import Array


def winning_chances(heights: Array, slopes: Array, beyond: Callable[[Array], Array]) -> Array:
    """The chance, (M,), that each of the lines `heights` + radius·`slopes` is the highest, over rays (R, M).

    `beyond` gives the chance of a larger radius. Each ray is walked outwards from one winner to the next, so only the
    few lines that ever win on it are compared with the others.
    """
    rays, chances = len(slopes), np.zeros(len(heights))
    winner, remaining = np.full(rays, np.argmax(heights)), np.ones(rays)
    while winner.size:
        gain = slopes - np.take_along_axis(slopes, winner[:, None], axis=1)
        crossing = np.divide(heights[winner, None] - heights, gain, out=np.full(gain.shape, np.inf), where=gain > 0)
        left = np.minimum(beyond(np.maximum(crossing.min(axis=1), 0)), remaining)
        chances += np.bincount(winner, remaining - left, len(heights))
        goes_on = left > 0
        winner, remaining, slopes = crossing.argmin(axis=1)[goes_on], left[goes_on], slopes[goes_on]
    return chances / rays
