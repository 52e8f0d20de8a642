"""A binary linear code, decoded by belief propagation on its own graph.

R. G. Gallager, "Low-density parity-check codes", IRE Transactions on Information Theory 8, 1962. On symbols of several
bits: X. Li and J. A. Ritcey, "Bit-interleaved coded modulation with iterative decoding", IEEE Communications Letters 1,
1997.
"""

from functools import cached_property
from typing import Any, NamedTuple, Self

import attrs
import numpy as np
import numpy.typing as npt
from scipy import sparse

from ..numerics import checks as argument_checks
from ..numerics.arrays import SAME_ARRAY, Array, read_only
from ..numerics.foreign import as_array
from ..priors import AnyPrior, Prior
from ..priors.base import nearest
from ..priors.bits import extrinsic_llr, with_bit_llr
from .base import SymbolFactor, as_variables, size_of
from .forests import is_forest
from .states import alphabet_of, has_every_label

#: In layers each counts for about two of the flooding iterations, of which receivers usually allow 20 to 50.
DEFAULT_ITERATIONS = 25
#: Messages on a tree have stopped once none changes by more than this.
AT_REST = 1e-12


class TannerGraph(NamedTuple):
    """The ones of a matrix, row by row. Unlike a sparse matrix it can be compared, and described in a store."""

    starts: Array
    columns: Array
    width: int

    @classmethod
    def of(cls, checks: Any) -> "TannerGraph":
        if isinstance(checks, TannerGraph):
            return checks
        given: Any = checks if sparse.issparse(checks) else as_array(checks)
        if given.ndim != 2 or 0 in given.shape or given.dtype.kind not in "biuf":
            raise ValueError(f"checks must be a 0/1 matrix, checks × bits, not {given.dtype} of shape {given.shape}")
        matrix: Any = sparse.csr_array(given, dtype=float, copy=True)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        if (others := matrix.data[matrix.data != 1]).size:
            raise ValueError(f"checks must hold only 0 and 1, but it holds {others[0]:g}")
        return cls(read_only(matrix.indptr, np.int64), read_only(matrix.indices, np.int64), int(matrix.shape[1]))

    @property
    def matrix(self) -> Any:
        ones = np.ones(self.columns.size, np.int64)
        return sparse.csr_array((ones, self.columns, self.starts), shape=(len(self.starts) - 1, self.width))

    def equals(self, other: "TannerGraph") -> bool:
        return self.width == other.width and all(map(np.array_equal, self[:2], other[:2]))

    def __repr__(self) -> str:
        return f"<{len(self.starts) - 1} checks on {self.width} bits>"


def _as_graph(checks: Any) -> TannerGraph:
    return TannerGraph.of(checks)


def _as_columns(values: Any) -> Array:
    columns = as_array(values)
    if columns.size and (columns.ndim != 1 or columns.dtype.kind not in "iu"):
        raise ValueError(f"punctured must list columns of checks, as whole numbers, not {values!r}")
    return read_only(np.unique(columns), np.int64)


