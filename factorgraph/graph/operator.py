"""The matrix as a real linear map, with the sums of its squares that message passing needs."""

from functools import cached_property

import attrs
import numpy as np

from ..numerics.arrays import Array, as_complex, as_pairs, row_dot, take_frames
from .matrices import ArrayMatrix, Matrix

#: Complex rows are split in two and multiplied by this, so that each half carries the whole noise variance E|n|².
COMPLEX_GAIN = 2**0.5
#: Rows whose energies vary less than this (relative standard deviation) share one X, which is faster and no worse.
EQUAL_ROWS = 0.2


@attrs.frozen(eq=False, slots=False)
class Operator:
    """Maps symbols (B, K) to fields (B, N), where N and K count real coordinates: two for each complex one."""

    matrix: Matrix
    complex_symbols: bool
    complex_rows: bool
    #: (B or 1, N), or (B or 1, 1) when the rows are alike.
    row_energy: Array
    #: (B or 1, K).
    column_energy: Array

    @classmethod
    def of(cls, matrix: Matrix, complex_symbols: bool, complex_rows: bool, dtype: np.dtype[np.floating]) -> "Operator":
        with np.errstate(all="ignore"):
            rows, columns = (energy.astype(dtype, copy=False) for energy in matrix.energies())
            rows = _even_out(rows)
        if complex_rows:
            columns = 2 * columns
            rows = rows * (2 if complex_symbols else 1)
            rows = rows if rows.shape[1] == 1 else rows.repeat(2, axis=1)
        return cls(
            matrix, complex_symbols, complex_rows, rows, columns.repeat(2, axis=1) if complex_symbols else columns
        )

    @property
    def shape(self) -> tuple[int, int]:
        _, rows, columns = self.matrix.shape
        return rows * (1 + self.complex_rows), columns * (1 + self.complex_symbols)

    @property
    def is_shared(self) -> bool:
        return self.matrix.shape[0] == 1

    def forward(self, symbols: Array) -> Array:
        """A·m, as a new array."""
        if not self.complex_rows:
            return self.matrix.forward(symbols)
        scaled = COMPLEX_GAIN * symbols
        return as_pairs(self.matrix.forward(as_complex(scaled) if self.complex_symbols else scaled + 0j))

    def adjoint(self, scores: Array) -> Array:
        """Aᵀ·g, as a new array."""
        if not self.complex_rows:
            return self.matrix.adjoint(scores)
        product = self.matrix.adjoint(as_complex(scores))
        return COMPLEX_GAIN * (as_pairs(product) if self.complex_symbols else product.real)

    def field_variance(self, variance: Array) -> Array:
        """X = Σ_k A²·variance, with A² taken as its row's energy times its column's share."""
        spread: Array = self.row_energy * row_dot(variance, self._column_share)
        return spread

    def precision(self, slope: Array) -> Array:
        """Γ = Σ_μ A²·slope, likewise."""
        if slope.shape[1] > 1:
            slope = row_dot(slope, self._row_share)
        precision: Array = self.column_energy * slope
        return precision

    def take(self, frames: Array | slice) -> "Operator":
        if self.is_shared:
            return self
        energies = (take_frames(energy, frames) for energy in (self.row_energy, self.column_energy))
        return Operator(self.matrix.take(frames), self.complex_symbols, self.complex_rows, *energies)

    def toarray(self) -> Array:
        """The real matrix, (B or 1, N, K)."""
        array = self.matrix.columns(slice(None))
        if self.complex_rows:
            array = split_rows(np.stack([array, 1j * array], axis=-1) if self.complex_symbols else array)
        return array.reshape(-1, *self.shape).astype(self.row_energy.dtype, copy=False)

    @cached_property
    def gram(self) -> Array:
        """AᵀA of the real matrix, (B or 1, K, K)."""
        array = self.toarray()
        return np.asarray(array.mT @ array)

    @property
    def is_array(self) -> bool:
        return isinstance(self.matrix, ArrayMatrix)

    @cached_property
    def _column_share(self) -> Array:
        return _shares(self.column_energy)

    @cached_property
    def _row_share(self) -> Array:
        return _shares(np.broadcast_to(self.row_energy, (len(self.row_energy), self.shape[0])))


def split_rows(array: Array) -> Array:
    """(B, N, …) as real (B, 2N, …): each row's real part, then its imaginary part, both times the gain."""
    halves = np.stack([array.real, array.imag], axis=2)
    halves *= COMPLEX_GAIN
    return halves.reshape(len(array), -1, *array.shape[2:])


def _shares(energy: Array) -> Array:
    total = energy.sum(axis=1, keepdims=True)
    return np.asarray(energy / np.where(total > 0, total, 1))


def _even_out(rows: Array) -> Array:
    mean = rows.sum(axis=1, keepdims=True) / rows.shape[1]
    relative = rows / mean
    alike = row_dot(relative, relative) < rows.shape[1] * (1 + EQUAL_ROWS**2)
    alike &= rows.all(axis=1, keepdims=True)
    return np.asarray(mean if alike.all() else np.where(alike, mean, rows))
