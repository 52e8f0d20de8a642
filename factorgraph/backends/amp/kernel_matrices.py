"""The kinds of matrix that a kernel of the dense iteration can read."""

import math
from collections.abc import Callable

import attrs
import numpy as np

from ...matrices.operator import Operator
from ...matrices.packed import PackedMatrix, has_vector_permute
from ...matrices.signs import SignMatrix
from ...numerics.arrays import Array, Precision


@attrs.frozen(eq=False)
class Entries:
    operator: Operator
    dtype: Precision

    #: The kernel takes frames with this many entries at a time.
    piece = 2**19

    @property
    def stored_numbers(self) -> int:
        return math.prod(self.operator.matrix.shape)

    @property
    def gain(self) -> float:
        """What the kernel must multiply the `view` by."""
        return self.operator.gain if self.operator.complex_rows else 1.0

    def has_kernel(self) -> bool:
        return self.operator.is_array

    def view(self) -> Array:
        return np.ascontiguousarray(self.operator.matrix.columns(slice(None))).view(self.dtype)

    def kernel(self) -> Callable[..., int]:
        from .dense_numba import iterate

        return iterate


@attrs.frozen(eq=False)
class Signs(Entries):
    packed: PackedMatrix

    piece = 2**23

    @property
    def stored_numbers(self) -> int:
        return self.packed.bits.size

    @property
    def gain(self) -> float:
        return self.packed.scale

    def has_kernel(self) -> bool:
        return self.dtype == np.float32 and not self.operator.complex_rows and has_vector_permute()

    def view(self) -> Array:
        return self.packed.bits.view()

    def kernel(self) -> Callable[..., int]:
        from .dense_packed_numba import iterate

        return iterate


def entries_of(operator: Operator, dtype: Precision) -> Entries:
    if isinstance(operator.matrix, SignMatrix):
        return Signs(operator, dtype, operator.matrix.packed)
    return Entries(operator, dtype)
