"""Expectation propagation with a full covariance: for small, correlated or ill-conditioned matrices.

Each symbol's prior, and each non-Gaussian observation, is replaced by a Gaussian site. Together they make a Gaussian
posterior; dividing a site out of it gives that node's cavity, and matching moments there gives the next site.
"""

from functools import cached_property
from typing import NamedTuple, Self

import attrs
import numpy as np

from ..ansatz import BP
from ..ansatz.gaussian_rule import GaussianTuner, row_mean
from ..ansatz.rules import Observed, Tuning
from ..graph import FactorGraph, Turn
from ..numerics.arrays import Array, Field, Moments, blend, take_frames
from ..numerics.linear import inverse_factor
from .base import Backend, Messages

MOST_COLUMNS, MOST_ENTRIES = 4096, 2**27
#: No site is more certain than this share of its cavity's variance, or the cavity would be lost in rounding.
LEAST_SITE_VARIANCE = 1e-6
#: The least noise, as a share of the signal's power, that keeps the posterior's precision matrix invertible.
LEAST_NOISE = 1e-12
#: The least precision of a site, times the alphabet's power.
FLATTEST_SITE = 0.5
#: The noise starts at this share of the observations' power, and comes down as the symbols explain them.
FIRST_NOISE_GUESS = 0.5
#: A stated level is approached from there too, for as long as the estimate falls by this factor a step. Early
#: certainty locks errors in, above all when the matrix itself is known less well than the noise suggests.
STILL_FALLING = 0.99
#: Other noise has a Gaussian part added instead, which shrinks by this factor for this many steps.
COOLING, COOLING_STEPS = 0.6, 14


class Sites(NamedTuple):
    #: (B, K): the Gaussians that stand in for the prior.
    symbols: Field
    #: (B, K): the symbols' cavities, waiting for the variables' half-step.
    cavity: Field | None = None
    #: Gaussian noise: its variance for the next step, (B, 1).
    noise: Array | None = None
    #: Other noise: the Gaussians that stand in for the observations, and the rows' cavities, (B, N).
    rows: Field | None = None
    row_cavity: Moments | None = None
    steps: int = 0


