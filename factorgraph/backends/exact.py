"""The exact marginals, by summing over every vector of symbols."""

import attrs
import numpy as np

from ..ansatz.gaussian_rule import GaussianTuner
from ..ansatz.rules import Fitted, Tuning
from ..graph import FactorGraph, Turn
from ..likelihoods import AdditiveNoise
from ..likelihoods.gaussian import shares
from ..numerics.arrays import Array, object_array
from .base import Backend, Messages

MOST_VECTORS = 2**20
#: Fields are formed in pieces of this many numbers.
PIECE = 2**20


def vector_count(graph: FactorGraph) -> float:
    """M to the power K, or infinity if that is absurd."""
    return float(len(graph.prior.points) ** graph.shape[1]) if graph.shape[1] <= 64 else np.inf


@attrs.frozen(eq=False)
class Exact(Backend):
    """An unknown Gaussian noise level is integrated out, with a prior that is flat in its logarithm."""

    name = "exact"
    is_direct = True

    @classmethod
    def obstacle(cls, graph: FactorGraph) -> str | None:
        if vector_count(graph) <= MOST_VECTORS:
            return None
        count = f"{len(graph.prior.points)}^{graph.shape[1]}"
        return f"enumeration takes at most {MOST_VECTORS:,} (2^20) vectors of symbols, and this has {count}"

    def __attrs_post_init__(self) -> None:
        if self.tuner.likelihood.is_learned and (self.tuner.pool or not isinstance(self.tuner, GaussianTuner)):
            raise ValueError("enumeration cannot learn or pool the noise; state the likelihood, or use another backend")

    def factors_send(self, messages: Messages, turn: Turn) -> Messages:
        return messages

    def variables_send(self, messages: Messages, turn: Turn) -> Messages:
        frames, symbols = self.frames, self.graph.shape[1]
        log_joint, power = self._log_likelihoods()
        # One axis a symbol, the frames last.
        log_joint = log_joint.reshape(*[len(frames.prior.points)] * symbols, frames.count)
        if frames.log_weights is not None:
            for k, log_weights in enumerate(
                np.broadcast_to(frames.log_weights.T, (len(log_joint), symbols, frames.count)).swapaxes(0, 1)
            ):
                np.moveaxis(log_joint, k, -2)[...] += log_weights
        if np.isneginf(log_joint.reshape(-1, frames.count).max(axis=0)).any():
            raise ValueError(
                "no vector of symbols can have made these observations; check the likelihood and the prior"
            )
        by_symbol = [np.moveaxis(log_joint, k, -2).reshape(-1, *log_joint.shape[-2:]) for k in range(symbols)]
        log_belief = np.array([_log_sum(terms) for terms in by_symbol]).transpose(2, 0, 1)
        log_belief = (log_belief - log_belief.max(axis=-1, keepdims=True)).astype(frames.dtype)
        belief = frames.prior.moments(shares(log_belief.T)[1].T)
        expected = np.sum(shares(log_joint.reshape(power.shape))[1] * power, axis=0)[:, None].astype(frames.dtype)
        return messages._replace(belief=belief, log_belief=log_belief, tuning=self._tuning(expected))

    def _log_likelihoods(self) -> tuple[Array, Array]:
        """ln P(y | b) up to a constant, and the mean squared residual, for every b and frame: (M^K, B) each."""
        frames, likelihood, observed = self.frames, self.tuner.likelihood, self.frames.observed
        array, y = frames.operator.toarray().astype(float), observed.values.astype(float)
        coordinates = frames.prior._coordinates(np.dtype(float))
        shape, total = (len(coordinates),) * self.graph.shape[1], int(vector_count(self.graph))
        rows = y.shape[1] if observed.informative is None else observed.informative.sum(axis=1)
        heard = np.ones((1, y.shape[1])) if observed.informative is None else observed.informative
        log_joint, power = np.empty((2, total, frames.count))
        step = max(PIECE // y.size, 1)
        for start in range(0, total, step):
            digits = np.transpose(np.unravel_index(np.arange(start, min(start + step, total)), shape))
            field = array @ coordinates[digits].reshape(len(digits), -1).T
            power[start : start + step] = np.vecmat(heard, np.square(y[..., None] - field)).T / rows
            if not isinstance(self.tuner, GaussianTuner):
                log_joint[start : start + step] = likelihood.log_probability(y[..., None], field).sum(axis=1).T
        if isinstance(self.tuner, GaussianTuner):
            variance, floor = self.tuner.likelihood.variance, observed.floor.T.astype(float)
            misfit = np.log(power + floor) if variance is None else (power - power.min(axis=0)) / (variance + floor)
            log_joint = -rows / 2 * misfit
        return log_joint, power

    def _tuning(self, power: Array) -> Tuning:
        if not isinstance(self.tuner, GaussianTuner):
            noise = power if isinstance(self.tuner.likelihood, AdditiveNoise) else None
            return Tuning(noise, power, None, object_array([Fitted(self.tuner.likelihood, {"W": 0.0})]))
        variance = self.tuner.likelihood.variance
        if variance is None:
            return Tuning(power, power)
        return Tuning(np.full_like(power, variance), power, power / (variance + self.frames.observed.floor))

    def frames_a_block(self) -> int:
        return max(PIECE // int(vector_count(self.graph) * self.graph.shape[0]), 1)


def _log_sum(terms: Array) -> Array:
    """ln Σ exp over the first axis, −inf where every term is."""
    top = terms.max(axis=0)
    # Terms below e⁻⁶⁰ of the largest are nothing, and exp is slow where it underflows.
    gaps = np.maximum(terms - np.where(np.isfinite(top), top, 0), -60)
    return np.asarray(top + np.log(np.exp(gaps).sum(axis=0)))
