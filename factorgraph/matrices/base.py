"""The interface that every kind of matrix has."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from ..numerics.arrays import Array, T
from ..numerics.linear import column_products
from ..numerics.threads import ranges

#: Weighted energies are summed over this many columns at a time, so that the whole matrix is never built.
COLUMNS_PER_BLOCK = 256


class Matrix(ABC):
    """B matrices (N, K), or one that all frames share. Vectors are the rows of a (B, ·) array."""

    __slots__ = ()

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]:
        """(B or 1, N, K)."""

    @property
    def most_gathered(self) -> int | None:
        """For an out-of-core matrix, the most entries that may be loaded without the user asking. Otherwise None."""
        return None

    @abstractmethod
    def forward(self, vectors: Array) -> Array:
        """A·x."""

    @abstractmethod
    def adjoint(self, vectors: Array) -> Array:
        """Aᴴ·g."""

    def forward_and_residual(self, vectors: Array, targets: Array, weights: Array | None = None) -> tuple[Array, Array]:
        """A·x and Aᴴ·(targets − weights·A·x). An out-of-core matrix gives both in one pass over its rows."""
        fields = self.forward(vectors)
        if weights is None:
            return fields, self.adjoint(targets - fields)
        return fields, self.adjoint(targets - weights * fields)

    def forward_and_reply(self, vectors: Array, reply: Callable[[Array], tuple[Array, T]]) -> tuple[T, Array]:
        """`kept` and Aᴴ·g, where ``g, kept = reply(A·x)``. `reply` may be sent to where the matrix is."""
        scores, kept = reply(self.forward(vectors))
        return kept, self.adjoint(scores)

    @abstractmethod
    def energies(self) -> tuple[Array, Array]:
        """Σ|A|² along each row, (B, N), and along each column, (B, K); either may be (1, 1) if all are equal."""

    def column_energies(self, weights: Array) -> Array:
        """Σ weight·|A|² along each column, (B, K), for weights (B, N) on the rows."""
        energies = []
        for block in ranges(self.shape[2], COLUMNS_PER_BLOCK):
            squares = np.abs(self.columns(block)) ** 2
            energies.append(np.vecmat(weights, squares))
        return np.hstack(energies)

    def column_products(self, index: Array | slice, scales: Array | None = None) -> Array:
        """The scalar products among some columns, (B, ·, ·), with the rows multiplied by `scales`, (B, N)."""
        columns = self.columns(index)
        if scales is not None:
            columns = scales[..., None] * columns
        return column_products(columns)

    def columns(self, index: Array | slice) -> Array:
        """Some columns as a plain array, (B, N, ·)."""
        units = _unit_vectors(self.shape[2], index)
        return self.forward(units).T[None]

    def rows(self, index: Array) -> Array:
        """Some rows as a plain array, (B, ·, K)."""
        units = _unit_vectors(self.shape[1], index)
        return self.adjoint(units).conj()[None]

    def take(self, frames: Array | slice) -> "Matrix":
        """The matrices of some frames."""
        return self

    def with_split_rows(self, gain: float) -> "Matrix | None":
        """The real matrix that `split_rows` would give, or None if the entries are not at hand."""
        return None


def split_rows(array: Array, gain: float) -> Array:
    """(B, N, …) as real (B, 2N, …): each row's real part, then its imaginary part, both times the gain."""
    halves = np.empty((*array.shape[:2], 2, *array.shape[2:]), array.real.dtype)
    np.multiply(array.real, gain, out=halves[:, :, 0])
    np.multiply(array.imag, gain, out=halves[:, :, 1])
    return halves.reshape(len(array), 2 * array.shape[1], *array.shape[2:])


def equal_energies(shape: tuple[int, ...], magnitude: float) -> tuple[Array, Array]:
    """`Matrix.energies` of a matrix whose entries all have one magnitude."""
    _, rows, columns = shape
    row_energy = np.full((1, 1), columns * magnitude**2)
    column_energy = np.full((1, 1), rows * magnitude**2)
    return row_energy, column_energy


def _unit_vectors(size: int, index: Array | slice) -> Array:
    """Some rows of the identity matrix."""
    chosen = np.arange(size)[index]
    return np.asarray(chosen[:, None] == np.arange(size), np.float32)
