"""The factors' half of density evolution: observations against what the beliefs predict."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..ansatz import BP, RS, Ansatz, OneRSB, Resummed
from ..ansatz.gaussian_rule import GaussianTuner, make_tuner
from ..ansatz.rules import Observed, TunedAnsatz
from ..likelihoods import AdditiveNoise, Cavity, Gaussian, Likelihood
from ..numerics.arrays import Array
from ..numerics.quadrature import Smoothed, quadrature_nodes
from .symbols import Overlaps, Signal

#: The least variance of the field, as a share of the signal's power. They keep zero noise finite; quadrature over
#: the field cannot resolve less than the second.
ADDITIVE_FLOOR, GENERAL_FLOOR = 1e-30, 1e-10
DRAWS = 4096


class Nodes(NamedTuple):
    """Quadrature nodes for (y, u), and the true likelihood smoothed by the true uncertainty at each."""

    cavity: Cavity
    truth: Smoothed


class ObservationChannel:
    def __init__(self, true: Likelihood, assumed: Likelihood, ansatz: Ansatz, power: float, unit: float) -> None:
        """`power` is the alphabet's, and `unit` the energy of a row or a column, which sets the units of y."""
        self.true, self.assumed, self.ansatz, self.power = true, assumed, ansatz, power
        self.floor = ADDITIVE_FLOOR * unit * power
        self.is_additive = isinstance(true, AdditiveNoise) and isinstance(assumed, AdditiveNoise)
        self._tuner = make_tuner(ansatz, assumed, pool=False)
        self._variance = true.variance if type(true) is Gaussian else None
        estimates_it = isinstance(self._tuner, GaussianTuner) and not self._tuner.trusts and type(true) is Gaussian
        is_told = type(ansatz) in (BP, RS, OneRSB, Resummed) and (assumed is true or assumed == true)
        #: Whether the detector is the Bayes-optimal one, so that E = F = Γ.
        self.is_matched = bool(estimates_it or is_told)
        self.is_noiseless = self._variance is not None and self._variance < 1e3 * self.floor
        self.has_closed_form = self._variance is not None and isinstance(self._tuner, GaussianTuner)
        #: How well a step is known: tuning and learning stop long before rounding.
        self.accuracy = 1e-10 if self.has_closed_form or self.is_matched else 1e-5

    def signal(
        self, overlaps: Overlaps, row_energy: float, previous: Likelihood | None = None
    ) -> tuple[Signal, Likelihood]:
        """E, F and Γ from one observation of unit column energy, and the likelihood as learned from them."""
        if self.is_matched:
            information = self._fisher_information(overlaps, row_energy)
            return Signal(information, information, information), self.assumed
        if self.is_additive and isinstance(self._tuner, GaussianTuner):
            return self._gaussian_signal(self._tuner, overlaps, row_energy), self.assumed
        cavity, truth = self._nodes(overlaps, row_energy, pieces=4)
        rule = TunedAnsatz.fit(self.ansatz, self.assumed, cavity, previous, self.floor)
        value, slope = rule.score(cavity)
        # Integrating by parts gives the mean derivative of g in the true field, its jumps included.
        averages = (cavity.average(terms) for terms in (value * truth.first, value**2, slope))
        return Signal(*averages), rule.smoother.likelihood

    def entropy(self, overlaps: Overlaps, row_energy: float) -> float:
        """−⟨ln G⟩: how uncertain an observation is, given u."""
        if self._variance is not None:
            return math.log(2 * math.pi * math.e * (self._variance + self._error(overlaps, row_energy))) / 2
        cavity, truth = self._nodes(overlaps, row_energy)
        return -cavity.average(truth.log_value)

    def _error(self, overlaps: Overlaps, row_energy: float) -> float:
        return row_energy * overlaps.error + self.floor

    def _fisher_information(self, overlaps: Overlaps, row_energy: float) -> float:
        if self._variance is not None:
            return 1 / (self._variance + self._error(overlaps, row_energy))
        cavity, truth = self._nodes(overlaps, row_energy)
        return cavity.average(truth.first**2)

    def _gaussian_signal(self, tuner: GaussianTuner, overlaps: Overlaps, row_energy: float) -> Signal:
        """A linear g needs only the residuals' power."""
        error = self._error(overlaps, row_energy)
        if self._variance is None:
            cavity, _ = self._nodes(overlaps, row_energy)
            power = cavity.average(cavity.residual**2)
        else:
            power = self._variance + error
        signal_power = row_energy * self.power
        figures = [
            math.sqrt(signal_power + max(power - error, 0)),
            signal_power,
            self.floor,
            power,
            row_energy * overlaps.variance,
        ]
        y, signal_powers, floor, squares, variance = np.reshape(figures, (5, 1, 1))
        precision = tuner.fit(Observed(y, None, signal_powers, floor), squares, variance)[0].precision(variance).item()
        return Signal(precision, precision**2 * power, precision)

    def _nodes(self, overlaps: Overlaps, row_energy: float, pieces: int = 1) -> Nodes:
        if self.is_additive:
            error = self._error(overlaps, row_energy)
            y, weights = self._marginal_nodes(error, pieces)
            u, gain, variance = np.zeros(y.size), 0.0, row_energy * overlaps.variance + self.floor
        else:
            # Given u the true field is Gaussian, about gain·u with the variance `error`.
            floor = GENERAL_FLOOR * row_energy * self.power
            tilt = overlaps.bias / overlaps.q if overlaps.q > 0 else 0.0
            gain, error = 1 + tilt, max(row_energy * (overlaps.error - tilt * overlaps.bias), floor)
            y, u, weights = self._joint_nodes(row_energy * overlaps.q, gain, error, pieces)
            variance = max(row_energy * overlaps.variance, floor)
        kept = weights > 1e-18 * weights.max()
        cavity = Cavity(y[kept], u[kept], np.array([variance]), weights[kept] / weights[kept].sum())
        return Nodes(cavity, self.true.smoothed(cavity.observation, gain * cavity.mean, error))

    def _marginal_nodes(self, variance: float, pieces: int) -> tuple[Array, Array]:
        """Points and probabilities for y, when the field is Gaussian about zero."""
        normal = self._normal_draws if self.is_additive else np.append(self._normal_draws, np.linspace(-6, 6, 13))
        draws = np.sort(self.true.observe(np.sqrt(variance) * normal, np.random.default_rng(1)))
        values = np.unique(draws).astype(float)

        def log_density(_: Array | None, y: Array) -> Array:
            return self.true.smoothed(y, 0.0, variance).log_value

        if values.size < DRAWS / 10:
            return values, np.exp(log_density(None, values))
        span = draws[-1] - draws[0]
        if not self.is_additive:
            # Each y costs a quadrature over u, and may be impossible beyond the draws, so these nodes stay among them.
            cuts = draws[[0, 16, 256, 1024, DRAWS // 2, -1025, -257, -17, -1]]
            nodes, weights = np.polynomial.legendre.leggauss(8)
            half = np.diff(cuts)[:, None] / 2
            y = (cuts[:-1, None] + half * (nodes + 1)).ravel()
            return y, (half * weights).ravel() * np.exp(log_density(None, y))
        tails = span * np.geomspace(0.1, 1e3, 7)
        cuts = np.concatenate([draws[0] - tails, draws[DRAWS // 16 :: DRAWS // 8], draws[[0, -1]], draws[-1] + tails])
        # A Gaussian this wide is a constant.
        return quadrature_nodes(log_density, np.zeros(1), np.array([(1e9 * span) ** 2]), cuts[None], pieces)[1:]

    def _joint_nodes(self, spread: float, gain: float, error: float, pieces: int) -> tuple[Array, Array, Array]:
        """Points and probabilities for (y, u), where u has the variance `spread`."""
        y, marginal = self._marginal_nodes(gain**2 * spread + error, 1)
        if spread == 0:
            return y, np.zeros(y.size), marginal

        def log_density(row: Array, u: Array) -> Array:
            return self.true.smoothed(y[row], gain * u, error).log_value

        peaks = np.clip(y, -9 * spread**0.5, 9 * spread**0.5)[:, None]
        pieces = pieces if y.size <= 8 else 1
        row, u, weights = quadrature_nodes(log_density, np.zeros(y.size), np.full(y.size, spread), peaks, pieces)
        total = np.bincount(row, weights, y.size)
        return y[row], u, weights * (marginal / np.where(total > 0, total, 1))[row]

    @cached_property
    def _normal_draws(self) -> Array:
        return np.random.default_rng(0).standard_normal(DRAWS)
