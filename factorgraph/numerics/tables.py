"""Tables that make a smoothed density cheap to evaluate at many points."""

from collections.abc import Callable

import numpy as np
from scipy.interpolate import PPoly

from .arrays import Array
from .landmarks import Landmarks
from .quadrature import Smoothed

#: Neighbouring tables differ by this in ln X; cubic interpolation between them is good to 1e-3 or better.
LEVEL_SPACING = np.log(2) / 2
#: Allowed error of the first derivative, in units of one over the smoothed density's width.
TOLERANCE = 1e-5
MAX_ROUNDS = 8
NEIGHBOURS = np.arange(-1, 3)
LEAST_MERGED = 500
#: Smoothing narrower than this share of the density's width changes nothing but the rounding error.
NARROWEST = 1e-3

Exact = Callable[[Array, Array], Smoothed]


class SmoothingTables:
    """Interpolates `exact(x, variance)` in both arguments.

    The variances form a fixed ladder and a table is built on first use, so a value never depends on what was asked
    before, and later steps, frames and trials reuse the work. Points beyond the tables are computed exactly.
    """

    def __init__(self, exact: Exact, landmarks: Landmarks) -> None:
        self._exact = exact
        self._landmarks = landmarks
        self._least_variance = (NARROWEST * landmarks.width) ** 2
        self._levels: dict[int, PPoly] = {}

    def __call__(self, x: Array, variance: Array) -> Smoothed:
        """`x` is (S,); `variance` is (S,) or (1,)."""
        position = np.log(np.maximum(variance / self._least_variance, 1)) / LEVEL_SPACING
        if variance.size == 1 and x.size >= LEAST_MERGED:
            # Interpolating the levels at one table's knots leaves one evaluation a point in place of four.
            knots = self._level(int(position[0])).x
            total = hermite(knots, self._between_levels(knots, position).T)(x)
        else:
            total = self._between_levels(x, position)
        beyond = np.isnan(total[:, 0])
        if beyond.any():
            total[beyond] = np.transpose(self._exact(x[beyond], np.broadcast_to(variance, x.shape)[beyond]))
        return Smoothed(*total.T)

    def _between_levels(self, x: Array, position: Array) -> Array:
        """The four derivatives, (S, 4), from the four levels nearest to each point's; NaN beyond the tables."""
        below = position.astype(int)
        if position.size == 1:
            levels = below[0] + NEIGHBOURS
            values = np.array([self._level(level)(x) for level in levels.tolist()])
            return np.asarray(values.transpose(1, 2, 0) @ _cubic_weight(np.abs(position - levels)))
        total = np.zeros((x.size, 4))
        for level in np.unique(np.unique(below)[:, None] + NEIGHBOURS).tolist():
            distance = np.abs(position - level)
            near = distance < 2
            total[near] += _cubic_weight(distance[near])[:, None] * self._level(level)(x[near])
        return total

    def _level(self, level: int) -> PPoly:
        if level not in self._levels:
            self._levels[level] = self._tabulate(self._least_variance * np.exp(level * LEVEL_SPACING))
        return self._levels[level]

    def _tabulate(self, variance: float) -> PPoly:
        def evaluate(points: Array) -> Array:
            return np.array(self._exact(points, np.full(points.size, variance)))

        width = np.sqrt(variance + self._landmarks.width**2)
        knots = self._first_knots(variance, width)
        values = evaluate(knots)
        for _ in range(MAX_ROUNDS):
            steps = knots[1:] - knots[:-1]
            rise = values[0, 1:] - values[0, :-1]
            # The derivatives at two knots predict the rise of ln G between them; a miss shows a hidden bend.
            rough = np.abs(rise - predicted_rise(steps, values)) > TOLERANCE * (steps / width + np.abs(rise) + 0.03)
            if not rough.any():
                break
            extra = (knots[:-1][rough] + steps[rough] * np.array([[0.25], [0.5], [0.75]])).ravel()
            knots, order = np.unique(np.concatenate([knots, extra]), return_index=True)
            values = np.hstack([values, evaluate(extra)])[:, order]
        return hermite(knots, values)

    def _first_knots(self, variance: float, width: float) -> Array:
        """Dense near each feature, where the smoothing sets the scale, and sparse far away."""
        features, bulk, _ = self._landmarks
        low, high = bulk[0] - 6 * width, bulk[-1] + 6 * width
        scale = np.sqrt(variance)
        count = int(np.arcsinh((high - low) / scale) / 0.3)
        offsets = scale * np.sinh(0.3 * np.arange(-count, count + 1))
        centres = np.sort(features)
        centres = centres[np.diff(centres, prepend=-np.inf) > scale]
        knots = (centres[:, None] + offsets).ravel()
        knots = np.sort(np.concatenate([[low, high], knots[(knots > low) & (knots < high)]]))
        spaced: Array = knots[np.diff(knots, prepend=-np.inf) > 0.1 * scale]
        return spaced


def _cubic_weight(distance: Array) -> Array:
    """The weight of a level in Lagrange interpolation through the four nearest."""
    last_factor = np.where(distance < 1, (distance + 1) / 2, (3 - distance) / 6)
    return np.asarray((distance - 1) * (distance - 2) * last_factor)


def predicted_rise(steps: Array, values: Array) -> Array:
    """How far ln G rises from knot to knot, by its three derivatives at both."""
    left, right = values[:, :-1], values[:, 1:]
    rise: Array = (left[1] + right[1]) / 2 + steps * ((left[2] - right[2]) / 10 + steps * (left[3] + right[3]) / 120)
    return steps * rise


def hermite(knots: Array, values: Array) -> PPoly:
    """The quintic through the first derivative and its own two, with its integral and derivatives as columns."""
    steps = knots[1:] - knots[:-1]
    left, right = values[:, :-1], values[:, 1:]
    gap = (right[1] - left[1] - steps * (left[2] + steps * left[3] / 2)) / steps**3
    slope_gap = (right[2] - left[2] - steps * left[3]) / steps**2
    bend_gap = (right[3] - left[3]) / steps
    quintic = [
        (6 * gap - 3 * slope_gap + bend_gap / 2) / steps**2,
        (-15 * gap + 7 * slope_gap - bend_gap) / steps,
        10 * gap - 4 * slope_gap + bend_gap / 2,
        left[3] / 2,
        left[2],
        left[1],
    ]
    powers = np.arange(6, 0, -1)[:, None]
    coefficients = np.zeros((7, steps.size, 4))
    coefficients[:-1, :, 0], coefficients[-1, :, 0] = np.array(quintic) / powers, left[0]
    for order in range(1, 4):
        coefficients[1:, :, order] = coefficients[:-1, :, order - 1] * powers
    return PPoly.construct_fast(coefficients, knots, extrapolate=False)
