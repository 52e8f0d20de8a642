"""The factors' side: from the cavity's mean and variance to g and its slope, for any likelihood and ansatz."""

import math
from collections.abc import Mapping
from functools import cached_property, partial
from typing import ClassVar, Self

import attrs
import numpy as np

from ..ansatz import Ansatz, Smoother
from ..ansatz.base import Parameters, Score
from ..likelihoods import AdditiveNoise, Cavity, Likelihood
from ..likelihoods.base import interpolated
from ..likelihoods.cavity import noise_estimate
from ..likelihoods.rows import side_of, with_side
from ..numerics.arrays import Array, Moments, Precision, object_array, take_frames
from .groups import Group, groups_of
from .records import LARGEST_POOL, Fitted, Observed, Tuning

#: When a step is tuned on a random sample of the rows, this many with the largest residuals are always among them.
KEPT_OUTLIERS = 8
#: A frame's log-likelihood is compared with that of at least this many draws from the likelihood.
TYPICAL_DRAWS = 64
#: It is unlikely if it lies this many standard deviations below theirs,
UNLIKELY_DEVIATIONS = 6
#: and this many nats further, which allows for a rare event that no draw shows.
UNLIKELY_NATS = 15


@attrs.frozen(eq=False)
class TunedAnsatz:
    """The rule of one frame, of one pool of frames, or of one step of the theory."""

    ansatz: Ansatz
    smoother: Smoother
    parameters: Parameters

    def score(self, cavity: Cavity) -> tuple[Array, ...]:
        """g, its slope, and its variance between states if the ansatz has one."""
        value, slope, *between = self.ansatz.score(self.smoother, cavity, self.parameters)
        scale = self.parameters.get("scale", 1.0)
        return scale * value, scale * slope, *(scale**2 * part for part in between)


