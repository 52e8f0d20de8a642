"""The saddle point θ̃ where each observation has a curve ln G(θ) of its own, for all of them at once."""

from collections.abc import Callable

import numpy as np

from ..likelihoods import Cavity
from ..numerics.arrays import Array
from ..numerics.quadrature import Smoothed
from ..numerics.tables import predicted_rise

#: The first knots, beside u and y, in units of the typical distance from u to the peak.
FIRST_KNOTS = np.array([-2.5, -0.8, 0.8, 2.5])
#: An interval is halved while the derivatives at its ends miss the rise of ln G by this much, absolute plus relative.
TOLERANCE, MOST_HALVINGS = 0.02, 10
#: A curve that θ̃ falls off is made this many times longer.
GROWTH, MOST_EXTENSIONS = 4, 24


class RowCurves:
    """A few knots for each observation, (J, S), with ln G and its derivatives there, (4, J, S).

    A curve that needs fewer knots than the others repeats one.
    """

    def __init__(self, smoothed: Callable[[Cavity], Smoothed], cavity: Cavity, farthest: float) -> None:
        """The peak of a likelihood is often where the field equals y, but is not sought `farthest` or more from u."""
        self.cavity, self._smoothed = cavity, smoothed
        at_mean = smoothed(cavity)
        distance = np.sqrt(np.mean(at_mean.first**2)) / (np.mean(np.abs(at_mean.second)) or 1.0)
        distance = max(
            min(distance, farthest / 2), np.sqrt(np.mean(cavity.variance)), 1e-6 * min(farthest, 1e3 * distance)
        )
        offsets = np.vstack(
            [np.outer(FIRST_KNOTS * distance, np.ones(cavity.mean.size)), np.clip(cavity.residual, -farthest, farthest)]
        )
        self.knots = cavity.mean + np.vstack([offsets, 0 * cavity.mean])
        self.values = np.hstack(
            [np.reshape(smoothed(cavity.shifted(offsets)), (4, *offsets.shape)), np.array(at_mean)[:, None]]
        )
        self._sort()
        self._refine()

    def solve(self, rows: Array, mean: Array, width: float) -> Smoothed:
        """The derivatives at θ̃, for the curves `rows` and a mean u on each."""
        for _ in range(MOST_EXTENSIONS):
            # θ̃ is where this rises through zero.
            excess = (self.knots - width * self.values[1]).take(rows, axis=1) - mean
            below, above = excess[0] >= 0, excess[-1] < 0
            if not (below.any() or above.any()):
                return self._at_best_root(rows, mean, width, excess)
            for end, is_short in ((0, below), (-1, above)):
                if (short := np.unique(rows[is_short])).size:
                    span = self.knots[-1, short] - self.knots[0, short]
                    self._add(short, self.knots[end, short] + (GROWTH - 1) * span * (1 if end else -1))
            self._refine()
        raise ValueError(f"the saddle point for W = {width:g} is unbounded; check that log_density is normalised")

    def _at_best_root(self, rows: Array, mean: Array, width: float, excess: Array) -> Smoothed:
        is_negative = excess < 0
        is_root = is_negative[:-1] & ~is_negative[1:]
        cell = np.arange(len(is_root)) @ is_root
        if (several := np.flatnonzero(is_root.sum(axis=0) > 1)).size:
            cell[several] = self._deepest(rows[several], mean[several], width, excess[:, several], is_root[:, several])
        place, size = cell * self.knots.shape[1] + rows, self.knots.shape[1]
        left, right = (self.values.reshape(4, -1).take(place + shift, axis=1) for shift in (0, size))
        start = self.knots.take(place)
        step = self.knots.take(place + size) - start
        # P₀ is taken as the cubic in t, from 0 to 1, that has its values and slopes at both ends.
        square, cube = _cubic(left[1], right[1], step * left[2], step * right[2])
        constant, linear = start - mean - width * left[1], step * (1 - width * left[2])
        square_term, cube_term = width * square, width * cube
        t = constant / (square_term + cube_term - linear)
        for _ in range(2):
            miss = constant + t * (linear - t * (square_term + t * cube_term))
            slope = linear - t * (2 * square_term + 3 * t * cube_term)
            t = np.clip(t - miss / np.maximum(slope, 0.05 * step), 0, 1)
        first = left[1] + t * (step * left[2] + t * (square + t * cube))
        bend, twist = _cubic(left[2], right[2], step * left[3], step * right[3])
        second = left[2] + t * (step * left[3] + t * (bend + t * twist))
        return Smoothed(left[0] + t * step * (left[1] + first) / 2, first, second, left[3] + t * (right[3] - left[3]))

    def _deepest(self, rows: Array, mean: Array, width: float, excess: Array, is_root: Array) -> Array:
        """The interval of the lowest minimum, taking `excess`, which is W times the objective's slope, as linear."""
        knots = self.knots[:, rows]
        objective = (knots - mean) ** 2 / 2 - width * self.values[0][:, rows]
        rise = np.where(is_root, np.diff(excess, axis=0), 1)
        falls = [side**2 * np.diff(knots, axis=0) / (2 * rise) for side in (excess[:-1], excess[1:])]
        lowest = np.where(-excess[:-1] < excess[1:], objective[:-1] - falls[0], objective[1:] - falls[1])
        return np.asarray(np.where(is_root, lowest, np.inf).argmin(axis=0))

    def _refine(self) -> None:
        for _ in range(MOST_HALVINGS):
            steps, rise = np.diff(self.knots, axis=0), np.diff(self.values[0], axis=0)
            misses = np.abs(rise - predicted_rise(steps, self.values)) / (1 + np.abs(rise))
            if not (rough := np.flatnonzero(misses.max(axis=0) > TOLERANCE)).size:
                return
            worst = misses[:, rough].argmax(axis=0)
            self._add(rough, self.knots[worst, rough] + steps[worst, rough] / 2)

    def _add(self, rows: Array, knots: Array) -> None:
        """One more knot on some curves."""
        self.knots, self.values = (
            np.vstack([self.knots, self.knots[-1:]]),
            np.hstack([self.values, self.values[:, -1:]]),
        )
        self.knots[-1, rows] = knots
        self.values[:, -1, rows] = self._smoothed(
            self.cavity.take(rows).shifted((knots - self.cavity.mean[rows])[None])
        )
        self._sort()

    def _sort(self) -> None:
        places = np.argsort(self.knots, axis=0) * self.knots.shape[1] + np.arange(self.knots.shape[1])
        self.knots, self.values = self.knots.take(places), self.values.reshape(4, -1).take(places, axis=1)


def _cubic(start: Array, end: Array, first_slope: Array, last_slope: Array) -> tuple[Array, Array]:
    """The coefficients of t² and t³ in Hermite's cubic."""
    cube = first_slope + last_slope - 2 * (end - start)
    return end - start - first_slope - cube, cube
