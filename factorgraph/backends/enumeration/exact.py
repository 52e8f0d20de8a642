"""The exact marginals, by summing over every vector of symbols.

S. Verdú, "Multiuser Detection", Cambridge University Press, 1998, where this is the individually optimum detector.
"""

from collections.abc import Callable
from functools import cached_property, lru_cache

import numpy as np

from ...graph import FactorGraph
from ...numerics.arrays import Array, log_sum, take_frames
from ...numerics.threads import ranges
from ...numerics.vector_tables import all_choices, folded, joint_log_prior
from ...priors import Prior
from ..base import check_possible
from ..messages import Sums
from ..summary import Summary
from .gaussian_tables import FEW_VECTORS, GaussianFrames, Vectors
from .summation import Summation, joined

#: A table has a number for each vector, so this bounds the memory and the time of a frame.
MOST_VECTORS = 2**20
#: With more symbols than this the vectors are not even counted, since the count could overflow.
MOST_COUNTED_SYMBOLS = 64
#: Tables are worked on in pieces of this many numbers, which stay in the cache.
PIECE = 2**17
#: A block has at most this many of them, so that threads and a progress bar have several.
MOST_PIECES = 16
#: Under Gaussian noise the policy picks it for `FEW_VECTORS`, or while vectors times rows stay within this,
CHEAP_UNDER_GAUSSIAN_NOISE = 2**15
#: and within this under any other noise, where its rivals are far slower.
CHEAP_UNDER_OTHER_NOISE = 2**21
#: With fewer vectors than this in all its frames, a job is over before the search's kernel has loaded.
WORTH_A_KERNEL = 2**22
#: The least weight of a vector beside the best, in the logarithm: about the range of double precision.
LEAST_LOG_WEIGHT = -700
#: A sum of weights above this, in the logarithm, owes nothing to the terms that were raised to that least weight.
LEAST_EXACT_LOG_SUM = LEAST_LOG_WEIGHT + 60


def vector_count(graph: FactorGraph) -> float:
    """M to the power K, or infinity if that is absurd."""
    if not isinstance(graph.prior, Prior) or graph.shape[1] > MOST_COUNTED_SYMBOLS:
        return np.inf
    return float(len(graph.prior.points) ** graph.shape[1])


