"""A `PackedMatrix` of signs, behind the interface that every kind of matrix has."""

import attrs
import numpy as np

from ..numerics.arrays import Array
from .base import Matrix, equal_energies
from .packed import PackedMatrix, as_words
from .packed_numpy import BYTE_BITS

#: The signs of all pairs of so many columns take no more memory than these columns would as doubles.
MOST_COUNTED = 64


@attrs.frozen(eq=False)
class SignMatrix(Matrix):
    packed: PackedMatrix

    @property
    def shape(self) -> tuple[int, ...]:
        shape = self.packed.shape
        if len(shape) == 2:
            return (1, *shape)
        return shape

    def forward(self, vectors: Array) -> Array:
        return self.packed.forward(vectors)

    def adjoint(self, vectors: Array) -> Array:
        return self.packed.adjoint(vectors)

    def energies(self) -> tuple[Array, Array]:
        return equal_energies(self.shape, self.packed.scale)

    def column_energies(self, weights: Array) -> Array:
        return np.asarray(weights.sum(axis=1, keepdims=True) * self.packed.scale**2)

    def columns(self, index: Array | slice) -> Array:
        scale = self.packed.scale
        return np.where(self._are_minus(index), -scale, scale).mT

    def column_products(self, index: Array | slice, scales: Array | None = None) -> Array:
        """For a few columns, by counting the rows in which two differ."""
        are_minus = self._are_minus(index)
        if scales is not None or are_minus.shape[1] > MOST_COUNTED:
            return Matrix.column_products(self, index, scales)
        words = as_words(are_minus)
        differing = np.bitwise_count(words[:, :, None] ^ words[:, None]).sum(axis=-1, dtype=int)
        return np.asarray((self.shape[1] - 2 * differing) * self.packed.scale**2)

    def _are_minus(self, index: Array | slice) -> Array:
        """The signs of some columns, (B, ·, N)."""
        chosen = np.arange(self.shape[2])[index]
        group, bit = np.divmod(chosen, BYTE_BITS)
        masks = (1 << bit).astype(np.uint8)[:, None]
        are_minus = (self.packed.bits[..., group, :] & masks) != 0
        return np.asarray(are_minus.reshape(self.shape[0], chosen.size, self.shape[1]))

    def rows(self, index: Array) -> Array:
        chosen = attrs.evolve(self.packed, bits=self.packed.bits[..., index])
        return chosen.toarray().reshape(self.shape[0], index.size, -1)

    def take(self, frames: Array | slice) -> Matrix:
        if self.shape[0] == 1:
            return self
        return SignMatrix(attrs.evolve(self.packed, bits=self.packed.bits[frames]))
