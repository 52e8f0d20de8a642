"""The factors' half of density evolution: observations against what the beliefs predict."""

import math
from typing import NamedTuple

import attrs
import numpy as np

from ..ansatz import Ansatz
from ..ansatz.replicas import is_built_in, is_two_sided
from ..channels import Observed, output_channel
from ..likelihoods import AdditiveNoise, Cavity, Likelihood
from ..likelihoods.gaussian import is_plain_gaussian
from ..numerics.arrays import Array
from ..numerics.quadrature import Smoothed, quadrature_nodes
from .marginal import marginal_nodes
from .symbols import Controls, Overlaps, Signal

#: The least variance of the field, as a share of the signal's power, which keeps zero noise finite.
ADDITIVE_FLOOR = 1e-30
#: Quadrature over the field cannot resolve less than this share.
GENERAL_FLOOR = 1e-10
#: Nodes with less than this share of the largest weight are dropped.
LEAST_WEIGHT = 1e-18
#: A g that is not the best one may jump, so its quadrature has this many pieces for each usual one.
MISMATCHED_PIECES = 4
#: Beyond this many values of y, each gets only the usual pieces.
MOST_VALUES_IN_PIECES = 8


class QuadratureNodes(NamedTuple):
    """Quadrature nodes for (y, u), and the true likelihood smoothed by the true uncertainty at each."""

    cavity: Cavity
    truth: Smoothed


