"""Expectation propagation (EP) with a full covariance: for small, correlated or ill-conditioned matrices.

Each symbol's prior, and each non-Gaussian observation, is replaced by a Gaussian site. Together they make a Gaussian
posterior; dividing a site out of it gives that node's cavity, and matching moments there gives the next site.
"""

from functools import cached_property
from typing import NamedTuple

import attrs
import numpy as np

from ..channels import OutputChannel, Tuning
from ..graph import Turn
from ..numerics.arrays import Array, Field, Moments, damp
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
    steps: int = 0
    #: Gaussian noise: its variance for the next step, (B, 1).
    noise: Array | None = None
    #: Other noise: the Gaussians that stand in for the observations, and the rows' cavities, (B, N).
    rows: Field | None = None
    row_cavity: Moments | None = None


class Covariance(Backend):
    default_damping = 0.7
    _by_frame = ("_array", "_gram", "_matched")

    def obstacle(self) -> str | None:
        rows, columns = self.operator.shape
        if columns <= MOST_COLUMNS and rows * columns <= MOST_ENTRIES:
            return None
        return (
            f"the {self.name} backend takes at most {MOST_COLUMNS:,} real columns and {MOST_ENTRIES:,} entries, "
            f"and this matrix is {rows:,} × {columns:,}"
        )

    def start(self) -> Messages:
        messages = super().start()
        mean, variance = (part.astype(float) for part in messages.belief)
        precision = 1 / np.maximum(variance, LEAST_NOISE * self.input.prior.power)
        return messages._replace(memory=Sites(Field(mean * precision, precision)))

    def factors_send(self, messages: Messages, turn: Turn) -> Messages:
        sites, array, output = messages.memory, self._array, self._output
        u, X = sites.row_cavity or (
            np.matvec(array, messages.belief.mean),
            np.matvec(array**2, messages.belief.variance),
        )
        # Noise that is tuned or learned is first taken as wider than it looks, for the same reason as Gaussian noise.
        share = FIRST_NOISE_GUESS * COOLING**sites.steps if not output.trusts and sites.steps < COOLING_STEPS else 0.0
        (g, slope), tuning = output(Moments(u, X + share * output.observed.signal_power), messages.tuning)
        # A heavy tail has a negative slope; the site then keeps the right mean, with the curvature that g² suggests.
        slope = np.maximum(slope, 0.05 * g**2 / (1 + g**2 * X))
        narrowing = np.maximum(1 - slope * X, 0.1 if sites.rows is None else LEAST_SITE_VARIANCE)
        rows = Field((g + slope * u) / narrowing, slope / narrowing)
        rows = rows if sites.rows is None else Field(*damp(sites.rows, rows, self.damping))
        precision = array.mT @ (rows.precision[..., None] * array)
        posterior, factor = self._posterior(precision, np.vecmat(rows.field, array), sites.symbols)
        whitened = array @ factor.mT
        mean, variance = np.matvec(array, posterior.mean), np.vecdot(whitened, whitened)
        kept = np.maximum(1 - rows.precision * variance, LEAST_NOISE)
        row_cavity = Moments((mean - variance * rows.field) / kept, variance / kept)
        memory = Sites(sites.symbols, _divide(posterior, sites.symbols), sites.steps + 1, None, rows, row_cavity)
        return self._sent(messages, Moments(u, X), tuning._replace(provisional=np.full((1, 1), share > 0)), memory)

    def variables_send(self, messages: Messages, turn: Turn) -> Messages:
        sites = messages.memory
        field = Field(*(part.astype(messages.belief.mean.dtype, copy=False) for part in sites.cavity))
        belief = self.input(field)
        symbols = self.match_symbols(
            sites.symbols, sites.cavity, Moments(*(np.asarray(part, float) for part in belief))
        )
        return messages._replace(field=field, belief=belief, memory=sites._replace(symbols=symbols))

    def match_symbols(self, old: Field, cavity: Field, belief: Moments) -> Field:
        flat = FLATTEST_SITE / self.input.prior.power
        least = LEAST_SITE_VARIANCE / (cavity.precision + flat)
        # A belief wider than its cavity would need a negative precision. Such a site is made flat and keeps the mean
        # right, which makes far fewer errors than leaving it as it was.
        precision = np.maximum(1 / np.maximum(belief.variance, least) - cavity.precision, flat)
        field = belief.mean * (precision + cavity.precision) - cavity.field
        return Field(*damp(old, (field, precision), self.damping))

    def frames_a_block(self) -> int:
        rows, columns = self.operator.shape
        return max(2**20 // (columns * max(rows, columns)), 1)

    def _posterior(self, precision: Array, field: Array, symbols: Field) -> tuple[Moments, Array]:
        """The symbols' moments, and Z with covariance ZᵀZ. `precision` is the observations' part, and is consumed."""
        if len(precision) < self.numbers.size:
            precision = precision.repeat(self.numbers.size, axis=0)
        diagonal = np.einsum("bkk->bk", precision)
        diagonal *= 1 + LEAST_NOISE
        diagonal += symbols.precision
        factor = inverse_factor(precision)
        mean = np.vecmat(np.matvec(factor, field + symbols.field), factor)
        return Moments(mean, np.einsum("bjk,bjk->bk", factor, factor)), factor

    def _sent(self, messages: Messages, cavity: Moments, tuning: Tuning, memory: Sites) -> Messages:
        """The messages after the factors' half-step, with what a result shows back in the working precision."""
        dtype, noise = messages.belief.mean.dtype, tuning.noise_variance
        tuning = tuning._replace(noise_variance=None if noise is None else noise.astype(dtype, copy=False))
        cavity = Moments(cavity.mean, cavity.variance.astype(dtype, copy=False))
        return Messages(messages.field, messages.belief, cavity, tuning, memory)

    @cached_property
    def _array(self) -> Array:
        return self.operator.toarray().astype(float, copy=False)

    @cached_property
    def _output(self) -> OutputChannel:
        """The output channel in double precision."""
        y, _, power, floor = observed = self.output.observed
        floor = np.maximum(floor, LEAST_NOISE * power.astype(float))
        return attrs.evolve(self.output, observed=observed._replace(values=y.astype(float), floor=floor))


class GaussianCovariance(Covariance):
    """Gaussian noise needs no sites, so AᵀA serves every step. Its level is learned by expectation-maximisation."""

    name = "covariance"
    #: A stated noise level holds from this step on, at the latest.
    cooling_steps = 40

    def obstacle(self) -> str | None:
        return super().obstacle() if self.output.is_gaussian else "the noise is not Gaussian"

    def factors_send(self, messages: Messages, turn: Turn) -> Messages:
        sites, output = messages.memory, self._output
        observed, known = output.observed, output.fixed_noise
        guess = self._loudness * FIRST_NOISE_GUESS if sites.noise is None else sites.noise
        if known is not None:
            guess = np.maximum(known, guess * (sites.steps < self.cooling_steps))
        used = guess + observed.floor
        posterior, _ = self._posterior(self._gram / used[..., None], self._matched / used, sites.symbols)
        u = np.matvec(self._array, posterior.mean)
        # tr(AΣAᵀ)/N: how much of the noise the symbols' uncertainty has absorbed.
        X = used * (np.sum(1 - sites.symbols.precision * posterior.variance, axis=1, keepdims=True) / observed.rows)
        power = observed.row_mean((observed.values - u) ** 2) + X
        learned = np.minimum(output.average(power), self._loudness)
        tuning = Tuning(learned if known is None else known, power, power / used if output.trusts else None)
        if known is not None:
            tuning, learned = tuning._replace(provisional=guess > known), learned * (learned < STILL_FALLING * guess)
        memory = Sites(sites.symbols, _divide(posterior, sites.symbols), sites.steps + 1, learned)
        return self._sent(messages, Moments(u, X), tuning, memory)

    @cached_property
    def _loudness(self) -> Array:
        """The power of the observations, or of the signal if that is more, which no noise estimate should pass."""
        y, _, signal_power, _ = self._output.observed
        return np.maximum(self._output.average(y**2), self._output.average(signal_power))

    @cached_property
    def _gram(self) -> Array:
        return np.asarray(self._array.mT @ self._array)

    @cached_property
    def _matched(self) -> Array:
        return np.asarray(np.vecmat(self._output.observed.values, self._array))


def _divide(posterior: Moments, site: Field) -> Field:
    precision = np.maximum(1 / posterior.variance - site.precision, 0)
    return Field(posterior.mean / posterior.variance - site.field, precision)