@attrs.frozen(eq=False, slots=False)
class OutputChannel:
    """The likelihood and the ansatz, on some frames' observations. This form works a frame at a time, in doubles."""

    #: Whether the noise is Gaussian and g is linear in the residual, so that the residuals' power tells all.
    is_gaussian: ClassVar[bool] = False

    observed: Observed
    likelihood: Likelihood
    ansatz: Ansatz
    #: Whether the frames share one estimate of the noise.
    pool: bool

    def __call__(self, cavity: Moments, previous: Tuning | None) -> tuple[Score, Tuning]:
        """Tune on the rows' cavities, whose variance is (B, N) or (B, 1), and score those rows."""
        score, _, tuning = self.respond(cavity, previous, None, {})
        return score, tuning

    def respond(
        self, cavity: Moments, previous: Tuning | None, between: Array | None, controls: Mapping[str, Array]
    ) -> tuple[Score, Array | None, Tuning]:
        """The same for a two-sided ansatz, which is also given V_b and its controls, and also returns G_b."""
        y = self.observed.values
        groups = self._groups(cavity, between)
        floors = np.broadcast_to(self.observed.floor, (len(y), 1))[:, 0]
        informative = True if self.observed.informative is None else self.observed.informative
        informative_by_group = np.broadcast_to(informative, y.shape).reshape(len(groups), -1)
        rules = []
        scores = []
        powers = []
        variances = []
        for index, group in enumerate(groups):
            sample = _sample(group, informative_by_group[index])
            own_controls = {name: values[index].item() for name, values in controls.items()}
            rule = self.tune(sample, _likelihood_in(previous, index), float(floors[index]), own_controls)
            rules.append(rule)
            scores.append(group.evaluate(rule.score))
            powers.append(sample.average(sample.residual**2))
            variances.append(sample.average(sample.variance))
        tuning = self._tuning(rules, scores, np.array(powers)[:, None], np.array(variances)[:, None])
        g, slope, *optional = _joined(scores, y.shape, y.dtype)
        between_states = optional[0] if optional else None
        return Score(g, slope), between_states, tuning

    def _tuning(
        self, rules: list[TunedAnsatz], scores: list[tuple[Array, ...]], power: Array, variance: Array
    ) -> Tuning:
        """From each group's rule and score, and its mean squared residual and mean X, (groups, 1)."""
        noise = None
        if isinstance(self.likelihood, AdditiveNoise):
            noise = noise_estimate(power, variance).astype(self.observed.values.dtype)
        misfit = None
        if not self.likelihood.is_learned:
            misfit = np.array([[_misfit(g, slope)] for g, slope, *_ in scores])
        fitted = object_array([Fitted(rule.smoother.likelihood, rule.parameters) for rule in rules])
        return Tuning(noise, power, misfit, fitted, rule=object_array(rules))

    def score(self, observations: Array, cavity: Moments, tuning: Tuning, rows: Array) -> Score:
        """g and its slope under a step's tuning, for some `rows`, (R,), and arrays (B, R, ·) that broadcast."""
        observed = self.observed

        def of_rows(values: Array) -> Array:
            is_shared = values.shape[1] == 1
            return values[..., None] if is_shared else values[:, rows, None]

        present = None if observed.present is None else of_rows(observed.present)
        side = {name: of_rows(values) for name, values in observed.side.items()}
        groups = groups_of(observations, cavity, len(tuning.rule), present, side)
        scores = [group.evaluate(rule.score) for rule, group in zip(tuning.rule, groups, strict=True)]
        shape = np.broadcast_shapes(observations.shape, cavity.mean.shape)
        return Score(*_joined(scores, shape, cavity.mean.dtype))

    def slope(self, cavity: Moments, tuning: Tuning, between: Array | None) -> Array:
        """The slope of g in the rows, (B, N) or (B, 1), under a step's tuning."""
        pairs = zip(tuning.rule, self._groups(cavity, between), strict=True)
        return np.reshape([group.evaluate(rule.score)[1] for rule, group in pairs], self.observed.values.shape)

    def log_likelihoods(self, field: Array, y: Array | None = None) -> Array:
        """ln P(y | field) of each row, for fields (B, N, …); y is by default what was observed."""
        if y is None:
            y = _like(self.observed.values, field)
        return self._for_fields(field).log_probability(y, field)

    def explains(self, field: Array) -> tuple[Array, Array]:
        """Which observations a field (B, N) explains, in that no field near it does better, and which it rules out."""
        y = self.observed.values
        if self.likelihood.is_learned:
            return np.zeros(y.shape, bool), np.zeros(y.shape, bool)
        # Only a hard constraint has a flat top. A field that rounding alone keeps off the edge is on it.
        below, above = self._on_either_side(field)
        explained = (below == above) & np.isfinite(below)
        ruled_out = np.isneginf(below) | np.isneginf(above)
        present = self.observed.present
        if present is None:
            return explained, ruled_out
        return explained | ~present, ruled_out & present

    def _on_either_side(self, field: Array) -> tuple[Array, Array]:
        """ln P(y | field) just below and just above a field (B, N), as far as rounding may have moved it."""
        rounding = np.sqrt(self.observed.signal_power * np.finfo(self.observed.values.dtype).eps)
        either_side = field[..., None] + rounding[..., None] * np.array([-1, 1])
        below, above = np.moveaxis(self.log_likelihoods(either_side), -1, 0)
        return below, above

    def tune(self, sample: Cavity, previous: Likelihood | None, floor: float, controls: Parameters) -> TunedAnsatz:
        """Learn the likelihood from a sample of rows or of quadrature nodes, and tune the ansatz on it."""
        likelihood = self.likelihood
        if likelihood.is_learned:
            start = None if previous is None else with_side(previous, sample.side)
            learned = with_side(likelihood, sample.side).learn(sample, start)
            likelihood = with_side(learned, side_of(likelihood))
        smoother = Smoother(likelihood, sample, floor)
        return TunedAnsatz(self.ansatz, smoother, {**self.ansatz.tune(smoother), **controls})

    def tune_to_power(self, power: Array, variance: Array) -> tuple[Array, Tuning]:
        """If it `is_gaussian`: the slope of g and the tuning, from the squared residuals and X, (B, N) or (B, 1)."""
        raise NotImplementedError

    def at_posterior(self, power: Array) -> Tuning:
        """The tuning of a backend that uses no ansatz, from the posterior mean of the squared residuals, (B, 1)."""
        noise = power if isinstance(self.likelihood, AdditiveNoise) else None
        return Tuning(noise, power, None, object_array([Fitted(self.likelihood, {"W": 0.0})]))

    def is_unlikely(self, field: Array) -> Array:
        """Which frames fit a field (B, N) far worse than draws from the likelihood do: (B,)."""
        observed = self.observed
        draws_a_row = math.ceil(TYPICAL_DRAWS / field.shape[1])
        fields = np.broadcast_to(field[..., None], (*field.shape, draws_a_row))
        try:
            simulated = self._for_fields(fields).observe(fields, np.random.default_rng(0))
            drawn = self.log_likelihoods(fields, simulated)
        except (NotImplementedError, ValueError):  # Message passing needs no sampler, and no density at zero noise.
            return np.zeros(len(field), bool)
        drawn = np.where(np.isfinite(drawn), drawn, 0)
        typical = observed.total(drawn).mean(axis=1)
        typical_a_row = typical / np.maximum(np.ravel(observed.rows_present), 1)
        deviations = drawn - typical_a_row[:, None, None]
        standard_deviation = np.sqrt(observed.total(deviations**2).mean(axis=1))
        # A field on the edge of a hard constraint, as a sum of an even number of signs may be, breaks nothing.
        fit = np.maximum(self.log_likelihoods(field), np.maximum(*self._on_either_side(field)))
        shortfall = typical - observed.total(fit)
        return np.asarray(shortfall > UNLIKELY_DEVIATIONS * standard_deviation + UNLIKELY_NATS)

    def fitted(self, tuning: Tuning, variance: Array) -> Array:
        """Each frame's `Fitted`, given its mean X, (B,)."""
        assert tuning.fitted is not None
        return tuning.fitted

    def log_evidence(self, cavity: Moments, tuning: Tuning) -> Array:
        """The factors' part of the Bethe estimate, Σ ln G + X·g²/2, under the noise as learned and widened: (B,)."""
        pairs = zip(self.fitted(tuning, cavity.variance.mean(axis=1)), self._groups(cavity, None), strict=True)
        terms = [group.evaluate(partial(_bethe_terms, fitted))[0] for fitted, group in pairs]
        return np.asarray(np.reshape(terms, self.observed.values.shape).sum(axis=1))

    @cached_property
    def trusts(self) -> bool:
        """Whether the likelihood is taken as stated, with nothing tuned or learned."""
        return self.ansatz.trusts_likelihood and not self.likelihood.is_learned

    @property
    def pools_gaussian_level(self) -> bool:
        """Whether the frames share one Gaussian noise level that is still to be found."""
        return self.pool and self.is_gaussian and not self.trusts

    @property
    def fixed_noise(self) -> Array | None:
        """The variance of Gaussian noise, (B, 1) or (1, 1), if it does not change from step to step."""
        return None

    def average(self, values: Array) -> Array:
        """The mean over each frame's rows, or over all frames if they pool."""
        means = self.observed.row_mean(values)
        if not self.pool or len(means) == 1:
            return means
        weights = None if self.observed.present is None else np.broadcast_to(self.observed.rows_present, means.shape)
        return np.asarray(np.average(means, axis=0, weights=weights, keepdims=True), means.dtype)

    def take(self, frames: Array | slice) -> Self:
        return attrs.evolve(self, observed=take_frames(self.observed, frames))

    def in_double_precision(self, least_noise: float) -> Self:
        """With a floor of at least this share of the signal's power."""
        observed = self.observed
        floor = np.maximum(observed.floor, least_noise * observed.signal_power.astype(float))
        return attrs.evolve(self, observed=observed._replace(values=observed.values.astype(float), floor=floor))

    def _groups(self, cavity: Moments, between: Array | None) -> list[Group]:
        observed = self.observed
        above_floor = Moments(cavity.mean, cavity.variance + observed.floor)
        count = 1 if self.pool else len(observed.values)
        return groups_of(observed.values, above_floor, count, observed.present, observed.side, between)

    def _for_fields(self, field: Array) -> Likelihood:
        return with_side(self.likelihood, {name: _like(values, field) for name, values in self.observed.side.items()})


