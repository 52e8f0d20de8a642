"""An ansatz tuned to one step of a batch of frames: the rule by which every factor then sends."""

from typing import NamedTuple, Protocol

import attrs
import numpy as np

from ..likelihoods import AdditiveNoise, Cavity, Likelihood
from ..numerics.arrays import Array, Moments, object_array
from .base import Ansatz, Parameters, Score
from .smoother import Smoother

#: A step is tuned on at most this many observations, drawn at random; more would only cost time.
LARGEST_POOL, WILDEST = 30_000, 8


class Observed(NamedTuple):
    """The observations of B frames, (B, N), with what tuning needs to know about them."""

    values: Array
    #: (B, N): false for a row of zeros, which may be padding and so says nothing of the noise. None if there is none.
    informative: Array | None
    #: (B, 1): the mean square of the noiseless field.
    signal_power: Array
    #: (B, 1): rounding error as a variance. It keeps zero noise finite, in any units.
    floor: Array


class Tuning(NamedTuple):
    """What a step found out about the noise; each array is (B, 1)."""

    noise_variance: Array | None
    residual_power: Array
    #: F/E where the likelihood is trusted, so far from 1 if it should not be. None where it is tuned or learned.
    misfit: Array | None = None
    #: (B,) objects. None for plain Gaussian noise, whose likelihood and parameters follow from its variance.
    fitted: Array | None = None
    #: Where the step used more noise than was stated, so that the run must not end on it.
    provisional: Array | None = None


@attrs.frozen
class Fitted:
    likelihood: Likelihood
    parameters: Parameters


class Rule(Protocol):
    def __call__(self, observations: Array, field: Moments) -> Score:
        """The score for arrays (B, …) that broadcast."""


@attrs.frozen(eq=False)
class TunedAnsatz:
    """The rule of one frame, of one pool of frames, or of one step of the theory."""

    ansatz: Ansatz
    smoother: Smoother
    parameters: Parameters

    @classmethod
    def fit(
        cls, ansatz: Ansatz, likelihood: Likelihood, sample: Cavity, previous: Likelihood | None, floor: float
    ) -> "TunedAnsatz":
        smoother = Smoother(likelihood.learn(sample, previous) if likelihood.is_learned else likelihood, sample, floor)
        return cls(ansatz, smoother, ansatz.tune(smoother))

    def score(self, cavity: Cavity) -> Score:
        value, slope = self.ansatz.score(self.smoother, cavity, self.parameters)
        scale = self.parameters.get("scale", 1.0)
        return Score(scale * value, scale * slope)


class FrameRules(NamedTuple):
    """One `TunedAnsatz` a frame, or a single one for all."""

    tuned: Array

    def __call__(self, observations: Array, field: Moments) -> Score:
        shape, dtype = np.broadcast_shapes(observations.shape, field.mean.shape), field.mean.dtype
        cavities = _cavities(observations, field, len(self.tuned))
        scores = np.array([rule.score(cavity) for rule, cavity in zip(self.tuned, cavities, strict=True)], dtype)
        return Score(scores[:, 0].reshape(shape), scores[:, 1].reshape(shape))


@attrs.frozen
class GenericTuner:
    """Any ansatz with any likelihood, a frame at a time, in double precision."""

    ansatz: Ansatz
    likelihood: Likelihood
    pool: bool

    def __call__(self, observed: Observed, field: Moments, previous: Tuning | None) -> tuple[Rule, Tuning, Score]:
        """Tune on the rows' fields, (B, N) or (B, 1), and score those rows."""
        frames, dtype = len(observed.values), observed.values.dtype
        groups = 1 if self.pool else frames
        floors = np.broadcast_to(observed.floor, (frames, 1))[:, 0]
        informative = np.broadcast_to(True if observed.informative is None else observed.informative, field.mean.shape)
        rules, scores, figures = [], [], []
        for group, cavity in enumerate(
            _cavities(observed.values, Moments(field.mean, field.variance + observed.floor), groups)
        ):
            sample = _sample(cavity, informative.reshape(groups, -1)[group])
            before = None if previous is None or previous.fitted is None else previous.fitted[group].likelihood
            rule = TunedAnsatz.fit(self.ansatz, self.likelihood, sample, before, float(floors[group]))
            score = rule.score(cavity)
            rules.append(rule)
            scores.append(score)
            slope = float(score.slope.mean())
            misfit = float(np.mean(score.value**2)) / slope if slope > 0 else np.inf
            figures.append([sample.excess_variance(), sample.average(sample.residual**2), misfit])
        noise, power, misfits = np.array(figures).T[..., None]
        tuning = Tuning(
            noise.astype(dtype) if isinstance(self.likelihood, AdditiveNoise) else None,
            power,
            None if self.likelihood.is_learned else misfits,
            object_array([Fitted(rule.smoother.likelihood, rule.parameters) for rule in rules]),
        )
        value, slopes = np.array(scores, dtype).swapaxes(0, 1).reshape(2, frames, -1)
        return FrameRules(object_array(rules)), tuning, Score(value, slopes)


def _cavities(observations: Array, field: Moments, groups: int) -> list[Cavity]:
    y, mean = np.broadcast_arrays(observations, field.mean)
    variance = field.variance if field.variance.size == groups else np.broadcast_to(field.variance, mean.shape)
    parts = (np.asarray(part, float).reshape(groups, -1) for part in (y, mean, variance))
    return [Cavity(*group) for group in zip(*parts, strict=True)]


def _sample(cavity: Cavity, informative: Array) -> Cavity:
    if informative.size <= LARGEST_POOL and informative.all():
        return cavity
    rows = np.flatnonzero(informative)
    if rows.size > LARGEST_POOL:
        # The wildest residuals are always among them: a likelihood that has not seen one would believe it.
        wildest = rows[np.argpartition(np.abs(cavity.residual[rows]), -WILDEST)[-WILDEST:]]
        rows = np.union1d(np.random.default_rng(0).choice(rows, LARGEST_POOL, replace=False), wildest)
    variance = cavity.variance if cavity.variance.size == 1 else cavity.variance[rows]
    return Cavity(cavity.observation[rows], cavity.mean[rows], variance)