@attrs.frozen(eq=False, slots=False)
class Covariance(Backend):
    name = "covariance"
    default_damping = 0.7
    #: A stated noise level holds from this step on, at the latest.
    cooling_steps = 40

    @classmethod
    def obstacle(cls, graph: FactorGraph) -> str | None:
        rows, columns = graph._frames.operator.shape
        if columns <= MOST_COLUMNS and rows * columns <= MOST_ENTRIES:
            return None
        return (
            f"the {cls.name} backend takes at most {MOST_COLUMNS:,} real columns and {MOST_ENTRIES:,} entries, "
            f"and this matrix is {rows:,} × {columns:,}"
        )

    def start(self) -> Messages:
        messages = super().start()
        mean, variance = (part.astype(float) for part in messages.belief)
        precision = 1 / np.maximum(variance, LEAST_NOISE * self.frames.prior.power)
        return messages._replace(store=Sites(Field(mean * precision, precision)))

    def factors_send(self, messages: Messages, turn: Turn) -> Messages:
        if isinstance(self.tuner, GaussianTuner):
            return self._with_gaussian_noise(messages, self.tuner)
        return self._with_any_noise(messages)

    def variables_send(self, messages: Messages, turn: Turn) -> Messages:
        sites = messages.store
        evidence = Field(*_cast(sites.cavity, self.frames.dtype))
        belief = self.frames.belief(evidence)
        store = sites._replace(
            symbols=self.match_symbols(sites.symbols, sites.cavity, Moments(*_cast(belief, np.dtype(np.float64))))
        )
        return messages._replace(evidence=evidence, belief=belief, store=store)

    def match_symbols(self, old: Field, cavity: Field, belief: Moments) -> Field:
        flat = FLATTEST_SITE / self.frames.prior.power
        least = LEAST_SITE_VARIANCE / (cavity.precision + flat)
        # A belief wider than its cavity would need a negative precision. Such a site is made flat and keeps the mean
        # right, which makes far fewer errors than leaving it as it was.
        precision = np.maximum(1 / np.maximum(belief.variance, least) - cavity.precision, flat)
        field = belief.mean * (precision + cavity.precision) - cavity.field
        return Field(blend(old.field, field, self.damping), blend(old.precision, precision, self.damping))

    def _with_gaussian_noise(self, messages: Messages, tuner: GaussianTuner) -> Messages:
        sites, observed = messages.store, self._observed
        known, guess = tuner.fixed_noise(observed), sites.noise
        if guess is None:
            guess = self._loudness * FIRST_NOISE_GUESS
        if known is not None:
            guess = np.maximum(known, guess * (sites.steps < self.cooling_steps))
        used = guess + observed.floor
        posterior, _ = self._posterior(self._gram / used[..., None], self._matched / used, sites.symbols)
        residual = observed.values - np.matvec(self._array, posterior.mean)
        power = row_mean(observed, residual**2)
        rows = residual.shape[1] if observed.informative is None else observed.informative.sum(axis=1, keepdims=True)
        # tr(AΣAᵀ)/N, as a share of the noise: how much of it the symbols' uncertainty has absorbed.
        absorbed = np.sum(1 - sites.symbols.precision * posterior.variance, axis=1, keepdims=True) / rows
        expected = power + used * absorbed
        learned = np.minimum(tuner.average(observed, expected), self._loudness)
        noise, variance = _cast((learned if known is None else known, used * absorbed), self.frames.dtype)
        tuning = Tuning(noise, expected, expected / used if tuner.trusts else None)
        if known is not None:
            tuning, learned = tuning._replace(provisional=guess > known), learned * (learned < STILL_FALLING * guess)
        store = Sites(sites.symbols, _divide(posterior, sites.symbols), learned, steps=sites.steps + 1)
        return Messages(messages.evidence, messages.belief, variance, tuning, store, residual)

    @cached_property
    def _loudness(self) -> Array:
        """The power of the observations, or of the signal if that is more, which no noise estimate should pass."""
        observed, tuner = self._observed, self.tuner
        assert isinstance(tuner, GaussianTuner)
        return np.maximum(tuner.average(observed, observed.values**2), tuner.average(observed, observed.signal_power))

    def _with_any_noise(self, messages: Messages) -> Messages:
        sites, array = messages.store, self._array
        field = sites.row_cavity
        if field is None:
            field = Moments(np.matvec(array, messages.belief.mean), np.matvec(array**2, messages.belief.variance))
        # Noise that is tuned or learned is first taken as wider than it looks, for the same reason as Gaussian noise.
        cools = self.tuner.likelihood.is_learned or type(self.tuner.ansatz) is not BP
        share = FIRST_NOISE_GUESS * COOLING**sites.steps if cools and sites.steps < COOLING_STEPS else 0.0
        widened = Moments(field.mean, field.variance + share * self._observed.signal_power)
        _, tuning, (value, slope) = self.tuner(self._observed, widened, messages.tuning)
        tuning = tuning._replace(provisional=np.full((1, 1), share > 0))
        # A heavy tail has a negative slope; the site then keeps the right mean, with the curvature that g² suggests.
        slope = np.maximum(slope, 0.05 * value**2 / (1 + value**2 * field.variance))
        narrowing = np.maximum(1 - slope * field.variance, 0.1 if sites.rows is None else LEAST_SITE_VARIANCE)
        rows = Field((value + slope * field.mean) / narrowing, slope / narrowing)
        if sites.rows is not None:
            rows = Field(*(blend(old, new, self.damping) for old, new in zip(sites.rows, rows, strict=True)))
        precision = array.mT @ (rows.precision[..., None] * array)
        posterior, factor = self._posterior(precision, np.vecmat(rows.field, array), sites.symbols)
        whitened = array @ factor.mT
        mean, variance = np.matvec(array, posterior.mean), np.vecdot(whitened, whitened)
        kept = np.maximum(1 - rows.precision * variance, LEAST_NOISE)
        row_cavity = Moments((mean - variance * rows.field) / kept, variance / kept)
        store = Sites(sites.symbols, _divide(posterior, sites.symbols), None, rows, row_cavity, sites.steps + 1)
        if tuning.noise_variance is not None:
            tuning = tuning._replace(noise_variance=tuning.noise_variance.astype(self.frames.dtype))
        variance = field.variance.astype(self.frames.dtype)
        return Messages(messages.evidence, messages.belief, variance, tuning, store, self._observed.values - field.mean)

    def _posterior(self, precision: Array, pull: Array, symbols: Field) -> tuple[Moments, Array]:
        """The symbols' moments, and Z with covariance ZᵀZ. `precision` is the observations' part, and is consumed."""
        if len(precision) < self.frames.count:
            precision = precision.repeat(self.frames.count, axis=0)
        diagonal = np.einsum("bkk->bk", precision)
        diagonal *= 1 + LEAST_NOISE
        diagonal += symbols.precision
        factor = inverse_factor(precision)
        mean = np.vecmat(np.matvec(factor, pull + symbols.field), factor)
        return Moments(mean, np.einsum("bjk,bjk->bk", factor, factor)), factor

    def frames_a_block(self) -> int:
        rows, columns = self.frames.operator.shape
        return max(2**20 // (columns * max(rows, columns)), 1)

    def take(self, frames: Array) -> Self:
        taken = super().take(frames)
        # When frames stop, those that go on keep what was computed for them.
        for name in {"_array", "_gram", "_matched"} & vars(self).keys() - vars(taken).keys():
            vars(taken)[name] = take_frames(vars(self)[name], frames)
        return taken

    @cached_property
    def _array(self) -> Array:
        return self.frames.operator.toarray().astype(float, copy=False)

    @cached_property
    def _gram(self) -> Array:
        return np.asarray(self._array.mT @ self._array)

    @cached_property
    def _matched(self) -> Array:
        return np.asarray(np.vecmat(self._observed.values, self._array))

    @cached_property
    def _observed(self) -> Observed:
        values, informative, power, floor = self.frames.observed
        return Observed(values.astype(float), informative, power, np.maximum(floor, LEAST_NOISE * power.astype(float)))


def _divide(posterior: Moments, site: Field) -> Field:
    precision = np.maximum(1 / posterior.variance - site.precision, 0)
    return Field(posterior.mean / posterior.variance - site.field, precision)


def _cast(arrays: tuple[Array, ...], dtype: np.dtype[np.floating]) -> list[Array]:
    return [array.astype(dtype, copy=False) for array in arrays]
