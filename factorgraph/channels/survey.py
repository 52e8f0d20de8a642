"""`Survey`'s closed forms, for all frames at once: Gaussian noise, and symbols of ±1.

F. Antenucci, F. Krzakala, P. Urbani and L. Zdeborová, "Approximate survey propagation for statistical inference",
Journal of Statistical Mechanics, 2019.
"""

from collections.abc import Mapping

import attrs
import numpy as np

from ..ansatz import Belief
from ..ansatz.base import Score
from ..likelihoods import Gaussian
from ..likelihoods.cavity import noise_estimate
from ..numerics.arrays import Array, Field, Moments, object_array
from .gaussian import stated_level
from .input import TwoSidedInput, with_prior_field
from .output import OutputChannel
from .records import Fitted, Tuning

#: The variance within a state, V_w = X − V_b, is at least this share of X, since the difference can cancel.
LEAST_SHARE_WITHIN = 1e-6


@attrs.frozen(eq=False, slots=False)
class GaussianSurveyOutput(OutputChannel):
    """With D = σ² + V_w and v = D + s·V_b: g = (y − u)/v and G_b = V_b/(D·v)."""

    likelihood: Gaussian

    def respond(
        self, cavity: Moments, previous: Tuning | None, between: Array | None, controls: Mapping[str, Array]
    ) -> tuple[Score, Array | None, Tuning]:
        assert between is not None
        observed = self.observed
        is_stated = self.likelihood.variance is not None
        residual = observed.values - cavity.mean
        squares = residual * residual
        if is_stated:
            noise = stated_level(self.likelihood, observed)
        else:
            noise = noise_estimate(self.average(squares), self.average(cavity.variance))
        within = np.maximum(cavity.variance - between, LEAST_SHARE_WITHIN * cavity.variance)
        D = noise + observed.floor + within
        s = controls["parisi"].astype(residual.dtype)
        slope = 1 / (D + s * between)
        power = observed.row_mean(squares)
        misfit = power * observed.row_mean(slope) if is_stated else None
        tuning = Tuning(noise, power, misfit, rule=slope, controls=controls)
        return Score(residual * slope, slope), between / D * slope, tuning

    def slope(self, cavity: Moments, tuning: Tuning, between: Array | None) -> Array:
        return np.asarray(tuning.rule)

    def fitted(self, tuning: Tuning, variance: Array) -> Array:
        assert tuning.noise_variance is not None
        pairs = np.broadcast(tuning.noise_variance[:, 0], tuning.controls["parisi"][:, 0])
        return object_array([Fitted(Gaussian(float(noise)), {"W": 0.0, "parisi": float(s)}) for noise, s in pairs])


class SignSurveyInput(TwoSidedInput):
    def log_belief(self, field: Field) -> Array:
        return super().log_belief(field) if self.beyond is None else self.respond(field)[0].log_belief

    def respond(self, field: Field) -> tuple[Belief, Moments]:
        assert self.beyond is not None
        if self.beyond.between is None:
            return super().respond(field)
        h = with_prior_field(field.field, self.log_weights)
        s = self.beyond.controls["parisi"]
        half_llr, between_states = _averaged_over_states(h, self.beyond.between, s)
        mean = np.tanh(half_llr)
        variance = 1 - mean * mean
        response = variance - (1 - s.astype(h.dtype)) * between_states
        # Shifted so that the likelier point has 0, which keeps a certain symbol free of inf − inf.
        by_point = 2 * np.minimum(np.array([half_llr, -half_llr]), 0)
        return Belief(np.moveaxis(by_point, 0, -1), between_states, response), Moments(mean, variance)


def _averaged_over_states(h: Array, between: Array, s: Array) -> tuple[Array, Array]:
    """Each symbol's half LLR, and the variance of its mean between states. The kernel takes flat arrays of doubles."""
    from .survey_numba import over_states

    given = np.empty((3, *h.shape))
    given[0] = h
    given[1] = between
    given[2] = s
    found = np.empty((2, *h.shape))
    over_states(*given.reshape(3, -1), *found.reshape(2, -1))
    half_llr, between_states = found.astype(h.dtype, copy=False)
    return half_llr, between_states
