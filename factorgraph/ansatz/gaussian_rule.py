"""The built-in ansätze with Gaussian noise, where E = F has a closed form for all frames at once."""

from functools import cached_property
from typing import NamedTuple

import attrs
import numpy as np

from ..likelihoods import Gaussian, Likelihood
from ..numerics.arrays import Array, Moments, row_dot
from .base import Ansatz, Score
from .replicas import BP, RS, OneRSB, Resummed
from .rules import Fitted, GenericTuner, Observed, Rule, Tuning

#: With unequal X the noise level solves E = F by Fisher scoring; each sweep gains a digit or more.
SCORING_SWEEPS = 4


class GaussianRule(NamedTuple):
    """g = scale·(y − u)/(variance + X), with both parameters (B, 1)."""

    variance: Array
    scale: Array | float = 1.0

    def precision(self, field_variance: Array) -> Array:
        precision: Array = self.scale / (self.variance + field_variance)
        return precision

    def __call__(self, observations: Array, field: Moments) -> Score:
        residual = observations - field.mean
        precision = self.precision(field.variance.reshape(len(residual), -1)).reshape(field.variance.shape)
        return Score(residual * precision, np.broadcast_to(precision, residual.shape))


class EvenRule(NamedTuple):
    """g = (y − u)/v, where all rows have the same X; `inverse` is 1/v, (B, 1)."""

    inverse: Array

    def precision(self, field_variance: Array) -> Array:
        return self.inverse

    def __call__(self, observations: Array, field: Moments) -> Score:
        return GaussianRule(1 / self.inverse)(observations, Moments(field.mean, 0 * field.variance))


@attrs.frozen(slots=False)
class GaussianTuner:
    ansatz: Ansatz
    likelihood: Gaussian
    pool: bool

    @cached_property
    def trusts(self) -> bool:
        return type(self.ansatz) is BP and self.likelihood.variance is not None

    @cached_property
    def _estimates_from_residuals(self) -> bool:
        return not self.trusts and not wants_paper_estimate(self.ansatz)

    def __call__(self, observed: Observed, field: Moments, previous: Tuning | None) -> tuple[Rule, Tuning, Score]:
        residual = observed.values - field.mean
        if field.variance.shape[1] == 1 and observed.informative is None:
            squares = row_dot(residual, residual) / residual.shape[1]
        else:
            squares = residual * residual
        rule, tuning = self.fit(observed, squares, field.variance)
        precision = rule.precision(field.variance)
        residual *= precision
        return rule, tuning, Score(residual, precision)

    def fit(self, observed: Observed, squares: Array, variance: Array) -> tuple[GaussianRule | EvenRule, Tuning]:
        """From the squared residuals and X: both (B, N), or (B, 1) as means where X is the same in every row."""
        if squares.shape[1] == 1 and self._estimates_from_residuals and not self.pool:
            return EvenRule(1 / (squares + observed.floor)), Tuning(np.maximum(squares - variance, 0), squares)
        floor, power = observed.floor, row_mean(observed, squares)
        noise = self.fixed_noise(observed)
        if noise is not None:
            rule = GaussianRule(noise + floor)
            misfit = row_mean(observed, squares * rule.precision(variance)) if self.trusts else None
            return rule, Tuning(noise, power, misfit)
        noise, typical = self.average(observed, squares), self.average(observed, variance)
        excess = squares - variance
        for _ in range(SCORING_SWEEPS):
            # Ratios, not bare precisions, whose squares overflow in single precision.
            trust = np.square((noise + floor + typical) / (noise + floor + variance))
            estimate = self.average(observed, trust * excess) / self.average(observed, trust)
            noise = np.maximum(estimate, noise / 8)
        total = noise + floor + variance
        trust = (noise + floor + typical) / total
        scale = self.average(observed, trust) / self.average(observed, trust * ((squares + floor) / total))
        return GaussianRule(noise + floor, scale), Tuning(noise, power)

    def fixed_noise(self, observed: Observed) -> Array | None:
        """The noise variance, (B, 1) or (1, 1), if it does not change from step to step."""
        if self.trusts:
            return np.full((1, 1), self.likelihood.variance, observed.values.dtype)
        if wants_paper_estimate(self.ansatz):
            # The paper's v = mean(y²) − e₂q is this plus X.
            return np.asarray(np.maximum(self.average(observed, observed.values**2 - observed.signal_power), 0))
        return None

    def average(self, observed: Observed, values: Array) -> Array:
        """The mean over each frame's rows, or over all frames if they pool."""
        means = row_mean(observed, values)
        return means.mean(axis=0, keepdims=True) if self.pool else means

    def fitted(self, noise: float, variance: float) -> Fitted:
        """The likelihood and the parameters that the general tuning would have found."""
        assumed = self.likelihood.variance
        if type(self.ansatz) is BP:
            assumed = noise
        width = max(noise - (assumed or 0.0), 0.0)
        narrow, found = (assumed or 0.0) + variance, noise + variance
        parameters = {"W": width, "scale": (narrow + width) / found if found > 0 else 1.0}
        if isinstance(self.ansatz, OneRSB):
            parameters.update(self.ansatz.block_parameters(width, 1 / narrow if narrow > 0 else 0.0))
        return Fitted(Gaussian(noise) if self.likelihood.is_learned else self.likelihood, parameters)


def row_mean(observed: Observed, values: Array) -> Array:
    """The mean over the informative rows, (B, 1)."""
    if values.shape[1] == 1:
        return values
    informative = observed.informative
    if informative is None:
        return np.asarray(np.add.reduce(values, axis=1, keepdims=True) / values.shape[1])
    return np.asarray(values.mean(axis=1, keepdims=True, where=informative))


def wants_paper_estimate(ansatz: Ansatz) -> bool:
    return isinstance(ansatz, RS) and ansatz.noise_estimate == "paper"


def make_tuner(ansatz: Ansatz, likelihood: Likelihood, pool: bool) -> GaussianTuner | GenericTuner:
    """The closed form serves the built-in classes alone: a subclass may have overridden what it stands in for."""
    if type(likelihood) is Gaussian and type(ansatz) in (BP, RS, OneRSB, Resummed):
        return GaussianTuner(ansatz, likelihood, pool)
    if wants_paper_estimate(ansatz):
        raise ValueError('noise_estimate="paper" is for plain RS with Gaussian noise; use the default estimate')
    return GenericTuner(ansatz, likelihood, pool)
