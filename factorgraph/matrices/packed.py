"""A ±1 matrix at one bit an entry."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import attrs
import numpy as np
import numpy.typing as npt

from ..numerics import checks
from ..numerics.arrays import Array, Seed
from ..numerics.foreign import as_array
from ..numerics.threads import in_threads, ranges, thread_count
from . import packed_numpy
from .packed_numpy import BYTE_BITS, BYTE_VALUES, COMPARED_ROWS, TILE_GROUPS, TILE_ROWS

#: With fewer bytes than this NumPy finishes before numba has loaded.
SMALLEST_COMPILED = 2**15
#: Below this many bytes, starting threads costs more than they save.
SMALLEST_THREADED = 2**21
#: From this many vectors on, it pays to unpack a shared matrix for a matrix product.
MANY_VECTORS = 16
#: It is unpacked this many entries at a time, which bounds the memory.
UNPACKED_PIECE = 2**22
#: Single precision holds every whole number up to this.
LARGEST_EXACT_SINGLE = 2**24
#: Random bits are drawn as 64-bit words, of this many bytes.
WORD_BYTES = 8


@attrs.frozen(eq=False)
class PackedMatrix:
    """An (N, K) or (B, N, K) matrix of ±`scale`, in a 32nd of the memory of float32.

    `fg.infer` accepts it.

    Parameters
    ----------
    bits : array of uint8
        (…, ⌈K/8⌉, N): byte [j, μ] holds columns 8j to 8j + 7 of row μ, lowest bit first, and 0 means plus.
    columns : int
        K.
    scale : float
        The size of every entry, above 0.

    Examples
    --------
    >>> packed = PackedMatrix.from_array([[0.5, -0.5, 0.5], [-0.5, -0.5, 0.5]])
    >>> packed.shape, packed @ np.array([1.0, 2.0, 4.0])
    ((2, 3), array([1.5, 0.5]))
    """

    bits: Array = attrs.field(repr=False, converter=np.ascontiguousarray)
    columns: int = attrs.field(validator=checks.count())
    scale: float = attrs.field(default=1.0, validator=checks.positive, converter=float)

    def __attrs_post_init__(self) -> None:
        groups = _group_count(self.columns)
        if self.bits.dtype != np.uint8 or self.bits.ndim not in (2, 3) or self.bits.shape[-2] != groups:
            raise ValueError(f"bits must be uint8 of shape (…, {groups}, N), not {self.bits.dtype} {self.bits.shape}")

    @classmethod
    def random(cls, rows: int, columns: int, seed: Seed, scale: float = 1.0) -> "PackedMatrix":
        """Independent fair signs, straight from the generator's raw bits.

        Parameters
        ----------
        rows, columns : int
            N and K.
        seed : int, SeedSequence or Generator
            The source of the signs.
        scale : float
            The size of every entry.

        Returns
        -------
        PackedMatrix
            (N, K).
        """
        groups = _group_count(columns)
        byte_count = groups * rows
        word_count = math.ceil(byte_count / WORD_BYTES)
        words = np.random.default_rng(seed).integers(2**64, size=word_count, dtype=np.uint64)
        # Little-endian, so that a seed gives the same signs on every machine.
        random_bytes = words.astype("<u8", copy=False).view(np.uint8)
        bits = random_bytes[:byte_count].reshape(groups, rows)
        return cls(bits, columns, scale)

    @classmethod
    def from_array(cls, matrix: npt.ArrayLike) -> "PackedMatrix":
        """Pack an array whose entries all have one size.

        Parameters
        ----------
        matrix : array_like
            Real, (N, K) or (B, N, K), with entries ±s for one s.

        Returns
        -------
        PackedMatrix
            Of the same shape, with s as its `scale`.
        """
        array = as_array(matrix)
        is_real_matrix = array.ndim in (2, 3) and array.size > 0 and not np.iscomplexobj(array)
        if not is_real_matrix or np.ptp(np.abs(array)) != 0:
            raise ValueError("matrix must be real, (N, K) or (B, N, K), with entries ±s for one s, to be packed")
        bits = np.packbits(array < 0, axis=-1, bitorder="little").swapaxes(-1, -2)
        return cls(bits, array.shape[-1], abs(array.flat[0]))

    @classmethod
    def stack(cls, matrices: Sequence["PackedMatrix"]) -> "PackedMatrix":
        """One matrix per frame, from several.

        Parameters
        ----------
        matrices : sequence of PackedMatrix
            B of the same shape (N, K) and the same scale.

        Returns
        -------
        PackedMatrix
            (B, N, K).
        """
        if len({(matrix.shape, matrix.scale) for matrix in matrices}) != 1:
            raise ValueError("matrices must have one shape and one scale to be stacked")
        return attrs.evolve(matrices[0], bits=np.stack([matrix.bits for matrix in matrices]))

    @property
    def shape(self) -> tuple[int, ...]:
        """(N, K) or (B, N, K)."""
        return (*self.bits.shape[:-2], self.bits.shape[-1], self.columns)

    def toarray(self, dtype: npt.DTypeLike = np.float64) -> Array:
        """The plain array.

        Parameters
        ----------
        dtype : data-type
            The type of its entries.

        Returns
        -------
        array
            (…, N, K).
        """
        bits_of_byte = (np.arange(BYTE_VALUES)[:, None] >> np.arange(BYTE_BITS)) & 1
        entries_of_byte = self.scale * (1.0 - 2 * bits_of_byte)
        by_group = np.take(entries_of_byte.astype(dtype), self.bits.swapaxes(-1, -2), axis=0)
        padded = by_group.reshape(*self.shape[:-1], -1)
        return np.ascontiguousarray(padded[..., : self.columns])

    def __matmul__(self, vector: npt.ArrayLike) -> Array:
        """A·x for one x, (K,)."""
        if np.shape(vector) != (self.columns,):
            raise ValueError(
                f"a packed matrix multiplies one vector of shape ({self.columns},), not {np.shape(vector)}"
            )
        return self.forward(np.asarray(vector)[None]).reshape(self.shape[:-1])

    def forward(self, vectors: Array) -> Array:
        """A·x for each of several x.

        Parameters
        ----------
        vectors : array
            One x a row, (B, K), real or complex. A single matrix, or a single row, serves all B.

        Returns
        -------
        array
            (B, N).
        """
        if np.iscomplexobj(vectors):
            return np.asarray(self.forward(vectors.real) + 1j * self.forward(vectors.imag))
        bits, frames = self._stacked(vectors, self.columns)
        if len(bits) == 1 and frames >= MANY_VECTORS:
            return self._forward_unpacked(vectors)
        _, groups, rows = bits.shape
        kernels, dtype = self._product_kernels(vectors)
        padded = np.zeros((frames, groups * BYTE_BITS), dtype)
        padded[:, : self.columns] = vectors
        result: Array = np.zeros((frames, rows), dtype)
        self._run(kernels.forward, (bits, padded, result), rows, TILE_ROWS)
        return self._scaled(result, vectors)

    def adjoint(self, vectors: Array) -> Array:
        """The adjoint Aᵀ·g for each of several g.

        Parameters
        ----------
        vectors : array
            One g a row, (B, N), real or complex. A single matrix, or a single row, serves all B.

        Returns
        -------
        array
            (B, K).
        """
        if np.iscomplexobj(vectors):
            return np.asarray(self.adjoint(vectors.real) + 1j * self.adjoint(vectors.imag))
        bits, frames = self._stacked(vectors, self.bits.shape[-1])
        if len(bits) == 1 and frames >= MANY_VECTORS:
            return self._adjoint_unpacked(vectors)
        _, groups, rows = bits.shape
        kernels, dtype = self._product_kernels(vectors)
        by_frame: Array = np.empty((frames, rows), dtype)
        by_frame[:] = vectors
        padded = np.empty((frames, groups * BYTE_BITS), dtype)
        self._run(kernels.adjoint, (bits, by_frame, padded), groups, TILE_GROUPS)
        return self._scaled(padded[:, : self.columns], vectors)

    def _forward_unpacked(self, vectors: Array) -> Array:
        dtype = _real_type(vectors)
        fields: Array = np.empty((len(vectors), self.bits.shape[-1]), dtype)
        for rows, signs in self._unpacked(dtype):
            np.matmul(vectors.astype(dtype, copy=False), signs.T, out=fields[:, rows])
        fields *= self.scale
        return fields

    def _adjoint_unpacked(self, vectors: Array) -> Array:
        pieces = self._unpacked(_real_type(vectors))
        total = sum(vectors[:, rows] @ signs for rows, signs in pieces)
        return self._scaled(np.asarray(total), vectors)

    def _stacked(self, vectors: Array, length: int) -> tuple[Array, int]:
        """The bits as (B or 1, groups, N), and the number of frames B. Each vector must have this `length`."""
        bits = self.bits.reshape(-1, *self.bits.shape[-2:])
        frames_broadcast = len(bits) == len(vectors) or len(bits) == 1 or len(vectors) == 1
        if vectors.shape[1:] != (length,) or not frames_broadcast:
            raise ValueError(f"vectors of shape {vectors.shape} do not fit a packed matrix of shape {self.shape}")
        return bits, max(len(bits), len(vectors))

    def _scaled(self, result: Array, like: Array) -> Array:
        dtype = _real_type(like)
        scaled: Array = np.multiply(result, self.scale, dtype=np.promote_types(result.dtype, dtype))
        return scaled.astype(dtype, copy=False)

    def _unpacked(self, dtype: npt.DTypeLike) -> Iterator[tuple[slice, Array]]:
        """Ranges of rows of one matrix, with their entries as ±1."""
        bits = self.bits.reshape(-1, self.bits.shape[-1])
        rows_per_piece = max(UNPACKED_PIECE // self.columns, 1)
        for rows in ranges(bits.shape[1], rows_per_piece):
            yield rows, PackedMatrix(bits[:, rows], self.columns).toarray(dtype)

    def _kernels(self) -> Any:
        if self.bits.size < SMALLEST_COMPILED:
            return packed_numpy
        from . import packed_numba

        return packed_numba

    def _product_kernels(self, vectors: Array) -> tuple[Any, type]:
        """The fastest that lose no digits of these vectors, and the precision that they work in."""
        if self.bits.size >= SMALLEST_COMPILED and _single_will_do(vectors) and has_vector_permute():
            from . import packed_tiles_numba

            return packed_tiles_numba, np.float32
        return self._kernels(), float

    def _run(self, kernel: Callable[..., None], arrays: tuple[Array, ...], length: int, tile: int) -> None:
        """Each thread owns whole tiles of the outputs, so the sums do not depend on the number of threads."""
        bytes_per_frame = self.bits.shape[-1] * self.bits.shape[-2]
        threads = 1
        if bytes_per_frame >= SMALLEST_THREADED:
            threads = thread_count(follows_blas=False)
        pieces = ranges(length, tile * math.ceil(length / threads / tile))
        in_threads(lambda piece: kernel(*arrays, piece.start, piece.stop), pieces, follows_blas=False)


def _group_count(columns: int) -> int:
    """How many bytes a row takes."""
    return math.ceil(columns / BYTE_BITS)


class UncompiledMatrix(PackedMatrix):
    """For one product, which could never repay loading a kernel. In double precision its results are the same."""

    def _kernels(self) -> Any:
        return packed_numpy

    def _product_kernels(self, vectors: Array) -> tuple[Any, type]:
        return packed_numpy, float


def has_vector_permute() -> bool:
    """Whether the processor can run the kernels on tiles. Asking loads numba."""
    from .packed_tiles import LANES

    return LANES > 0


def _single_will_do(vectors: Array) -> bool:
    """Sums of small whole numbers, such as symbols of ±1, are exact in single precision too."""
    if vectors.dtype == np.float32:
        return True
    is_whole = np.array_equal(vectors, np.rint(vectors))
    return is_whole and bool(np.abs(vectors).max(initial=0) < LARGEST_EXACT_SINGLE / vectors.shape[1])


def _real_type(like: Array) -> type:
    return np.float32 if like.dtype == np.float32 else float


def largest_overlaps(matrix: PackedMatrix) -> Array:
    """Each frame's largest |cosine| between two columns, in 128 evenly spaced rows: (B or 1,)."""
    words = _columns_as_words(matrix)
    largest = np.empty(len(words))
    matrix._kernels().largest_overlaps(words, largest)  # noqa: SLF001
    return largest


def _columns_as_words(matrix: PackedMatrix) -> Array:
    """Each column's signs in the compared rows, as two 64-bit words: (B or 1, 2, K)."""
    rows = np.linspace(0, matrix.shape[-2] - 1, COMPARED_ROWS).astype(int)
    bits = matrix.bits.reshape(-1, *matrix.bits.shape[-2:])
    groups = bits.take(rows, axis=2)
    masks = 1 << np.arange(BYTE_BITS, dtype=np.uint8)
    # Each byte is spread over its eight columns, and these are packed again along the rows.
    padded = as_words(groups[:, :, None] & masks[:, None]).reshape(len(bits), -1, 2)
    return np.ascontiguousarray(padded[:, : matrix.columns].mT)


def as_words(flags: Array) -> Array:
    """Which entries are not zero, along the last axis, as the bits of 64-bit words."""
    packed = np.packbits(flags, axis=-1)
    padded = np.zeros((*packed.shape[:-1], math.ceil(packed.shape[-1] / WORD_BYTES) * WORD_BYTES), np.uint8)
    padded[..., : packed.shape[-1]] = packed
    return padded.view(np.uint64)
