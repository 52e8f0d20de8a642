"""The variables' half of density evolution: a symbol seen through Gaussian noise."""

import math
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

from ..ansatz import Ansatz
from ..channels import input_channel
from ..numerics.arrays import Array, Field
from ..priors import Binary, Constellation, Prior
from ..priors.base import coordinates, grid_levels

#: The noise is integrated over this many standard deviations, and further if the first wrong decision lies beyond.
REACH, FURTHEST_REACH = 8.5, 39.0
#: A planar alphabet needs the square of the number of points, so its grid is coarser: good to about 1e-5.
PLANAR_REACH, PLANAR_STEP = 7.0, 0.3
DIRECTIONS = 720
MOST_REMEMBERED = 4096


class Signal(NamedTuple):
    """Each real coordinate has the field E·b + √F·z, and the precision Γ."""

    E: float
    F: float
    precision: float


class Overlaps(NamedTuple):
    """Means over symbols of |b − m|², of the belief's own variance, of (b − m)·m and of |m|²."""

    error: float
    variance: float
    bias: float
    q: float


class SymbolSide:
    def __init__(self, prior: Prior, ansatz: Ansatz) -> None:
        log_weights = prior.log_weights
        if log_weights is not None and log_weights.size > len(prior.points):
            raise ValueError("prior differs from symbol to symbol; the theory needs one prior for all")
        self.prior, self.power = prior, prior.power
        # A square grid is two independent copies of a real alphabet.
        levels = (
            grid_levels(prior) if type(prior) is Constellation and prior.is_complex and log_weights is None else None
        )
        self._copies, self._part = (1, prior) if levels is None else (2, Constellation(levels))
        shared = None if log_weights is None else log_weights.reshape(1, 1, -1)
        self._input = input_channel(self._part, ansatz, self._part, shared, symbols=1)
        if not self._input.is_bayesian:
            raise ValueError("the prior or the ansatz has its own rule for beliefs; the theory needs Bayes' rule")
        self._points = coordinates(self._part)
        self._weights = special.softmax(np.zeros(len(self._points)) if log_weights is None else log_weights.ravel())
        distances = np.linalg.norm(self._points[:, None] - self._points, axis=-1)
        #: Half the smallest distance between two points.
        self.margin = float(distances[distances > 0].min()) / 2
        self._known: dict[Signal, Overlaps] = {}

    def overlaps(self, signal: Signal) -> Overlaps:
        """Remembered, since searches at different loads and noise levels ask for the same signals."""
        if signal not in self._known:
            if len(self._known) >= MOST_REMEMBERED:
                self._known.clear()
            self._known[signal] = self._overlaps(signal)
        return self._known[signal]

    def _overlaps(self, signal: Signal) -> Overlaps:
        fields, weights = self._nodes(signal)
        mean, variance = self._input(fields)
        miss = self._points[: len(mean), None] - mean
        sums = np.array([miss * miss, variance, miss * mean, mean * mean]).sum(axis=-1).reshape(4, -1) @ weights.ravel()
        return Overlaps(*(self._copies * sums).tolist())

    def information(self, signal: Signal) -> float:
        """The mutual information between a symbol and its field, in nats."""
        fields, weights = self._nodes(signal)
        logits = self._input.log_belief(fields)[:, :, 0]
        own = np.arange(len(logits))
        surprise = np.logaddexp.reduce(logits, axis=-1) - logits[own, :, own]
        doubt = np.sum(weights * np.where(weights > 0, surprise, 0))
        return self._copies * float(special.entr(self._weights).sum() - doubt)

    def error_rates(self, signal: Signal) -> tuple[float, float]:
        """The bit and symbol error rates of the most probable point, with full relative accuracy however small."""
        if type(self.prior) is Binary and self._input.log_weights is None:
            return (math.erfc(signal.E / math.sqrt(2 * signal.F)) / 2 if signal.F > 0 else 0.5,) * 2
        joint = self._weights[:, None] * self._confusion(signal)
        if self._copies == 2:
            points, levels = self.prior.points, self._points[:, 0]
            real, imaginary = (np.searchsorted(levels, part) for part in (points.real, points.imag))
            joint = joint[np.ix_(real, real)] * joint[np.ix_(imaginary, imaginary)]
        return float(np.sum(joint * self._wrong_bits)), float(np.sum(joint, where=self._wrong_bits > 0))

    @cached_property
    def _wrong_bits(self) -> Array:
        labels = self.prior.labels
        return np.asarray(np.mean(labels[:, None] != labels, axis=-1))

    def _nodes(self, signal: Signal) -> tuple[Field, Array]:
        """Fields (M, Z, coordinates) for each true point, and their probabilities (M, Z), by the trapezoid rule."""
        deviation, planar = signal.F**0.5, self._points.shape[1] == 2
        first_error = self.margin * signal.E / deviation if deviation > 0 else 0.0
        reach, step = (PLANAR_REACH, PLANAR_STEP) if planar else (REACH, 0.25)
        if not planar and first_error < FURTHEST_REACH - REACH:
            # The belief turns over within 1/(margin·√F) of a decision boundary.
            reach += math.ceil(first_error)
            step /= 2 ** min(math.ceil(math.log2(max(0.6 * self.margin * deviation, 1))), 8)
        elif planar and signal.F > 2 * signal.E and first_error < reach:
            step /= 3
        z, weights = _normal_grid(float(reach), float(step), planar)
        # By symmetry one point of ±1 stands for both.
        alone = type(self._part) is Binary and self._input.log_weights is None
        points, chances = (self._points[:1], np.ones(1)) if alone else (self._points, self._weights)
        field = signal.E * points[:, None] + deviation * z
        return Field(field, np.array(signal.precision)), chances[:, None] * weights

    def _confusion(self, signal: Signal) -> Array:
        """P(decided j | sent i). Along a ray from the sent point each log-belief is a line, so j wins an interval."""
        points, planar = self._points, self._points.shape[1] == 2
        if signal.F == 0:
            return np.tile(np.arange(len(points)) == np.argmax(self._weights), (len(points), 1)).astype(float)
        angles = 2 * np.pi * (np.arange(DIRECTIONS) + 0.5) / DIRECTIONS
        rays = np.column_stack([np.cos(angles), np.sin(angles)]) if planar else np.array([[1.0], [-1.0]])
        slopes = signal.F**0.5 * rays @ points.T
        gain = slopes[:, :, None] - slopes[:, None]
        centres = Field(signal.E * points, np.array(signal.precision))
        rows = []
        for heights in self._input.log_belief(centres)[:, 0]:
            with np.errstate(divide="ignore", invalid="ignore"):
                crossing = (heights - heights[:, None]) / gain
            enters = np.fmax.reduce(np.where(gain > 0, crossing, 0), axis=-1, initial=0)
            leaves = np.fmin.reduce(np.where(gain < 0, crossing, np.inf), axis=-1)
            radii = np.array([enters, np.maximum(enters, leaves)])
            beyond = np.exp(-(radii**2) / 2) if planar else special.erfc(radii / np.sqrt(2))
            rows.append(np.mean(beyond[0] - beyond[1], axis=0) * np.isfinite(heights))
        return np.array(rows)


@lru_cache(maxsize=64)
def _normal_grid(reach: float, step: float, planar: bool) -> tuple[Array, Array]:
    line = step * np.arange(-int(reach / step), int(reach / step) + 1)
    z = np.stack(np.meshgrid(line, line), axis=-1).reshape(-1, 2) if planar else line[:, None]
    squares = np.sum(z**2, axis=1)
    inside = squares <= reach**2
    return z[inside], special.softmax(-squares[inside] / 2)
