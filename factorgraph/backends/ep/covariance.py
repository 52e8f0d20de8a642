"""Expectation propagation (EP) with a full covariance: for small, correlated or ill-conditioned matrices.

Each symbol's prior, and each non-Gaussian observation, is replaced by a Gaussian site. Together they make a Gaussian
posterior; dividing a site out of it gives that node's cavity, and matching moments there gives the next site.

T. Minka, "Expectation propagation for approximate Bayesian inference", UAI 2001. J. Céspedes et al., "Expectation
propagation detection for high-order high-dimensional MIMO systems", IEEE Transactions on Communications 62, 2014.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...channels import Tuning, noise_level
from ...diagnostics.coherence import has_orthogonal_columns
from ...diagnostics.doubts import Doubt
from ...graph import Turn
from ...numerics.arrays import Array, Field, Moments, damp
from ...numerics.quadrature import log_normal
from ...priors import SpikeAndSlab
from ..base import Failure
from ..batch import FinishedRun
from ..gaussian_sites import prior_sites, row_cavities, row_sites, symbol_cavities, symbol_sites, with_excess_shared
from ..large_system import departure_from_independence
from ..mcmc.choice import is_for_the_sampler
from ..mcmc.neighbours import frozen_frames
from ..messages import Messages
from ..normal_equations import LEAST_NOISE, GaussianPosterior, OnNormalEquations
from ..sparse.choice import is_for_sparse_sums
from ..summary import Summary

#: The policy does not pick it beyond this many real columns, where a frame takes about a second.
MOST_AUTOMATIC_COLUMNS = 2500
#: No site is more certain than this share of its cavity's variance, or the cavity would be lost in rounding.
LEAST_SITE_VARIANCE = 1e-6
#: The rows' first sites are held to this share, since their cavities know nothing yet.
LEAST_FIRST_SITE_VARIANCE = 0.1
#: Early certainty locks errors in, above all when the matrix itself is known less well than the noise suggests. So
#: even a stated Gaussian level is approached from above, for as long as its estimate falls by this factor a step.
STILL_FALLING = 0.99
#: Other noise that is tuned or learned has a Gaussian part added instead, which shrinks by this factor a step,
COOLING = 0.6
#: for this many steps.
COOLING_STEPS = 14
#: A run that is cut shorter than this was not meant to converge.
FULL_RUN = 50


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
    #: What `cavity` was made from, for `on_edge`: the symbols' sites, and the variance of Gaussian noise.
    used_symbols: Field | None = None
    used_noise: Array | None = None


class Covariance(OnNormalEquations):
    default_damping = 0.7

    def start(self) -> Messages:
        messages = super().start()
        return messages._replace(memory=Sites(prior_sites(self.input, messages.belief, LEAST_NOISE)))

    def factors_send(self, messages: Messages, turn: Turn) -> Messages:
        old: Sites = messages.memory
        cavity = old.row_cavity or self._field_under_the_prior(messages.belief)
        rows, tuning = self._match_rows(cavity, old, messages.tuning)
        posterior = self._posterior_given_rows(rows, old.symbols)
        new = Sites(
            old.symbols,
            cavity=symbol_cavities(posterior.marginals, old.symbols),
            steps=old.steps + 1,
            rows=rows,
            row_cavity=row_cavities(self._field_under(posterior), rows),
            used_symbols=old.symbols,
        )
        return self._sent(messages, cavity, tuning, new)

    def variables_send(self, messages: Messages, turn: Turn) -> Messages:
        sites: Sites = messages.memory
        assert sites.cavity is not None
        field = Field(*(part.astype(messages.belief.mean.dtype, copy=False) for part in sites.cavity))
        belief = self.input(field)
        symbols = self.match_symbols(sites.symbols, sites.cavity, belief)
        return messages._replace(field=field, belief=belief, memory=sites._replace(symbols=symbols))

    def match_symbols(self, old: Field, cavity: Field, belief: Moments) -> Field:
        """The symbols' next sites."""
        if self.input.is_continuous:
            belief = with_excess_shared(belief, widest=1 / (cavity.precision + self.input.flattest_site))
        matched = symbol_sites(self.input, cavity, belief, LEAST_SITE_VARIANCE)
        return Field(*damp(old, matched, self.damping))

    def _match_rows(self, cavity: Moments, old: Sites, previous: Tuning | None) -> tuple[Field, Tuning]:
        """The rows' next sites."""
        is_cooling = not self._output.trusts and old.steps < COOLING_STEPS
        share = noise_level.FIRST_SHARE * COOLING**old.steps if is_cooling else 0.0
        widened = Moments(cavity.mean, cavity.variance + share * self._output.observed.signal_power)
        score, tuning = self._output(widened, previous)
        tuning = tuning._replace(provisional=np.full((1, 1), is_cooling))
        if old.rows is None:
            return row_sites(cavity, score, LEAST_FIRST_SITE_VARIANCE), tuning
        return Field(*damp(old.rows, row_sites(cavity, score, LEAST_SITE_VARIANCE), self.damping)), tuning

    def _posterior_given_rows(self, rows: Field, symbols: Field) -> GaussianPosterior:
        """The rows' part of the posterior is Aᵀ·diag(λ)·A and Aᵀγ."""
        array = self._array
        return self._posterior(array.mT @ (rows.precision[..., None] * array), np.vecmat(rows.field, array), symbols)

    def _field_under(self, posterior: GaussianPosterior) -> Moments:
        """A·μ, and the diagonal of A·Σ·Aᵀ."""
        whitened = self._array @ posterior.root.mT
        return Moments(np.matvec(self._array, posterior.marginals.mean), np.vecdot(whitened, whitened))

    def _field_under_the_prior(self, prior: Moments) -> Moments:
        return Moments(np.matvec(self._array, prior.mean), np.matvec(self._array**2, prior.variance))

    def _sent(self, messages: Messages, cavity: Moments, tuning: Tuning, memory: Sites) -> Messages:
        """The messages after the factors' half-step, with what a result shows back in the working precision."""
        dtype = messages.belief.mean.dtype
        if tuning.noise_variance is not None:
            tuning = tuning._replace(noise_variance=tuning.noise_variance.astype(dtype, copy=False))
        cavity = Moments(cavity.mean, cavity.variance.astype(dtype, copy=False))
        return Messages(messages.field, messages.belief, cavity, tuning, memory)

    def on_edge(self, messages: Messages, factor: int, variable: int) -> tuple[Field, Moments]:
        """A symbol's cavity field is a sum over the rows, and this is one term. A variable sends its belief to all."""
        sites = messages.memory
        belief = Moments(*(part[:, variable] for part in messages.belief))
        if sites.cavity is None:
            return Field(*np.zeros((2, self.numbers.size))), belief
        rows = self._row_sites(sites)
        (mean, variance), root = self._posterior_given_rows(rows, sites.used_symbols)
        # How far the row's posterior mean moves with this symbol, once the others have adjusted to it.
        row = self._array[:, factor]
        gain = np.vecdot(np.matvec(root, row), root[..., variable]) / variance[:, variable]
        others = np.vecdot(row, mean) - gain * mean[:, variable]
        field, precision = (row[:, variable] * part[:, factor] for part in rows)
        return Field(field - precision * others, precision * gain), belief

    def _row_sites(self, sites: Sites) -> Field:
        assert sites.rows is not None
        return sites.rows

    def finish(self, messages: Messages) -> Messages:
        """The latest sites stay, for the evidence."""
        return messages._replace(memory=messages.memory._replace(used_symbols=None))

    def log_evidence(self, messages: Messages) -> Array:
        assert messages.tuning is not None
        sites = messages.memory
        of_rows = self._output.log_evidence(sites.row_cavity, messages.tuning)
        of_rows += np.log1p(sites.rows.precision * sites.row_cavity.variance).sum(axis=1) / 2
        posterior = self._posterior_given_rows(sites.rows, sites.symbols)
        return np.asarray(of_rows + self._symbols_evidence(sites.symbols, posterior))

    def _symbols_evidence(self, sites: Field, posterior: GaussianPosterior) -> Array:
        """Each symbol's sum under its cavity, and what the posterior's correlations take from their product."""
        marginals, root = posterior
        of_correlations = np.log(np.abs(np.einsum("bkk->bk", root)) / np.sqrt(marginals.variance)).sum(axis=1)
        of_symbols = self.input.log_partition(symbol_cavities(marginals, sites), about=marginals.mean)
        return np.asarray(of_correlations + of_symbols)

    def is_candidate(self, summary: Summary) -> bool:
        rows, columns = self.operator.shape
        # Learning an image's prior from a part of its transform takes many steps, of which `vamp` has far cheaper ones.
        is_learning = self.input.is_continuous and self.graph.prior.is_learned
        if is_learning and summary.is_large_operator and rows < columns and not summary.is_small:
            return False
        return summary.real_columns <= MOST_AUTOMATIC_COLUMNS and self.operator.may_be_gathered

    def suits(self, summary: Summary) -> Array | bool:
        if self._is_exact(summary):
            return True
        if self._is_too_loaded(summary) or is_for_sparse_sums(self, summary) or is_for_the_sampler(self, summary):
            return False
        return self.input.is_continuous or ~summary.is_coherent

    def cost(self) -> float:
        return 40.0

    def why_chosen(self, summary: Summary) -> str:
        return departure_from_independence(summary).reason

    def failures(self, run: FinishedRun, summary: Summary) -> Iterator[Failure]:
        settings = summary.settings
        if settings.is_default_run and settings.tolerance > 0 and run.last.iteration >= FULL_RUN:
            yield Failure(run.last.numbers[~run.settled], "expectation propagation did not converge", successor="mcmc")
        yield from frozen_frames(self, run, summary)

    def doubts(self, summary: Summary, failed: Array) -> Iterator[Doubt]:
        if summary.columns == 1 or self._is_exact(summary):
            return
        if self._is_too_loaded(summary):
            yield self.overconfidence(summary).at_size(summary.rows, summary.columns)
        elif not self.input.is_continuous:
            yield self.overconfidence(summary).on_structure(summary.is_structured)

    def _is_exact(self, summary: Summary) -> bool:
        """Under Gaussian noise it is, if a continuous prior is Gaussian or the columns are orthogonal."""
        prior = summary.graph.prior
        if not (self.input.is_continuous and self.output.is_gaussian and self._is_too_loaded(summary)):
            return False
        if isinstance(prior, SpikeAndSlab) and prior.density is not None and np.all(prior.density == 1):
            return True
        return has_orthogonal_columns(self.operator)

    def _is_too_loaded(self, summary: Summary) -> bool:
        """Under a heavy load it is overconfident of an alphabet's points at any size, and else on a small matrix."""
        return summary.is_loaded and (summary.is_small or not self.input.is_continuous)


