"""The exact marginals, by summing over every vector of symbols."""

import numpy as np

from ..graph import FactorGraph
from ..numerics.arrays import Array
from ..priors import Prior
from .base import Sums
from .summation import Summation
from .tables import all_vectors, folded, halves, joint_log_prior, log_sum

MOST_VECTORS = 2**20
#: Tables are worked on in pieces of this many numbers, which stay in the cache.
PIECE = 2**17


class ImpossibleError(ValueError):
    """The likelihood and the prior give the observations no probability."""


def vector_count(graph: FactorGraph) -> float:
    """M to the power K, or infinity if that is absurd."""
    is_countable = isinstance(graph.prior, Prior) and graph.shape[1] <= 64
    return float(len(graph.prior.points) ** graph.shape[1]) if is_countable else np.inf


class Exact(Summation):
    """An unknown Gaussian noise level is integrated out, with a prior that is flat in its logarithm."""

    def obstacle(self) -> str | None:
        if vector_count(self.graph) > MOST_VECTORS and not self.input.is_continuous:
            count = f"{len(self.graph.prior.points)}^{self.graph.shape[1]}"
            return f"enumeration takes at most {MOST_VECTORS:,} (2^20) vectors of symbols, and this has {count}"
        if self.output.likelihood.is_learned and not self.output.is_gaussian:
            return "enumeration cannot learn any noise but Gaussian, so it needs a stated likelihood"
        return super().obstacle()

    def sum(self, noise: Array | None) -> Sums:
        log_priors = self.input.log_priors.transpose(1, 2, 0)
        left, right = (all_vectors(self.input.points, len(half)) for half in halves(log_priors))
        misfit, log_prior = self._misfit(left, right), joint_log_prior(log_priors)
        power, observed = self._power(misfit), self._output.observed
        if not self.output.is_gaussian:
            table = self._log_likelihoods(left, right)
        elif noise is None:
            table = np.log(power + observed.floor.T) * (-np.ravel(observed.rows) / 2)
        else:
            table = misfit * (-0.5 / noise.T)
        log_evidence, posterior = log_sum(table + log_prior, axis=0)
        if np.isneginf(log_evidence).any():
            raise ImpossibleError("no vector of symbols can have made these observations; check likelihood and prior")
        expected = (np.einsum("vb,vb->b", posterior, power) / posterior.sum(axis=0))[:, None]
        log_likelihood = (np.array(folded(table, log_priors)) - log_evidence).transpose(2, 0, 1)
        is_lost = np.zeros(len(expected), bool)
        if self.output.is_gaussian:
            if noise is None:
                noise = self.above_floor(expected)
                log_evidence = log_sum(misfit * (-0.5 / noise.T) + log_prior, axis=0)[0]
            log_evidence += self._log_gaussian_scale(noise)
        else:
            best = np.divmod(posterior.argmax(axis=0), len(right))
            is_lost = self._output.is_unlikely(np.matvec(self._array, np.hstack([left[best[0]], right[best[1]]])))
        return Sums(log_likelihood, log_evidence, expected, np.ones(len(expected)), is_lost)

    def _misfit(self, left: Array, right: Array) -> Array:
        """|y − A·b|² − |y|² = bᵀAᵀA·b − 2bᵀAᵀy."""
        gram, matched, cut = self._gram, self._matched, left.shape[1]

        def alone(half: Array, part: slice) -> Array:
            return np.asarray(np.vecdot(half @ gram[:, part, part], half).T - 2 * half @ matched[:, part].T)

        coupling = 2 * (gram[:, :cut, cut:] @ right.T).transpose(1, 2, 0)
        table = np.tensordot(left, coupling, 1) + alone(right, slice(cut, None))
        table += alone(left, slice(cut))[:, None]
        return np.asarray(table.reshape(-1, len(matched)))

    def _log_likelihoods(self, left: Array, right: Array) -> Array:
        y, cut = self._output.observed.values, left.shape[1]
        lefts, rights = (self._array[..., :cut] @ left.T)[..., None], (self._array[..., cut:] @ right.T)[..., None, :]
        step = max(PIECE // (y.size * len(right)), 1)
        fields = (lefts[:, :, first : first + step] + rights for first in range(0, len(left), step))
        pieces = [self._output.observed.total(self._output.log_likelihoods(field)) for field in fields]
        return np.ascontiguousarray(np.concatenate(pieces, axis=1).reshape(len(y), -1).T, float)

    def frames_a_block(self) -> int:
        return min(max(PIECE // int(vector_count(self.graph)), 1), super().frames_a_block())
