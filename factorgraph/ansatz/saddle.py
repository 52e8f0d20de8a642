"""The global minimum θ̃ of (θ − u)²/2W − ln G(θ), for many u at once."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.optimize import isotonic_regression

from ..likelihoods import Cavity
from ..numerics.arrays import Array, centre_and_spread
from ..numerics.quadrature import Smoothed

#: Points on a curve when a few curves serve all observations, and when each of the theory's values of y has its own.
FINE, COARSE, FEW_CURVES = 1024, 96, 8
#: Curves are tabulated at variances this far apart in the logarithm, and interpolated linearly.
LEVEL_SPACING = 0.15
#: A point that falls off a curve is looked up on one this many times longer.
ZONE_GROWTH, MAX_ZONES = 16, 16


class _Curve:
    """ln G along θ, for one observation and one variance."""

    def __init__(self, grid: Array, values: Smoothed) -> None:
        self.grid, self.values, self.cell_sizes = grid, np.array(values), np.gradient(grid)
        self._rises, self._places = np.diff(self.values, append=0), np.arange(grid.size, dtype=float)
        self._latest: tuple[float, Array] = (0.0, grid)

    def solve(self, mean: Array, width: float) -> Array:
        """`Smoothed` at θ̃, as (4, S); NaN off the curve."""
        # θ is stationary for u = θ − W·P₀(θ). That is the slope of θ²/2 − W ln G, and pooling it until it is monotone
        # gives the slope of the lower convex hull, on which every stationary point is the global minimum.
        if width != self._latest[0]:
            self._latest = width, isotonic_regression(self.grid - width * self.values[1], weights=self.cell_sizes).x
        cavity_means = self._latest[1]
        position = np.interp(mean, cavity_means, self._places)
        cell = position.astype(int)
        position[(mean <= cavity_means[0]) | (mean >= cavity_means[-1])] = np.nan
        result: Array = self._rises.take(cell, axis=1)
        result *= position - cell
        result += self.values.take(cell, axis=1)
        return result


class SaddleSolver:
    """Tabulates ln G once a step; every W that the tuning tries then costs one convex hull a curve.

    Additive noise has a single curve, in u − y. Any other likelihood has one for each value that y takes.
    """

    def __init__(self, smoothed: Callable[[Cavity], Smoothed], sample: Cavity, additive: bool, spread: float) -> None:
        self._smoothed, self._additive, self._spread = smoothed, additive, spread
        self._variance = float(np.median(sample.variance))
        self._curves: dict[tuple[float, int, int], _Curve] = {}
        self._spans: dict[float, tuple[float, float]] = {}
        observation, mean = self._coordinates(sample)
        for value, members in _groups(observation):
            centre, local = centre_and_spread(
                mean[members], None if sample.weights is None else sample.weights[members]
            )
            scale = np.sqrt(local**2 + self._variance) / 2
            self._spans[value] = centre, min(max(scale, 0.01 * spread), spread)
        self._points = FINE if len(self._spans) <= FEW_CURVES else COARSE

    def __call__(self, cavity: Cavity, width: float) -> Smoothed:
        observation, mean = self._coordinates(cavity)
        result = np.empty((4, mean.size))
        if cavity.variance.size == 1 and cavity.variance[0] == self._variance:
            for value, members in _groups(observation):
                result[:, members] = self._solve(value, 0, mean[members], width)
            return Smoothed(*result)
        offset = 0.01 * self._spread**2
        levels = np.floor(np.log((cavity.variance + offset) / (self._variance + offset)) / LEVEL_SPACING).astype(int)
        for value, members in _groups(observation):
            for level, chosen in _groups(levels if levels.size == 1 else levels[members]):
                index = chosen if isinstance(members, slice) else members[chosen]
                low, high = self._level_variance(level), self._level_variance(level + 1)
                share = ((cavity.variance if levels.size == 1 else cavity.variance[index]) - low) / (high - low)
                found = self._solve(value, level, mean[index], width)
                if np.any(share > 1e-9):
                    found += share * (self._solve(value, level + 1, mean[index], width) - found)
                result[:, index] = found
        return Smoothed(*result)

    def _coordinates(self, cavity: Cavity) -> tuple[Array, Array]:
        return (np.zeros(1), -cavity.residual) if self._additive else (cavity.observation, cavity.mean)

    def _level_variance(self, level: int) -> float:
        rise = (self._variance + 0.01 * self._spread**2) * np.expm1(level * LEVEL_SPACING)
        return max(self._variance + float(rise), 0.0)

    def _solve(self, observation: float, level: int, mean: Array, width: float, zone: int = 0) -> Array:
        if zone == MAX_ZONES:
            raise ValueError(f"the saddle point for W = {width:g} is unbounded; check that log_density is normalised")
        key = (observation, level, zone)
        if key not in self._curves:
            centre, scale = self._spans.get(observation, (0.0, self._spread))
            reach = np.arcsinh(8 * self._spread * ZONE_GROWTH**zone / scale)
            grid = centre + scale * np.sinh(np.linspace(-reach, reach, self._points))
            along = Cavity(np.full(grid.size, observation), grid, np.array([self._level_variance(level)]))
            self._curves[key] = _Curve(grid, self._smoothed(along))
        found = self._curves[key].solve(mean, width)
        off = np.isnan(found[0])
        if off.any():
            found[:, off] = self._solve(observation, level, mean[off], width, zone + 1)
        return found


def _groups(keys: Array) -> Iterator[tuple[int, Array | slice]]:
    """Each distinct key, with where it stands."""
    if keys.size == 1:
        yield keys.item(), slice(None)
        return
    if (distinct := np.unique(keys)).size <= FEW_CURVES:
        yield from ((key, np.flatnonzero(keys == key)) for key in distinct.tolist())
        return
    order = np.argsort(keys, kind="stable")
    for members in np.split(order, np.flatnonzero(np.diff(keys[order])) + 1):
        yield keys[members[0]].item(), members
