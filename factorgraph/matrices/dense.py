"""A matrix that is a NumPy array in memory."""

import attrs
import numpy as np

from ..numerics.arrays import Array
from ..numerics.threads import in_threads, ranges
from .base import Matrix, equal_energies, split_rows

#: Below this many entries the energies are cheap, so the matrix is not tested for being ±s.
SMALLEST_TESTED_FOR_SIGNS = 2**18
#: That test allows the total energy a relative error of eps to this power, since rounding grows along a sum.
ROUNDING_EXPONENT = 0.6
#: Frames with this many entries together stay in the cache for a second pass.
CACHED_ENTRIES = 2**20


@attrs.frozen(eq=False)
class ArrayMatrix(Matrix):
    #: (B or 1, N, K).
    array: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape

    def forward(self, vectors: Array) -> Array:
        array = self.array
        product: Array = vectors @ array[0].T if len(array) == 1 else np.matvec(array, vectors)
        return product

    def adjoint(self, vectors: Array) -> Array:
        # Aᴴ·g = conj(Aᵀ·conj(g)), which spares a conjugated copy of the matrix.
        array = self.array
        is_complex = vectors.dtype.kind == "c"
        if is_complex:
            vectors = vectors.conj()
        product: Array = vectors @ array[0] if len(array) == 1 else (vectors[:, None] @ array)[:, 0]
        if is_complex:
            np.conjugate(product, out=product)
        return product

    def energies(self) -> tuple[Array, Array]:
        array = self.array
        if array.dtype.kind != "f":
            return _complex_energies(array)
        if len(array) == 1 and _has_one_magnitude(array[0]):
            return equal_energies(self.shape, float(array[0, 0, 0]))
        return _real_energies(array)

    def columns(self, index: Array | slice) -> Array:
        return self.array[..., index]

    def rows(self, index: Array) -> Array:
        return self.array[:, index]

    def take(self, frames: Array | slice) -> Matrix:
        if len(self.array) == 1:
            return self
        return ArrayMatrix(self.array[frames])

    def with_split_rows(self, gain: float) -> Matrix:
        return ArrayMatrix(split_rows(self.array, gain))


def _has_contiguous_rows(array: Array) -> bool:
    """Only then can complex entries be viewed as pairs of real ones."""
    return array.strides[-1] == array.itemsize


def _real_energies(array: Array) -> tuple[Array, Array]:
    def energies_of(frames: slice) -> tuple[Array, Array]:
        piece = array[frames]
        by_row = np.vecdot(piece, piece)
        by_column = np.einsum("bnk,bnk->bk", piece, piece)
        return by_row, by_column

    frames_per_piece = max(CACHED_ENTRIES // array[0].size, 1)
    if len(array) <= frames_per_piece:
        return energies_of(slice(None))
    pieces = in_threads(energies_of, ranges(len(array), frames_per_piece))
    by_row, by_column = zip(*pieces, strict=True)
    return np.concatenate(by_row), np.concatenate(by_column)


def _complex_energies(array: Array) -> tuple[Array, Array]:
    if not _has_contiguous_rows(array):
        by_row = np.vecdot(array, array).real
        by_column = np.vecdot(array.mT, array.mT).real
        return by_row, by_column
    by_row, by_part = _real_energies(array.view(array.real.dtype))
    by_column = by_part[:, ::2] + by_part[:, 1::2]
    return by_row, by_column


def _has_one_magnitude(array: Array) -> bool:
    """Whether a large matrix is ±s, judged by a row, a column and its total energy.

    That takes one pass where the energies of all rows and columns take two slow ones. Any scaling of rows
    or of columns shows in the first two, and NaN or a stray entry in the third.
    """
    is_contiguous = array.flags.c_contiguous or array.flags.f_contiguous
    if array.size < SMALLEST_TESTED_FOR_SIGNS or not is_contiguous:
        return False
    magnitude = abs(array[0, 0])
    if (np.abs(array[0]) != magnitude).any():
        return False
    # Many short sums, since one long sum would lose single precision's digits.
    pieces = array.ravel(order="K").reshape(-1, min(array.shape))
    total = np.vecdot(pieces, pieces).sum(dtype=float)
    expected = array.size * np.square(magnitude, dtype=float)
    tolerance = float(np.finfo(array.dtype).eps) ** ROUNDING_EXPONENT
    has_expected_energy = abs(total - expected) < tolerance * expected
    return bool(has_expected_energy and (np.abs(array[:, 0]) == magnitude).all())