class GaussianCovariance(Covariance):
    """Gaussian noise needs no sites, so AᵀA serves every step. Its level is learned by expectation-maximisation."""

    name = "covariance"
    #: A stated noise level holds from this step on, at the latest.
    cooling_steps = 40

    def obstacle(self) -> str | None:
        return super().obstacle() if self.output.is_gaussian else "the noise is not Gaussian"

    def factors_send(self, messages: Messages, turn: Turn) -> Messages:
        old: Sites = messages.memory
        level = self._level_for(old)
        noise = level + self._output.observed.floor
        marginals = self._posterior_at_noise(noise, old.symbols).marginals
        field = self._mean_field(marginals, old.symbols, noise)
        next_level, tuning = self._learn_level(field, level)
        new = Sites(
            old.symbols,
            cavity=symbol_cavities(marginals, old.symbols),
            steps=old.steps + 1,
            noise=next_level,
            used_symbols=old.symbols,
            used_noise=noise,
        )
        return self._sent(messages, field, tuning, new)

    def _level_for(self, sites: Sites) -> Array:
        level = noise_level.FIRST_SHARE * self._observed_power if sites.noise is None else sites.noise
        stated = self._output.fixed_noise
        if stated is None:
            return level
        return np.maximum(stated, level if sites.steps < self.cooling_steps else np.zeros_like(level))

    def _mean_field(self, marginals: Moments, sites: Field, noise: Array) -> Moments:
        """A·μ, and tr(A·Σ·Aᵀ)/N = σ²·Σ_k (1 − λ_k·Σ_kk)/N: the noise that the symbols' uncertainty has absorbed."""
        fitted = np.sum(1 - sites.precision * marginals.variance, axis=1, keepdims=True)
        return Moments(np.matvec(self._array, marginals.mean), noise * (fitted / self._output.observed.rows))

    def _learn_level(self, field: Moments, level: Array) -> tuple[Array, Tuning]:
        """The level for the next step, which is 0 where a stated one is to hold; and this step's tuning."""
        output = self._output
        misfit = output.observed.row_mean((output.observed.values - field.mean) ** 2)
        power = noise_level.by_expectation_maximisation(misfit, field.variance)
        learned = np.minimum(output.average(power), self._observed_power)
        stated = output.fixed_noise
        if stated is None:
            return learned, Tuning(learned, power)
        relative_power = power / (level + output.observed.floor) if output.trusts else None
        tuning = Tuning(stated, power, relative_power, provisional=level > stated)
        return np.where(learned < STILL_FALLING * level, learned, 0), tuning

    def log_evidence(self, messages: Messages) -> Array:
        assert messages.tuning is not None
        observed = self._output.observed
        sites = messages.memory.symbols
        noise = messages.tuning.noise_variance + observed.floor
        posterior = self._posterior_at_noise(noise, sites)
        residuals = observed.values - np.matvec(self._array, posterior.marginals.mean)
        return np.asarray(observed.total(log_normal(residuals, noise)) + self._symbols_evidence(sites, posterior))

    def _row_sites(self, sites: Sites) -> Field:
        y = self._output.observed.values
        return Field(y / sites.used_noise, np.ones_like(y) / sites.used_noise)
