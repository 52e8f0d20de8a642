"""Vector approximate message passing (VAMP): expectation propagation in which all symbols share one precision.

It needs only products with A, and holds for any singular values, so long as the right singular vectors are spread over
all the symbols. Symbols are measured here in units that give each column unit energy.

S. Rangan, P. Schniter and A. K. Fletcher, "Vector approximate message passing", IEEE Transactions on Information Theory
65, 2019. P. Schniter, S. Rangan and A. K. Fletcher, "Vector approximate message passing for the generalized linear
model", Asilomar 2016.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple, Self

import attrs
import numpy as np

from ...ansatz.base import Score
from ...channels import Tuning, noise_level
from ...diagnostics.doubts import Doubt
from ...diagnostics.spread import is_even_where_strong
from ...graph import Turn
from ...numerics.arrays import Array, Field, Moments, Precision, as_index, damp, row_dot
from ...numerics.sites import LEAST_SHARE, MOST_SHARE, site_precision
from ..answer_checks import doubt_of_signal_left
from ..base import Backend, Failure
from ..batch import BatchState, FinishedRun
from ..large_system import departure_from_independence
from ..messages import Messages
from ..normal_equations import LEAST_NOISE
from ..sparse.choice import is_for_sparse_sums
from ..summary import MANY_COLUMNS, Summary
from .covariance import FULL_RUN
from .hedge import has_used_up_rows, hedged
from .ridge import Ridge, ridge_for

#: Sweeps of the fixed-point iteration that divides a share among unequal rows. Each gains about half a digit.
SWEEPS = 8
#: A quantity that is divided by is kept above this, which leaves room to square its inverse.
LEAST_DIVISOR = 1e-100
#: The fit uses at most this share of the symbols' degrees of freedom, so that their cavity keeps a positive variance.
MOST_FITTED_SHARE = 1 - 1e-15
#: Frames that share a matrix run together until their vectors hold this many numbers, so that products are efficient.
BLOCK_NUMBERS = 2**19
#: The damping of a second run, on frames that diverged or did not come to rest in the first.
DAMPING_AGAINST_OVERSHOOT = 0.6
UNEVEN = ": some columns overlap with a few others far more than with the rest"


class LinearFit(NamedTuple):
    """The Gaussian posterior of one step, under sites for the symbols and for the rows."""

    #: (B, K): its mean, and how far that is from the symbols' sites.
    mean: Array
    shift: Array
    #: (B, N): the rows' sites less A·mean.
    residual: Array
    #: (B, 1): the degrees of freedom that the fit has used, and the total correlation of the symbols, in nats.
    fitted: Array
    correlation: Array
    #: (B, 1): this half-step's factor in λ.
    growth: Array


class SharedSites(NamedTuple):
    #: Means, (B, K) or (B, N), with one variance a frame. Under Gaussian noise the rows' are y and the noise.
    symbols: Moments
    rows: Moments | None = None
    #: The symbols' cavity, which waits for the variables' half-step, and the posterior that it came from.
    cavity: Moments | None = None
    linear: LinearFit | None = None
    #: The rows' cavity.
    row_cavity: Moments | None = None
    #: (B, 1), once a run has finished: whether its belief is mixed with the linear estimate.
    is_hedged: Array | None = None


@attrs.frozen(eq=False, slots=False)
class VAMP(Backend):
    """Under any noise the rows get sites too, from the same g and slope as in the dense iteration."""

    default_damping = 0.3

    #: Whether this is the second run under a learned prior, on a shared matrix whose overlaps are uneven.
    is_wary: bool = attrs.field(default=False, kw_only=True)

    def start(self) -> Messages:
        messages = super().start()
        norms = self._ridge.norms
        least_variance = LEAST_NOISE * self.input.power * norms.max() ** 2
        variance = np.maximum(self._shared_variance(messages.belief), least_variance)
        symbols = Moments(messages.belief.mean * norms, variance + np.finfo(float).tiny)
        return messages._replace(memory=SharedSites(symbols))

    def factors_send(self, messages: Messages, turn: Turn) -> Messages:
        sites: SharedSites = messages.memory
        row_cavity = sites.row_cavity or self._first_row_cavity(sites.symbols, messages.belief)
        cavity = _in_working_precision(row_cavity, messages)
        score, tuning = self.output(cavity, messages.tuning)
        rows = self._match_rows(row_cavity, score)
        if sites.rows is not None:
            rows = Moments(*damp(sites.rows, rows, self.damping))
        return Messages(messages.field, messages.belief, cavity, tuning, self._linear_step(sites, rows))

    def variables_send(self, messages: Messages, turn: Turn) -> Messages:
        sites: SharedSites = messages.memory
        assert sites.cavity is not None
        field = self._as_field(sites.cavity, messages.belief.mean.dtype)
        belief = self.input(field)
        matched = self._match_symbols(sites.cavity, belief)
        symbols = Moments(*damp(sites.symbols, matched, self.damping))
        return messages._replace(field=field, belief=belief, memory=sites._replace(symbols=symbols))

    def _first_row_cavity(self, symbols: Moments, prior: Moments) -> Moments:
        return Moments(self._ridge.forward(symbols.mean), self.operator.field_variance(prior.variance))

    def _match_rows(self, cavity: Moments, score: Score) -> Moments:
        """The rows' next sites, with one variance. They reproduce each row's g, and its slope on average."""
        observed = self.output.observed
        g, slope = score
        X = cavity.variance + observed.floor
        share = np.clip(observed.row_mean(X * slope), LEAST_DIVISOR, MOST_SHARE)
        variance = 1 / self._scale_for(X, share)
        return Moments(cavity.mean + g * (X + variance), variance)

    def _linear_step(self, sites: SharedSites, rows: Moments) -> SharedSites:
        """The Gaussian posterior under the symbols' sites and new ones for the rows, and both sides' cavities."""
        guess = None if sites.linear is None else sites.linear.shift
        fit = self._fit(sites.symbols, rows, guess)
        return SharedSites(
            sites.symbols,
            rows,
            cavity=self._symbol_cavity(sites.symbols, fit),
            linear=fit,
            row_cavity=self._row_cavity(rows, fit),
        )

    def _fit(self, symbols: Moments, rows: Moments, guess: Array | None) -> LinearFit:
        """Linear MMSE: x = r + (AᵀA + ridge)⁻¹·Aᵀ(z − A·r), where r and z are the means of the sites."""
        ridge = rows.variance / symbols.variance
        residual = rows.mean - self._ridge.forward(symbols.mean)
        shift = self._ridge.solve(residual, ridge, rows.variance, guess)
        fitted = np.clip(self._ridge.spectrum.fitted(ridge), LEAST_DIVISOR, self._symbols * MOST_FITTED_SHARE)
        return LinearFit(
            mean=symbols.mean + shift,
            shift=shift,
            residual=residual - self._ridge.forward(shift),
            fitted=fitted,
            correlation=self._total_correlation(ridge, fitted),
            growth=self._linear_growth(ridge, fitted),
        )

    def _total_correlation(self, ridge: Array, fitted: Array) -> Array:
        """(Σ_k ln Σ_kk − ln det Σ)/2 for the posterior covariance Σ, with its mean variance for each Σ_kk."""
        values, counts = self._ridge.spectrum
        of_determinant = row_dot(counts, np.log1p(values / ridge))
        of_marginals = self._symbols * np.log1p(-fitted / self._symbols)
        return np.asarray((of_determinant + of_marginals) / 2)

    def _linear_growth(self, ridge: Array, fitted: Array) -> Array:
        """The variance of the fit's gains along the eigenvectors, over their squared mean."""
        values, counts = self._ridge.spectrum
        gains = values / (values + ridge)
        mean_square = row_dot(counts, (gains / fitted) ** 2) * self._symbols
        return np.asarray(np.maximum(mean_square - 1, 0))

    def _symbol_cavity(self, symbols: Moments, fit: LinearFit) -> Moments:
        """The posterior over the symbols' sites. With α = 1 − fitted/K, its mean is (x − α·r)/(1 − α)."""
        gain = self._symbols / fit.fitted  # 1/(1 − α)
        return Moments(symbols.mean + fit.shift * gain, symbols.variance * (gain - 1))

    def _row_cavity(self, rows: Moments, fit: LinearFit) -> Moments:
        """The posterior of A·x over the rows' sites. A row with more energy takes more of the degrees of freedom."""
        energy = self.operator.row_energy
        share = np.minimum(fit.fitted / self.output.observed.rows, 1 - LEAST_SHARE)
        ratio = energy * self._scale_for(energy, share)  # Each row's X over its site's variance.
        return Moments(rows.mean - fit.residual * (1 + ratio), rows.variance * ratio)

    def _as_field(self, cavity: Moments, dtype: Precision) -> Field:
        """The symbols' cavity as h and Γ, back in the units of the prior."""
        norms = self._ridge.norms
        h = cavity.mean * norms / cavity.variance
        gamma = norms**2 / cavity.variance
        return Field(h.astype(dtype), gamma.astype(dtype))

    def _match_symbols(self, cavity: Moments, belief: Moments) -> Moments:
        """The symbols' next sites: the belief, with one variance for all, over the cavity."""
        variance = 1 / site_precision(1 / cavity.variance, self._shared_variance(belief))
        mean = belief.mean * self._ridge.norms
        return Moments(mean + (mean - cavity.mean) * variance / cavity.variance, variance)

    def finish(self, messages: Messages) -> Messages:
        """The last posterior stays, for the evidence."""
        sites: SharedSites = messages.memory._replace(symbols=None, cavity=None)
        if not self.is_wary or sites.linear is None or sites.rows is None:
            return messages._replace(memory=sites)
        is_hedged = has_used_up_rows(self._ridge, sites.linear.fitted)
        belief = messages.belief
        if is_hedged.any():
            mixed = np.where(is_hedged, hedged(self._ridge, belief, sites.rows), belief)
            belief = _in_working_precision(Moments(*mixed), messages)
        return messages._replace(belief=belief, memory=sites._replace(is_hedged=is_hedged))

    def log_evidence(self, messages: Messages) -> Array:
        assert messages.tuning is not None
        sites = messages.memory
        norms = self._ridge.norms
        # The fit says nothing of a symbol whose column is zero.
        is_observed = norms > 0
        mean = np.where(is_observed, sites.linear.mean / np.where(is_observed, norms, 1), messages.belief.mean)
        of_symbols = self.input.log_partition(messages.field, about=mean)
        of_rows = self.output.log_evidence(sites.row_cavity, messages.tuning)
        of_rows += self.output.observed.total(np.log1p(sites.row_cavity.variance / sites.rows.variance)) / 2
        return np.asarray(of_symbols + of_rows - sites.linear.correlation[:, 0])

    def stability(self, messages: Messages) -> Array:
        """Each half-step multiplies a small change by the variance of its response, over (1 − its mean)²."""
        response = (messages.field.precision * messages.belief.variance).astype(float)
        mean = self._symbol_mean(response)
        variance = self._symbol_mean(response**2) - mean**2
        of_symbols = variance / (1 - np.minimum(mean, MOST_SHARE)) ** 2
        return np.asarray(np.maximum(of_symbols, 0) * messages.memory.linear.growth)[:, 0]

    def frames_a_block(self) -> int:
        if self.operator.is_shared:
            return max(BLOCK_NUMBERS // sum(self.operator.shape), 1)
        return super().frames_a_block()

    def take(self, frames: Array) -> Self:
        """Frames that share a matrix share its spectrum, and the others keep their own."""
        taken = super().take(frames)
        if taken is not self:
            vars(taken)["_ridge"] = self._ridge.take(as_index(frames))
        return taken

    def is_candidate(self, summary: Summary) -> bool:
        return self.operator.may_be_gathered or not summary.is_small

    def suits(self, summary: Summary) -> Array | bool:
        if not summary.settings.is_default_run or summary.is_small or summary.real_columns <= MANY_COLUMNS:
            return False
        if is_for_sparse_sums(self, summary):
            return False
        # Where the whole looks independent and yet dense does not suit, the fault is in a few columns.
        return bool(np.all(summary.spread.is_even & ~summary.spread.is_independent))

    def cost(self) -> float:
        return 15.0

    def why_chosen(self, summary: Summary) -> str:
        return departure_from_independence(summary).reason

    def failures(self, run: FinishedRun, summary: Summary) -> Iterator[Failure]:
        """Uneven overlaps make the steps overshoot, which more damping mends."""
        settings = summary.settings
        last = run.last
        if settings.schedule.damping is not None or settings.tolerance == 0 or run.settled.all():
            return
        overshoots = ~run.settled & ~(last.change < self.input.power)
        stalls_on_uneven = last.iteration >= FULL_RUN and not summary.is_small and not summary.spread.is_even.all()
        if stalls_on_uneven:
            overshoots = ~run.settled
        numbers = run.numbers if settings.pool and overshoots.any() else last.numbers[overshoots]
        is_wary = (
            stalls_on_uneven and self.input.is_continuous and self.graph.prior.is_learned and self.operator.is_shared
        )
        yield Failure(numbers, "the messages did not come to rest", remedy=self._wary if is_wary else self._damped)

    @cached_property
    def _damped(self) -> Self:
        return attrs.evolve(self, damping=DAMPING_AGAINST_OVERSHOOT)

    @cached_property
    def _wary(self) -> Self:
        return attrs.evolve(self._damped, is_wary=True)

    def doubts(self, summary: Summary, failed: Array) -> Iterator[Doubt]:
        if summary.columns == 1:
            return
        if summary.is_small:
            yield self.overconfidence(summary).at_size(summary.rows, summary.columns)
        else:
            yield self.overconfidence(summary).on_structure(~summary.spread.is_even, UNEVEN)

    def doubts_of_batch(self, summary: Summary, state: BatchState) -> Iterator[Doubt]:
        yield from doubt_of_signal_left(self, summary, state)
        if self.input.is_continuous and self.operator.is_shared and not summary.is_small:
            parts = 2 if self.operator.complex_symbols else 1
            squares = np.square(state.messages.belief.mean, dtype=float).reshape(-1, summary.columns, parts)
            is_even = is_even_where_strong(self.operator, squares.sum(axis=(0, 2)))
            yield self.overconfidence(summary).on_structure(np.array([not is_even]), UNEVEN)
        if self.is_wary:
            finding = "the learned prior used up the observations, so the means lie halfway to the linear estimate"
            yield Doubt(state.messages.memory.is_hedged[:, 0], finding, "measure more rows")

    def _scale_for(self, sizes: Array, share: Array) -> Array:
        """The t, (B, 1), at which size·t/(1 + size·t) has the mean `share` over the rows."""
        row_mean = self.output.observed.row_mean
        sizes = sizes + np.finfo(sizes.dtype).tiny
        odds = share / (1 - share)
        scale = np.asarray(odds / row_mean(sizes.astype(float)))
        if sizes.shape[1] == 1:  # That is exact for equal rows.
            return scale
        for _ in range(SWEEPS):
            scaled = sizes * scale
            share_left = row_mean(1 / (1 + scaled))
            share_taken = row_mean(1 / (1 + 1 / scaled))
            scale *= odds * share_left / share_taken
        return scale

    def _shared_variance(self, belief: Moments) -> Array:
        """The symbols' mean variance, (B, 1), in the units of the sites."""
        return self._symbol_mean(belief.variance * self._ridge.norms**2)

    def _symbol_mean(self, values: Array) -> Array:
        return np.asarray(values.sum(axis=1, keepdims=True) / self._symbols)

    @cached_property
    def _symbols(self) -> Array:
        """How many real columns are not zero, (B or 1, 1)."""
        share = np.mean(self._ridge.norms > 0, axis=1, keepdims=True)
        return np.asarray(np.maximum(share * self.operator.shape[1], 1))

    @cached_property
    def _ridge(self) -> Ridge:
        return ridge_for(self.operator)


class GaussianVAMP(VAMP):
    """Gaussian noise is its own site. An unknown level is the residual's power over the degrees of freedom left."""

    name = "vamp"

    def obstacle(self) -> str | None:
        return None if self.output.is_gaussian else "the noise is not Gaussian"

    def factors_send(self, messages: Messages, turn: Turn) -> Messages:
        observed = self.output.observed
        y = observed.values.astype(float, copy=False)
        observed_power = noise_level.observed_power(self.output)
        level = self._level_for(messages.tuning, observed_power)
        noise = level + np.maximum(observed.floor, LEAST_NOISE * observed.signal_power, dtype=float)
        sites = self._linear_step(messages.memory, rows=Moments(y, noise))
        assert sites.linear is not None
        assert sites.row_cavity is not None
        tuning = self._learn_level(sites.linear, noise, observed_power, messages.belief.mean.dtype)
        cavity = _in_working_precision(sites.row_cavity, messages)
        return Messages(messages.field, messages.belief, cavity, tuning, sites)

    def _level_for(self, previous: Tuning | None, observed_power: Array) -> Array:
        """The noise variance of this step: as stated, or as last learned, or else a guess from above."""
        if self.output.fixed_noise is not None:
            return self.output.fixed_noise
        if previous is None:
            return noise_level.FIRST_SHARE * observed_power
        assert previous.noise_variance is not None
        return previous.noise_variance

    def _learn_level(self, fit: LinearFit, noise: Array, observed_power: Array, dtype: Precision) -> Tuning:
        """σ² = |y − A·x|²/(N − fitted), unless it is stated. `noise` is what the fit used."""
        output = self.output
        rows = output.observed.rows
        fitted_share = fit.fitted / rows
        misfit = output.observed.row_mean(fit.residual**2)
        level = output.fixed_noise
        if level is None:
            free_share = output.average(np.maximum(1 - fitted_share, 1 / rows))
            learned = noise_level.by_degrees_of_freedom(output.average(misfit), free_share)
            level = np.minimum(learned, observed_power)
        power = misfit + noise * fitted_share  # The posterior mean of the squared residual.
        relative_power = power / noise if output.trusts else None
        return Tuning(np.asarray(level, dtype), power, relative_power)


def _in_working_precision(moments: Moments, messages: Messages) -> Moments:
    """The sites are in double precision, and the channels work in that of the beliefs."""
    dtype = messages.belief.mean.dtype
    return Moments(moments.mean.astype(dtype), moments.variance.astype(dtype))
