"""The exact marginals, by summing over every vector of symbols."""

import numpy as np

from ..graph import FactorGraph, Turn
from ..likelihoods.gaussian import shares
from ..numerics.arrays import Array
from ..priors.base import coordinates
from .base import Backend, Messages

MOST_VECTORS = 2**20
#: Fields are formed in pieces of this many numbers.
PIECE = 2**20


def vector_count(graph: FactorGraph) -> float:
    """M to the power K, or infinity if that is absurd."""
    return float(len(graph.prior.points) ** graph.shape[1]) if graph.shape[1] <= 64 else np.inf


class Exact(Backend):
    """An unknown Gaussian noise level is integrated out, with a prior that is flat in its logarithm."""

    is_direct = True
    uses_ansatz = False

    def obstacle(self) -> str | None:
        if vector_count(self.graph) > MOST_VECTORS:
            count = f"{len(self.graph.prior.points)}^{self.graph.shape[1]}"
            return f"enumeration takes at most {MOST_VECTORS:,} (2^20) vectors of symbols, and this has {count}"
        if self.output.likelihood.is_learned and (self.output.pool or not self.output.is_gaussian):
            return "enumeration cannot learn or pool the noise, so it needs a stated likelihood"
        if not self.input.is_bayesian:
            return f"enumeration would ignore {type(self.input.prior).__name__}'s own rule for its beliefs"
        return None

    def factors_send(self, messages: Messages, turn: Turn) -> Messages:
        return messages

    def variables_send(self, messages: Messages, turn: Turn) -> Messages:
        prior, symbols, frames, dtype = (
            self.input.prior,
            self.graph.shape[1],
            self.numbers.size,
            messages.belief.mean.dtype,
        )
        log_joint, power = self._log_likelihoods()
        # One axis a symbol, the frames last.
        log_joint = log_joint.reshape(*[len(prior.points)] * symbols, frames)
        if self.input.log_weights is not None:
            log_weights = np.broadcast_to(self.input.log_weights.T, (len(log_joint), symbols, frames))
            for k in range(symbols):
                np.moveaxis(log_joint, k, -2)[...] += log_weights[:, k]
        if np.isneginf(log_joint.reshape(-1, frames).max(axis=0)).any():
            raise ValueError(
                "no vector of symbols can have made these observations; check the likelihood and the prior"
            )
        by_symbol = [np.moveaxis(log_joint, k, -2).reshape(-1, *log_joint.shape[-2:]) for k in range(symbols)]
        log_belief = np.array([_log_sum(terms) for terms in by_symbol]).transpose(2, 0, 1)
        log_belief = (log_belief - log_belief.max(axis=-1, keepdims=True)).astype(dtype)
        belief = prior.moments(shares(log_belief.T)[1].T)
        expected = np.sum(shares(log_joint.reshape(power.shape))[1] * power, axis=0)[:, None].astype(dtype)
        return messages._replace(belief=belief, log_belief=log_belief, tuning=self.output.at_posterior(expected))

    def _log_likelihoods(self) -> tuple[Array, Array]:
        """ln P(y | b) up to a constant, and the mean squared residual, for every b and frame: (M^K, B) each."""
        output, observed = self.output, self.output.observed
        array, y, points = (
            self.operator.toarray().astype(float),
            observed.values.astype(float),
            coordinates(self.input.prior),
        )
        shape, total, rows = (
            (len(points),) * self.graph.shape[1],
            int(vector_count(self.graph)),
            np.transpose(observed.rows),
        )
        heard = np.ones((1, y.shape[1])) if observed.informative is None else observed.informative
        log_joint, power = np.empty((2, total, len(y)))
        step = max(PIECE // y.size, 1)
        for start in range(0, total, step):
            digits = np.transpose(np.unravel_index(np.arange(start, min(start + step, total)), shape))
            field = array @ points[digits].reshape(len(digits), -1).T
            power[start : start + step] = np.vecmat(heard, np.square(y[..., None] - field)).T / rows
            if not output.is_gaussian:
                log_joint[start : start + step] = output.likelihood.log_probability(y[..., None], field).sum(axis=1).T
        if output.is_gaussian:
            noise, floor = output.fixed_noise, observed.floor.T.astype(float)
            misfit = np.log(power + floor) if noise is None else (power - power.min(axis=0)) / (noise + floor)
            log_joint = -rows / 2 * misfit
        return log_joint, power

    def frames_a_block(self) -> int:
        return max(PIECE // int(vector_count(self.graph) * self.graph.shape[0]), 1)


def _log_sum(terms: Array) -> Array:
    """ln Σ exp over the first axis, −inf where every term is."""
    top = terms.max(axis=0)
    # Terms below e⁻⁶⁰ of the largest are nothing, and exp is slow where it underflows.
    gaps = np.maximum(terms - np.where(np.isfinite(top), top, 0), -60)
    return np.asarray(top + np.log(np.exp(gaps).sum(axis=0)))
