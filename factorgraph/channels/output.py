"""The factors' side: from the cavity's mean and variance to g and its slope, for any likelihood and ansatz."""

from collections.abc import Mapping
from functools import cached_property
from typing import ClassVar, Self

import attrs
import numpy as np

from ..ansatz import Ansatz, Smoother
from ..ansatz.base import Parameters, Score
from ..likelihoods import AdditiveNoise, Cavity, Likelihood
from ..likelihoods.base import interpolated
from ..numerics.arrays import Array, Moments, Precision, object_array, take_frames
from .records import LARGEST_POOL, Fitted, Observed, Tuning

#: When a step is tuned on a random draw of the observations, this many of the wildest are always among them.
WILDEST = 8
#: A frame's log-likelihood is compared with that of this many draws. The nats allow for a rare event that none shows.
TYPICAL_DRAWS, UNLIKELY_DEVIATIONS, UNLIKELY_NATS = 64, 6, 15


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
        y, informative, _, floor = self.observed
        groups = 1 if self.pool else len(y)
        floors = np.broadcast_to(floor, (len(y), 1))[:, 0]
        informative = np.broadcast_to(True if informative is None else informative, y.shape).reshape(groups, -1)
        rules, scores, figures = [], [], []
        for group, rows in enumerate(_cavities(y, Moments(cavity.mean, cavity.variance + floor), groups, between)):
            sample = _sample(rows, informative[group])
            before = None if previous is None or previous.fitted is None else previous.fitted[group].likelihood
            own = {name: values[group].item() for name, values in controls.items()}
            rules.append(self.tune(sample, before, float(floors[group]), own))
            scores.append(rules[-1].score(rows))
            slope = float(scores[-1][1].mean())
            misfit = float(np.mean(scores[-1][0] ** 2)) / slope if slope > 0 else np.inf
            figures.append([sample.excess_variance(), sample.average(sample.residual**2), misfit])
        noise, power, misfits = np.array(figures).T[..., None]
        g, slopes, *spread = _joined(scores, y.shape, y.dtype)
        tuning = Tuning(
            noise.astype(y.dtype) if isinstance(self.likelihood, AdditiveNoise) else None,
            power,
            None if self.likelihood.is_learned else misfits,
            object_array([Fitted(rule.smoother.likelihood, rule.parameters) for rule in rules]),
            rule=object_array(rules),
        )
        return Score(g, slopes), next(iter(spread), None), tuning

    def score(self, observations: Array, cavity: Moments, tuning: Tuning) -> Score:
        """g and its slope under a step's tuning, for any arrays (B, …) that broadcast."""
        pairs = zip(tuning.rule, _cavities(observations, cavity, len(tuning.rule)), strict=True)
        shape = np.broadcast_shapes(observations.shape, cavity.mean.shape)
        return Score(*_joined([rule.score(rows) for rule, rows in pairs], shape, cavity.mean.dtype))

    def slope(self, cavity: Moments, tuning: Tuning, between: Array | None) -> Array:
        """The slope of g in the rows, (B, N) or (B, 1), under a step's tuning."""
        y, floor = self.observed.values, self.observed.floor
        cavities = _cavities(y, Moments(cavity.mean, cavity.variance + floor), len(tuning.rule), between)
        return np.reshape([rule.score(rows)[1] for rule, rows in zip(tuning.rule, cavities, strict=True)], y.shape)

    def explains(self, field: Array) -> tuple[Array, Array]:
        """Which observations a field (B, N) explains, in that no field near it does better, and which it rules out."""
        y, signal_power = self.observed.values, self.observed.signal_power
        if self.likelihood.is_learned:
            return np.zeros(y.shape, bool), np.zeros(y.shape, bool)
        # Only a hard constraint has a flat top. A field that rounding alone keeps off the edge is on it.
        near = field + np.sqrt(signal_power * np.finfo(y.dtype).eps) * np.array([-1, 1])[:, None, None]
        below, above = self.likelihood.log_probability(y, near)
        return (below == above) & np.isfinite(below), np.isneginf(below) | np.isneginf(above)

    def tune(self, sample: Cavity, previous: Likelihood | None, floor: float, controls: Parameters) -> TunedAnsatz:
        """Learn the likelihood from a sample of rows or of quadrature nodes, and tune the ansatz on it."""
        likelihood = self.likelihood.learn(sample, previous) if self.likelihood.is_learned else self.likelihood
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
        fields = np.broadcast_to(field, (-(-TYPICAL_DRAWS // field.shape[1]), *field.shape))
        try:
            drawn = self.likelihood.log_probability(self.likelihood.observe(fields, np.random.default_rng(0)), fields)
        except (NotImplementedError, ValueError):  # Message passing needs no sampler, and no density at zero noise.
            return np.zeros(len(field), bool)
        rows, fit = field.shape[1], self.likelihood.log_probability(self.observed.values, field).sum(axis=1)
        drawn = np.where(np.isfinite(drawn), drawn, 0)
        shortfall = rows * drawn.mean(axis=(0, 2)) - fit
        return np.asarray(shortfall > UNLIKELY_DEVIATIONS * np.sqrt(rows * drawn.var(axis=(0, 2))) + UNLIKELY_NATS)

    def fitted(self, tuning: Tuning, variance: Array) -> Array:
        """Each frame's `Fitted`, given its mean X, (B,)."""
        assert tuning.fitted is not None
        return tuning.fitted

    def log_evidence(self, cavity: Moments, tuning: Tuning) -> Array:
        """The factors' part of the Bethe estimate, Σ ln G + X·g²/2, under the noise as learned and widened: (B,)."""
        y, fitted = self.observed.values, self.fitted(tuning, cavity.variance.mean(axis=1))
        terms = []
        for own, rows in zip(
            fitted, _cavities(y, Moments(cavity.mean, cavity.variance + self.observed.floor), len(fitted)), strict=True
        ):
            widened = rows.variance + own.parameters.get("W", 0.0)
            log_value, g, _, _ = interpolated(own.likelihood, rows.observation, rows.mean, widened)
            terms.append(log_value + rows.variance * g**2 / 2)
        return np.asarray(np.reshape(terms, y.shape).sum(axis=1))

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
        return means.mean(axis=0, keepdims=True) if self.pool else means

    def take(self, frames: Array | slice) -> Self:
        return attrs.evolve(self, observed=take_frames(self.observed, frames))


def _cavities(observations: Array, cavity: Moments, groups: int, between: Array | None = None) -> list[Cavity]:
    y, mean = np.broadcast_arrays(observations, cavity.mean)

    def by_group(part: Array) -> Array:
        return np.asarray(part if part.size == groups else np.broadcast_to(part, y.shape), float).reshape(groups, -1)

    spreads = [None] * groups if between is None else list(by_group(between))
    parts = zip(by_group(y), by_group(mean), by_group(cavity.variance), spreads, strict=True)
    return [Cavity(y, u, X, between=spread) for y, u, X, spread in parts]


def _joined(scores: list[tuple[Array, ...]], shape: tuple[int, ...], dtype: Precision) -> list[Array]:
    return [np.array(part, dtype).reshape(shape) for part in zip(*scores, strict=True)]


def _sample(cavity: Cavity, informative: Array) -> Cavity:
    if informative.size <= LARGEST_POOL and informative.all():
        return cavity
    rows = np.flatnonzero(informative)
    if rows.size > LARGEST_POOL:
        # A likelihood that has not seen a wild residual would believe it.
        wildest = rows[np.argpartition(np.abs(cavity.residual[rows]), -WILDEST)[-WILDEST:]]
        rows = np.union1d(np.random.default_rng(0).choice(rows, LARGEST_POOL, replace=False), wildest)
    return cavity.take(rows)