class ObservationSide:
    def __init__(self, true: Likelihood, assumed: Likelihood, ansatz: Ansatz, power: float, unit: float) -> None:
        """`power` is the alphabet's, and `unit` the energy of a row or a column, which sets the units of y."""
        self.true = true
        self.assumed = assumed
        self.power = power
        # One draw shows up a likelihood that has no parameters yet.
        true.observe(np.zeros(1), np.random.default_rng(0))
        self.floor = ADDITIVE_FLOOR * unit * power
        self.is_additive = isinstance(true, AdditiveNoise) and isinstance(assumed, AdditiveNoise)
        self._output = output_channel(self._observed(0.0, 0.0), assumed, ansatz, pool=False)
        self._variance = true.variance if is_plain_gaussian(true) else None
        estimates_level = self._output.is_gaussian and not self._output.trusts and is_plain_gaussian(true)
        is_told = is_built_in(ansatz) and (assumed is true or assumed == true)
        #: Whether the detector is the Bayes-optimal one, so that E = F = Γ.
        self.is_matched = bool(estimates_level or is_told)
        self.is_noiseless = self._variance is not None and self._variance < 1e3 * self.floor
        self.has_closed_form = self._variance is not None and self._output.is_gaussian
        #: How well a step is known: tuning and learning stop long before rounding.
        self.accuracy = 1e-7 if is_two_sided(ansatz) else 1e-5
        if self.has_closed_form or self.is_matched:
            self.accuracy = 1e-10

    def signal(
        self, overlaps: Overlaps, row_energy: float, previous: Likelihood | None, controls: Controls
    ) -> tuple[Signal, Likelihood]:
        """E, F and Γ from one observation of unit column energy, and the likelihood as learned from them."""
        if self.is_matched:
            information, gain = self._fisher_information(overlaps, row_energy)
            return Signal(information, information, information, gain), self.assumed
        if self.is_additive and self._output.is_gaussian:
            return self._gaussian_signal(overlaps, row_energy), self.assumed
        cavity, truth = self._nodes(overlaps, row_energy, MISMATCHED_PIECES)
        if overlaps.between is not None:
            cavity = attrs.evolve(cavity, between=np.array([row_energy * overlaps.between]))
        rule = self._output.tune(cavity, previous, self.floor, dict(controls))
        value, slope, *between = rule.score(cavity)
        # Integrating by parts gives the mean derivative of g in the true field, its jumps included.
        mean = cavity.average(value * truth.first)
        power = cavity.average(value**2)
        precision = cavity.average(slope)
        gain = cavity.average(slope**2)
        between_states = cavity.average(between[0]) if between else None
        return Signal(mean, power, precision, gain, between_states), rule.smoother.likelihood

    def entropy(self, overlaps: Overlaps, row_energy: float) -> float:
        """−⟨ln G⟩: how uncertain an observation is, given u."""
        if self._variance is not None:
            return math.log(2 * math.pi * math.e * (self._variance + self._error(overlaps, row_energy))) / 2
        cavity, truth = self._nodes(overlaps, row_energy)
        return -cavity.average(truth.log_value)

    def _error(self, overlaps: Overlaps, row_energy: float) -> float:
        return row_energy * overlaps.error + self.floor

    def _fisher_information(self, overlaps: Overlaps, row_energy: float) -> tuple[float, float]:
        """⟨P₀²⟩, and ⟨P₁²⟩."""
        if self._variance is not None:
            slope = 1 / (self._variance + self._error(overlaps, row_energy))
            return slope, slope * slope
        cavity, truth = self._nodes(overlaps, row_energy)
        return cavity.average(truth.first**2), cavity.average(truth.second**2)

    def _gaussian_signal(self, overlaps: Overlaps, row_energy: float) -> Signal:
        """A linear g needs only the residuals' power."""
        error = self._error(overlaps, row_energy)
        if self._variance is None:
            cavity, _ = self._nodes(overlaps, row_energy)
            power = cavity.average(cavity.residual**2)
        else:
            power = self._variance + error
        observed = self._observed(row_energy * self.power, noise=max(power - error, 0))
        output = attrs.evolve(self._output, observed=observed)
        slopes, _ = output.tune_to_power(_one_frame(power), _one_frame(row_energy * overlaps.variance))
        slope = slopes.item()
        return Signal(slope, slope**2 * power, slope, slope * slope)

    def _observed(self, signal_power: float, noise: float) -> Observed:
        """One observation with the mean square of them all."""
        y = math.sqrt(signal_power + noise)
        return Observed(_one_frame(y), None, _one_frame(signal_power), _one_frame(self.floor))

    def _nodes(self, overlaps: Overlaps, row_energy: float, pieces: int = 1) -> QuadratureNodes:
        """Given u the true field is Gaussian, about gain·u with the variance `error`."""
        if self.is_additive:
            gain = 0.0
            error = self._error(overlaps, row_energy)
            variance = row_energy * overlaps.variance + self.floor
            y, weights = marginal_nodes(self.true, error, self.is_additive, pieces)
            u = np.zeros(y.size)
        else:
            floor = GENERAL_FLOOR * row_energy * self.power
            tilt = overlaps.bias / overlaps.q if overlaps.q > 0 else 0.0
            gain = 1 + tilt
            error = max(row_energy * (overlaps.error - tilt * overlaps.bias), floor)
            variance = max(row_energy * overlaps.variance, floor)
            y, u, weights = self._joint_nodes(row_energy * overlaps.q, gain, error, pieces)
        kept = weights > LEAST_WEIGHT * weights.max()
        cavity = Cavity(y[kept], u[kept], np.array([variance]), weights[kept] / weights[kept].sum())
        truth = self.true.smoothed(cavity.observation, gain * cavity.mean, error)
        return QuadratureNodes(cavity, truth)

    def _joint_nodes(self, spread: float, gain: float, error: float, pieces: int) -> tuple[Array, Array, Array]:
        """Points and probabilities for (y, u), where u has the variance `spread`."""
        y, marginal = marginal_nodes(self.true, gain**2 * spread + error, self.is_additive)
        if spread == 0:
            return y, np.zeros(y.size), marginal

        def log_density(row: Array, u: Array) -> Array:
            return self.true.smoothed(y[row], gain * u, error).log_value

        reach = 9 * spread**0.5
        peaks = np.clip(y, -reach, reach)[:, None]
        if y.size > MOST_VALUES_IN_PIECES:
            pieces = 1
        row, u, weights = quadrature_nodes(log_density, np.zeros(y.size), np.full(y.size, spread), peaks, pieces)
        # The nodes of each y are scaled to hold its probability.
        totals = np.bincount(row, weights, y.size)
        scales = marginal / np.where(totals > 0, totals, 1)
        return y[row], u, weights * scales[row]


def _one_frame(value: float) -> Array:
    return np.full((1, 1), value, float)