@attrs.frozen(slots=False)
class ParityChecks(SymbolFactor):
    """The bits are a codeword: each check holds an even number of ones.

    Parameters
    ----------
    checks : array_like or sparse matrix
        0 and 1, checks × bits. The bits are those of a frame, in the order of `llr`, or those of several consecutive
        frames, which are then a block. For an interleaver, permute the columns.
    punctured : sequence of int
        The columns of `checks` whose bits are not sent, as in the 5G codes.
    iterations : int
        The most passes over the checks in one decoding. It stops sooner once they hold.
    variables : sequence of int, optional
        The columns of the matrix whose symbols carry the code; by default all.

    Examples
    --------
    >>> code = ParityChecks([[1, 1, 0], [0, 1, 1]])
    >>> result = fg.infer(np.eye(3), [0.9, -0.2, 0.5], likelihood=fg.Gaussian(1.0), factors=[code])
    >>> result.llr, result.satisfied
    (array([2.4, 2.4, 2.4]), True)
    """

    checks: TannerGraph = attrs.field(converter=_as_graph, eq=attrs.cmp_using(eq=TannerGraph.equals), hash=False)
    punctured: Array = attrs.field(default=(), kw_only=True, converter=_as_columns, eq=SAME_ARRAY, hash=False)
    iterations: int = attrs.field(default=DEFAULT_ITERATIONS, kw_only=True, validator=argument_checks.count())
    variables: Any = attrs.field(default=None, kw_only=True, converter=as_variables, repr=False)

    def __attrs_post_init__(self) -> None:
        width = self.checks.width
        if (outside := self.punctured[(self.punctured < 0) | (self.punctured >= width)]).size:
            raise ValueError(f"punctured names column {outside[0]}, but those of checks run from 0 to {width - 1}")
        if self.punctured.size == width:
            raise ValueError("every bit is punctured, so nothing is sent")

    def placed(self, prior: AnyPrior, shape: tuple[int, ...]) -> Self:
        """The width of `checks` says how many frames it joins."""
        if not isinstance(prior, Prior):
            raise ValueError(f"ParityChecks needs symbols that have bits, and {type(prior).__name__} is continuous")
        symbols = shape[-1] if self.variables is None else len(self.variables)
        bits = symbols * alphabet_of(prior).labels.shape[1]
        frames, left_over = divmod(self._sent.size, bits)
        if left_over:
            raise ValueError(
                f"checks is over {self._sent.size} sent bits, but a frame has {bits}; it needs a column for each bit "
                "of a frame, or of a block of frames"
            )
        return SymbolFactor.placed(attrs.evolve(self, frames=frames), prior, shape)

    def log_weight(self, symbols: Array) -> Array:
        """0 if some values of the punctured bits make it a codeword, and −inf if not."""
        bits = self.alphabet.labels[nearest(self.alphabet, symbols)].reshape(-1, self._sent.size)
        syndromes = self.checks.matrix[:, self._sent] @ bits.T % 2
        unknown = self.checks.matrix[:, self.punctured].toarray()
        reduced, pivots = _row_reduced(np.hstack([unknown, syndromes]), self.punctured.size)
        fails = reduced[len(pivots) :, self.punctured.size :].any(axis=0)
        return np.where(fails, -np.inf, 0.0).reshape(symbols.shape[:-1])

    def messages(self, incoming: Array, previous: Array) -> Array:
        """Each bit is read from its symbol with the decoder's last word on the other bits, and then decoded."""
        labels = self.alphabet.labels
        has_several_bits = labels.shape[1] > 1
        # On a tree each pass carries the word across one more symbol.
        for _ in range(size_of(self) if has_several_bits and self.is_exact else 1):
            llr = extrinsic_llr(self.alphabet, incoming, previous)
            said = self._from_checks(llr.reshape(len(llr), -1))[:, self._sent].reshape(llr.shape)
            outgoing = np.asarray(with_bit_llr(None, labels, said))
            if np.abs(outgoing - previous).max() < AT_REST:
                break
            previous = outgoing
        return outgoing

    def decode(self, llr: npt.ArrayLike) -> Array:
        """The decoder alone.

        Parameters
        ----------
        llr : array_like
            ln P(bit 0)/P(bit 1) of the bits that were sent, (…, bits).

        Returns
        -------
        array
            The same given the code, for every column of `checks`, punctured ones too.
        """
        given = np.asarray(as_array(llr), float)
        if given.shape[-1:] != self._sent.shape or np.isnan(given).any():
            raise ValueError(f"llr must be free of NaN and shaped (…, {self._sent.size}); its shape is {given.shape}")
        words = given.reshape(-1, self._sent.size)
        total = self._from_checks(words)
        total[:, self._sent] += words
        return total.reshape(*given.shape[:-1], self.checks.width)

    def sample(self, rng: np.random.Generator, incoming: Array) -> Array:
        """Codewords that are all equally likely; under any other prior, by enumeration."""
        if np.any(incoming != incoming[..., :1]) or not has_every_label(self.alphabet):
            return super().sample(rng, incoming)
        reduced, pivots = self._echelon_form
        words = rng.integers(2, size=(len(incoming), self.checks.width))
        words[:, pivots] = 0
        words[:, pivots] = words @ reduced[: len(pivots)].T % 2
        labels = self.alphabet.labels
        places = 2 ** np.arange(labels.shape[1])
        return np.asarray(np.argsort(labels @ places)[words[:, self._sent].reshape(*incoming.shape[:2], -1) @ places])

    @property
    def is_exact(self) -> bool:
        """Whether the checks, the bits and the symbols that carry them form no loop."""
        return self._has_no_loops

    @property
    def short_loops(self) -> float:
        """Two checks that share two bits make one."""
        matrix = self.checks.matrix
        shared = sparse.triu(matrix @ matrix.T, k=1).data
        return float(np.sum(shared * (shared - 1) / 2) / self.checks.width)

    @property
    def is_bitwise(self) -> bool:
        """True."""
        return True

    @cached_property
    def _sent(self) -> Array:
        return np.delete(np.arange(self.checks.width), self.punctured)

    @cached_property
    def _has_no_loops(self) -> bool:
        bits = 1 if self.alphabet is None else self.alphabet.labels.shape[1]
        symbols = np.arange(self._sent.size) // bits
        carried = sparse.csr_array((np.ones(symbols.size), (symbols, self._sent)), (symbols[-1] + 1, self.checks.width))
        return is_forest(sparse.vstack([self.checks.matrix, carried]))

    @cached_property
    def _echelon_form(self) -> tuple[Array, list[int]]:
        return _row_reduced(self.checks.matrix.toarray(), self.checks.width)

    def _from_checks(self, llr: Array) -> Array:
        """The sum of what the checks tell each bit, (words, columns), from the LLRs of the sent bits."""
        from .parity_numba import decode_in_layers

        words = np.zeros((len(llr), self.checks.width))
        words[:, self._sent] = llr
        starts, columns, _ = self.checks
        # On a tree the messages stop by themselves, after at most a pass for each check.
        passes = len(starts) if self._has_no_loops else self.iterations
        return decode_in_layers(starts, columns, words, passes, not self._has_no_loops, AT_REST)


def _row_reduced(matrix: Array, columns: int) -> tuple[Array, list[int]]:
    """Gauss-Jordan elimination modulo 2 on the first so many columns. Row i then leads with pivot i."""
    reduced = matrix.astype(bool)
    pivots: list[int] = []
    for column in range(columns):
        rank = len(pivots)
        candidates = rank + np.flatnonzero(reduced[rank:, column])
        if not candidates.size:
            continue
        pivot_row = reduced[candidates[0]].copy()
        reduced[candidates[0]] = reduced[rank]
        reduced[reduced[:, column].copy()] ^= pivot_row
        reduced[rank] = pivot_row
        pivots.append(column)
    return reduced, pivots
