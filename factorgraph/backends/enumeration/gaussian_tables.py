"""The misfit and the likelihood of every vector of symbols under Gaussian noise, from AᵀA and Aᵀy alone."""

from functools import cached_property, lru_cache
from typing import NamedTuple

import attrs
import numpy as np

from ...numerics.arrays import Array
from ...numerics.vector_tables import all_vectors

#: Up to this many vectors, one matrix product gives the misfits of all frames,
FEW_VECTORS = 2**10
#: which pays if over this many frames have matrices of their own.
MANY_MATRICES = 32


@attrs.frozen(eq=False, slots=False)
class Vectors:
    """Every choice of a point for each node, as real coordinates. Each is a row of `left` and one of `right`."""

    points: Array
    nodes: int

    @classmethod
    def of(cls, points: Array, nodes: int) -> "Vectors":
        return _shared_vectors(tuple(map(tuple, points.tolist())), nodes)

    def __len__(self) -> int:
        return len(self.left) * len(self.right)

    @cached_property
    def left(self) -> Array:
        return all_vectors(self.points, self.nodes - self.nodes // 2)

    @cached_property
    def right(self) -> Array:
        return all_vectors(self.points, self.nodes // 2)

    @cached_property
    def coefficients(self) -> Array:
        """The misfit is linear in the upper triangle of AᵀA and in Aᵀy, with coefficients from b·bᵀ and −2b."""
        vectors = all_vectors(self.points, self.nodes)
        first, second = self.pairs
        products = np.where(first == second, 1, 2) * vectors[:, first] * vectors[:, second]
        return np.hstack([products, -2 * vectors])

    @cached_property
    def pairs(self) -> tuple[Array, ...]:
        return np.triu_indices(self.nodes * self.points.shape[1])


@lru_cache(maxsize=8)
def _shared_vectors(points: tuple[tuple[float, ...], ...], nodes: int) -> Vectors:
    return Vectors(np.array(points), nodes)


def residual_power(misfit: Array, energy: Array, rows: Array) -> Array:
    """The mean squared residual, from |y − A·b|² − |y|² and |y|². Frames are last."""
    power: Array = misfit + energy
    np.maximum(power, 0, out=power)
    power /= rows
    return power


class GaussianFrames(NamedTuple):
    """Every array has the frames first, or an axis of 1 that they share. Tables are (vectors, B)."""

    gram: Array
    matched: Array
    #: Over the informative rows: |y|², their number, and the least noise.
    energy: Array
    rows: Array
    floor: Array
    #: The noise variance, or None if it is unknown.
    noise: Array | None
    #: Of the nodes, (·, nodes, M), and what other factors add for each vector, (·, vectors).
    log_priors: Array
    log_weights: Array | None

    def misfits(self, vectors: Vectors) -> Array:
        """|y − A·b|² − |y|² = bᵀAᵀA·b − 2bᵀAᵀy."""
        if len(vectors) <= FEW_VECTORS and len(self.gram) > MANY_MATRICES:
            first, second = vectors.pairs
            entries = np.hstack([self.gram[:, first, second], self.matched])
            return np.asarray(vectors.coefficients @ entries.T)
        cut = vectors.left.shape[1]
        # All but the left half's own misfit is linear in that half, with the right half's own as its constant.
        terms = np.empty((cut + 1, len(vectors.right), len(self.matched)))
        terms[:cut] = 2 * (self.gram[:, :cut, cut:] @ vectors.right.T).transpose(1, 2, 0)
        terms[cut] = self._misfits_of_half(vectors.right, slice(cut, None))
        table = np.tensordot(np.column_stack([vectors.left, np.ones(len(vectors.left))]), terms, 1)
        table += self._misfits_of_half(vectors.left, slice(cut))[:, None]
        return np.asarray(table.reshape(-1, len(self.matched)))

    def _misfits_of_half(self, half: Array, columns: slice) -> Array:
        """With the other half's symbols at zero."""
        quadratic = np.vecdot(half @ self.gram[:, columns, columns], half).T
        return np.ascontiguousarray(quadratic - 2 * half @ self.matched[:, columns].T)

    def mean_power(self, misfits: Array, weights: Array, total_weight: Array) -> Array:
        """That of the residuals, (B,), under a weight on each vector."""
        return residual_power(np.einsum("vb,vb->b", weights, misfits) / total_weight, self.energy, self.rows)

    def table(self, misfits: Array) -> Array:
        """ln P(y | each vector) and its weight, up to a constant for each frame."""
        table: Array
        if self.noise is not None:
            table = misfits * (-0.5 / self.noise)
        else:  # With the level integrated out, P(y | b) ∝ |y − A·b|^−N.
            table = residual_power(misfits, self.energy, self.rows)
            table += self.floor
            np.log(table, out=table)
            table *= -self.rows / 2
        if self.log_weights is not None:
            table += self.log_weights.T
        return table