def _like(values: Array, field: Array) -> Array:
    """(B, N) with the further axes of a field."""
    return values.reshape(values.shape + (1,) * (field.ndim - 2))


def _likelihood_in(tuning: Tuning | None, group: int) -> Likelihood | None:
    """What an earlier step has learned of one group's noise, if anything."""
    if tuning is None or tuning.fitted is None:
        return None
    fitted: Fitted = tuning.fitted[group]
    return fitted.likelihood


def _misfit(g: Array, slope: Array) -> float:
    """F/E."""
    total = float(slope.sum())
    if total > 0:
        return float(g @ g) / total
    return np.inf if g.any() else 1.0


def _bethe_terms(fitted: Fitted, rows: Cavity) -> tuple[Array]:
    log_value, g, _, _ = interpolated(fitted.likelihood, rows, rows.variance + fitted.parameters.get("W", 0.0))
    return (log_value + rows.variance * g**2 / 2,)


def _joined(scores: list[tuple[Array, ...]], shape: tuple[int, ...], dtype: Precision) -> list[Array]:
    """Each part of the groups' scores as one array over all frames."""
    return [np.array(part, dtype).reshape(shape) for part in zip(*scores, strict=True)]


def _sample(group: Group, informative: Array) -> Cavity:
    """The rows to tune on."""
    cavity = group.cavity
    if group.rows is not None:
        informative = informative[group.rows]
    if informative.size <= LARGEST_POOL and informative.all():
        return cavity
    rows = np.flatnonzero(informative)
    if rows.size > LARGEST_POOL:
        # A likelihood that was learned without the outliers would take them for signal.
        sizes = np.abs(cavity.residual[rows])
        outliers = rows[np.argpartition(sizes, -KEPT_OUTLIERS)[-KEPT_OUTLIERS:]]
        at_random = np.random.default_rng(0).choice(rows, LARGEST_POOL, replace=False)
        rows = np.union1d(at_random, outliers)
    return attrs.evolve(cavity.take(rows), origin=None)