class Exact(Summation):
    """An unknown Gaussian noise level is integrated out, with a prior that is flat in its logarithm."""

    def obstacle(self) -> str | None:
        if vector_count(self.graph) > MOST_VECTORS and not self.input.is_continuous:
            count = f"{len(self.graph.prior.points)}^{self.graph.shape[1]}"
            return f"enumeration takes at most {MOST_VECTORS:,} (2^20) vectors of symbols, and this has {count}"
        if self.output.likelihood.is_learned and not self.output.is_gaussian:
            return "enumeration cannot learn any noise but Gaussian, so it needs a stated likelihood"
        return super().obstacle()

    def is_candidate(self, summary: Summary) -> bool:
        if not self.operator.may_be_gathered:
            return False
        vectors = vector_count(self.graph)
        terms = vectors * np.max(self.output.observed.rows_present)
        if summary.settings.is_matrix_estimated:  # Every round pays again, and for a model that is itself a guess.
            return vectors <= FEW_VECTORS
        if self.output.is_gaussian:
            is_cheap = terms <= CHEAP_UNDER_GAUSSIAN_NOISE and not self._is_for_the_search(vectors)
            return bool(vectors <= FEW_VECTORS or is_cheap)
        return bool(terms <= CHEAP_UNDER_OTHER_NOISE)

    def _is_for_the_search(self, vectors: float) -> bool:
        """That is as exact under a stated noise with no more columns than rows, and here several times as fast."""
        has_enough_rows = np.min(self.output.observed.rows) >= self.operator.shape[1]
        return bool(self.output.trusts and has_enough_rows and self.numbers.size * vectors >= WORTH_A_KERNEL)

    def cost(self) -> float:
        return 0.1

    def why_chosen(self, summary: Summary) -> str:
        return "the frames are small enough to enumerate"

    def sum(self, noise: Array | None) -> Sums:
        if not self.output.is_gaussian:
            return self._general_sums()
        frames = self._gaussian_frames(noise)
        pieces = ranges(self.numbers.size, self._frames_a_piece())
        sums = joined([self._gaussian_sums(take_frames(frames, piece)) for piece in pieces])
        level = self.above_floor(sums.power) if noise is None else noise
        return sums._replace(log_evidence=sums.log_evidence + self._log_gaussian_scale(level))

    def frames_a_block(self) -> int:
        if self.output.is_gaussian:  # `sum` takes its pieces from plain arrays, which costs far less than a block.
            return min(super().frames_a_block(), MOST_PIECES * self._frames_a_piece())
        return min(super().frames_a_block(), self._frames_a_piece())

    def _frames_a_piece(self) -> int:
        return max(PIECE // int(vector_count(self.graph)), 1)

    @cached_property
    def _vectors(self) -> Vectors:
        return Vectors.of(self.input.points, self.input.nodes)

    def _gaussian_frames(self, noise: Array | None) -> GaussianFrames:
        observed = self._output.observed
        return GaussianFrames(
            gram=self._gram,
            matched=self._matched,
            energy=self._energy,
            rows=np.ravel(observed.rows),
            floor=np.ravel(observed.floor),
            noise=None if noise is None else np.ravel(noise),
            log_priors=self.input.log_priors,
            log_weights=None,
        )

    def _gaussian_sums(self, frames: GaussianFrames) -> Sums:
        """Their evidence lacks the factor that A·b does not touch."""
        misfits = frames.misfits(self._vectors)
        log_evidence, posterior = self._posterior_of(frames.table(misfits), frames.log_priors)
        weights = self._point_weights(posterior)
        power = frames.mean_power(misfits, posterior, weights[0].sum(axis=0))

        def table_of(chosen: Array | slice) -> Array:
            return take_frames(frames, chosen).table(misfits[:, chosen])

        log_likelihood = self._marginals(weights, log_evidence, table_of, frames.log_priors)
        if frames.noise is None:  # The evidence is reported at the learned level, as by the other backends.
            at_level = frames._replace(noise=power + frames.floor)
            log_evidence, _ = self._posterior_of(at_level.table(misfits), frames.log_priors)
        return Sums(log_likelihood, log_evidence, power[:, None], np.ones(power.size), np.zeros(power.size, bool))

    def _general_sums(self) -> Sums:
        table = self._general_table()
        log_priors = self.input.log_priors
        log_evidence, posterior = self._posterior_of(table.copy(), log_priors)
        weights = self._point_weights(posterior)
        frames = self._gaussian_frames(None)
        power = frames.mean_power(frames.misfits(self._vectors), posterior, weights[0].sum(axis=0))
        log_likelihood = self._marginals(weights, log_evidence, lambda chosen: table[:, chosen], log_priors)
        is_lost = self._is_best_unlikely(posterior)
        return Sums(log_likelihood, log_evidence, power[:, None], np.ones(power.size), is_lost)

    def _posterior_of(self, table: Array, log_priors: Array) -> tuple[Array, Array]:
        """The evidence, and each vector's weight over the largest. The table is consumed."""
        of_each_vector = 0.0
        if self.input.log_weights is None:
            of_each_vector = -np.log(len(table))
        else:
            table += joint_log_prior(log_priors.transpose(1, 2, 0))
        log_total, posterior = log_sum(table, axis=0, least=LEAST_LOG_WEIGHT)
        check_possible(log_total)
        return log_total + of_each_vector, posterior

    def _general_table(self) -> Array:
        """ln P(y | each vector), (vectors, B), under any noise."""
        observed = self._output.observed
        left = self._vectors.left
        right = self._vectors.right
        cut = left.shape[1]
        left_fields = (self._array[..., :cut] @ left.T)[..., None]
        right_fields = (self._array[..., cut:] @ right.T)[..., None, :]
        size = max(PIECE // (observed.values.size * len(right)), 1)
        pieces = []
        for first in range(0, len(left), size):
            fields = left_fields[:, :, first : first + size] + right_fields
            pieces.append(observed.total(self._output.log_likelihoods(fields)))
        by_frame = np.concatenate(pieces, axis=1).reshape(len(observed.values), -1)
        return np.ascontiguousarray(by_frame.T, float)

    def _marginals(
        self, point_weights: Array, log_evidence: Array, table_of: Callable[[Array | slice], Array], log_priors: Array
    ) -> Array:
        """ln P(y | a node has a point)/P(y), (B, nodes, M). `table_of` gives the table of some frames."""

        def from_table(chosen: Array | slice) -> Array:
            by_node = folded(table_of(chosen), take_frames(log_priors, chosen).transpose(1, 2, 0))
            return np.asarray(np.array(by_node) - log_evidence[chosen])

        if self.input.log_weights is not None:
            return from_table(slice(None)).transpose(2, 0, 1)
        # With equal priors plain sums of the posterior are quicker, and serve wherever they have not underflowed.
        log_likelihood: Array = np.log(point_weights * (len(self.input.points) / point_weights[0].sum(axis=0)))
        inexact = np.flatnonzero(self._lightest_bit(point_weights) < np.exp(LEAST_EXACT_LOG_SUM))
        if inexact.size:
            log_likelihood[..., inexact] = from_table(inexact)
        return log_likelihood.transpose(2, 0, 1)

    def _point_weights(self, posterior: Array) -> Array:
        """The posterior weight of each point of each node, (nodes, M, B)."""
        points = len(self.input.points)
        right_nodes = self.input.nodes // 2
        left_nodes = self.input.nodes - right_nodes
        square = posterior.reshape(points**left_nodes, -1, posterior.shape[1])
        of_left = _membership(points, left_nodes) @ square.sum(axis=1)
        of_right = _membership(points, right_nodes) @ square.sum(axis=0)
        return np.concatenate([of_left, of_right])

    def _lightest_bit(self, point_weights: Array) -> Array:
        """The least weight that either value of any bit has, (B,)."""
        return np.asarray((self._ones_and_zeros @ point_weights).min(axis=(0, 1)))

    @cached_property
    def _ones_and_zeros(self) -> Array:
        labels = self.input.alphabet.labels.T
        return np.vstack([labels, 1 - labels]).astype(float)

    def _is_best_unlikely(self, posterior: Array) -> Array:
        """Whether even the most probable vector does not fit the stated noise, (B,)."""
        vectors = self._vectors
        best_left, best_right = np.divmod(posterior.argmax(axis=0), len(vectors.right))
        best = np.hstack([vectors.left[best_left], vectors.right[best_right]])
        return self._output.is_unlikely(np.matvec(self._array, best))


@lru_cache(maxsize=16)
def _membership(points: int, nodes: int) -> Array:
    """(nodes, M, vectors): 1 where a vector has that point at that node."""
    return np.asarray(all_choices(points, nodes)[:, None] == np.arange(points)[:, None], float)
