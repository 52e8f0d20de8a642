"""A factor on a few symbols, and its messages by the sum-product rule.

F. R. Kschischang, B. J. Frey and H.-A. Loeliger, "Factor graphs and the sum-product algorithm", IEEE Transactions on
Information Theory 47, 2001.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import Any, Self

import attrs
import numpy as np
from scipy import special

from ..numerics import checks
from ..numerics.arrays import Array
from ..numerics.foreign import as_array
from ..numerics.vector_tables import folded, joint_log_prior
from ..priors import AnyPrior
from .states import alphabet_of

#: A table has a number for each combination of points, so this bounds the memory and the time of a message.
MOST_COMBINATIONS = 2**20
#: Tables are worked on in pieces of this many numbers.
PIECE = 2**16
#: What a subclass must not inherit once it has weights of its own.
CLOSED_FORMS = ("messages", "sample", "is_exact", "is_bitwise")


def as_variables(values: Any) -> tuple[int, ...] | None:
    if values is None:
        return None
    columns = as_array(values)
    if columns.ndim != 1 or columns.size == 0 or columns.dtype.kind not in "iu":
        raise ValueError(f"variables must list at least one column, as whole numbers, not {values!r}")
    if np.unique(columns).size < columns.size:
        raise ValueError(f"variables names a column twice: {values!r}")
    return tuple(columns.tolist())


@attrs.frozen(slots=False)
class SymbolFactor(ABC):
    """A factor on some symbols, which multiplies the prior. A subclass supplies `log_weight`.

    Each frame has a copy of it. It works on the M points of an alphabet, or under `SpikeAndSlab` on 0 for a symbol
    that is zero and 1 for one that is not. Its messages are sums over all combinations of those, of which there may be
    2^20; override `messages` if you have a closed form, and test it with `check_factor`.

    Parameters
    ----------
    variables : sequence of int or None
        The columns that it joins; None is all.
    frames : int
        How many consecutive frames one copy joins. It then gets the `variables` of each in turn.

    Attributes
    ----------
    alphabet : Prior
        Its `points` and `labels`, once the factor is `placed` in a graph.

    Examples
    --------
    >>> @attrs.frozen
    ... class Majority(SymbolFactor):
    ...     def log_weight(self, symbols):
    ...         return 0.7 * abs(symbols.sum(-1))
    >>> fg.infer(np.eye(3), [0.9, 1.1, -0.1], likelihood=fg.Gaussian(1.0), factors=[Majority([0, 1, 2])]).estimate
    array([1., 1., 1.])
    """

    variables: Any = attrs.field(converter=as_variables)
    frames: int = attrs.field(default=1, kw_only=True, validator=checks.count())
    alphabet: Any = attrs.field(default=None, kw_only=True, eq=False, repr=False)

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        if "log_weight" not in vars(cls):
            return
        for name in CLOSED_FORMS:
            if name not in vars(cls):
                setattr(cls, name, vars(SymbolFactor)[name])

    @abstractmethod
    def log_weight(self, symbols: Array) -> Array:
        """ln of the factor, (…), for the values of its n symbols, (…, n); −inf forbids them."""

    def messages(self, incoming: Array, previous: Array) -> Array:
        """What it tells each symbol: the weights, summed over the other symbols with what those tell it.

        Parameters
        ----------
        incoming : array
            (copies, n, M): each symbol's log-probabilities without this factor, up to a constant; −inf rules out.
        previous : array
            What it last returned, or zeros, for a rule that iterates.

        Returns
        -------
        array
            (copies, n, M), in logarithms, up to a constant for each symbol.
        """
        table = self._table[:, None]
        parts = [folded(np.broadcast_to(table, (len(table), part.shape[2])), part) for part in self._pieces(incoming)]
        return np.concatenate(parts, axis=2).transpose(2, 0, 1)

    def sample(self, rng: np.random.Generator, incoming: Array) -> Array:
        """The indices of n points, (copies, n), drawn from the factor times `incoming`. Only a `Model` needs it."""
        joints = (self._table[:, None] + joint_log_prior(part) for part in self._pieces(incoming))
        chosen = np.concatenate([draw_indices(rng, joint.T) for joint in joints])
        return digits_of(chosen, incoming.shape[2], incoming.shape[1])

    def placed(self, prior: AnyPrior, shape: tuple[int, ...]) -> Self:
        """This factor among symbols of shape (…, K), with `variables` and `alphabet` filled in.

        Extend it to check or to complete your own fields. It raises a ValueError if the factor does not fit.
        """
        name = type(self).__name__
        *frame_shape, columns = shape
        variables = range(columns) if self.variables is None else self.variables
        if outside := [column for column in variables if not 0 <= column < columns]:
            raise ValueError(f"{name} joins variable {outside[0]}, but the graph's run from 0 to {columns - 1}")
        whole_axes = [math.prod(frame_shape[axis:]) for axis in range(len(frame_shape))]
        if frames_on_last_axis(shape) % self.frames and self.frames not in whole_axes:
            raise ValueError(
                f"{name} joins {self.frames} frames, but the frames have shape {tuple(frame_shape)}; "
                f"give them a last axis of {self.frames}"
            )
        return attrs.evolve(self, variables=variables, alphabet=alphabet_of(prior))

    def learned(self, incoming: Array) -> Self:
        """This factor with what it leaves open fitted to the messages of all its copies, if it `is_learned`."""
        return self

    @property
    def is_learned(self) -> bool:
        """Whether some parameter is taken from the data."""
        return False

    @property
    def is_exact(self) -> bool:
        """Whether `messages` gives the exact sums, and not an approximation such as loopy belief propagation."""
        return True

    @property
    def short_loops(self) -> float:
        """If not `is_exact`: how many loops of four edges its own graph has for each bit. Over 1 brings a warning."""
        return 0.0

    @property
    def is_bitwise(self) -> bool:
        """Whether each message is a product over its symbol's bits, which keeps the detector's shortcuts for QAM."""
        return False

    @property
    def sets_density(self) -> bool:
        """Whether it is itself the law of which symbols are zero, so that the prior's word on that is left out."""
        return False

    @cached_property
    def _table(self) -> Array:
        """`log_weight` of every combination; the last symbol changes fastest."""
        check_can_enumerate(self)
        points = np.asarray(self.alphabet.points)
        every = np.arange(int(combinations(self)))
        pieces = np.array_split(every, math.ceil(every.size / PIECE))
        symbols = (points[digits_of(piece, len(points), size_of(self))] for piece in pieces)
        return np.concatenate([checked_log_weight(self, piece) for piece in symbols])

    def _pieces(self, incoming: Array) -> Iterator[Array]:
        """A few copies at a time, as (n, M, copies)."""
        size = max(PIECE // self._table.size, 1)
        for first in range(0, len(incoming), size):
            yield incoming[first : first + size].transpose(1, 2, 0)


def frames_on_last_axis(shape: tuple[int, ...]) -> int:
    """Of symbols (…, K)."""
    return shape[-2] if len(shape) > 1 else 1


def size_of(factor: SymbolFactor) -> int:
    """n, the number of symbols that one copy joins."""
    return factor.frames * len(factor.variables)


def count_of_vectors(points: int, symbols: int) -> float:
    """M to the power n, or infinity if that is absurd."""
    return math.inf if symbols * math.log2(points) > np.iinfo(np.int64).bits else float(points**symbols)


def combinations(factor: SymbolFactor) -> float:
    return count_of_vectors(len(factor.alphabet.points), size_of(factor))


def has_closed_form(factor: SymbolFactor) -> bool:
    return type(factor).messages is not SymbolFactor.messages


def check_can_enumerate(factor: SymbolFactor) -> None:
    if combinations(factor) > MOST_COMBINATIONS:
        count = f"{len(factor.alphabet.points)}^{size_of(factor)}"
        raise ValueError(
            f"{type(factor).__name__} has {count} combinations of points, and a sum takes at most "
            f"{MOST_COMBINATIONS:,} (2^20); split it into smaller factors, or give it a closed form"
        )


def digits_of(numbers: Array, points: int, symbols: int) -> Array:
    """The index of each symbol's point, (…, n), in the combinations with these numbers."""
    return np.asarray(numbers[..., None] // points ** np.arange(symbols)[::-1] % points)


def checked_log_weight(factor: SymbolFactor, symbols: Array) -> Array:
    weights = np.asarray(factor.log_weight(symbols))
    if weights.dtype == bool:
        raise ValueError(f"{type(factor).__name__}.log_weight returned booleans; return np.where(allowed, 0, -np.inf)")
    return checked_logarithms(factor, "log_weight", weights, symbols.shape[:-1])


def checked_logarithms(factor: SymbolFactor, method: str, values: Array, shape: tuple[int, ...]) -> Array:
    name = f"{type(factor).__name__}.{method}"
    if np.shape(values) != shape:
        raise ValueError(f"{name} returned shape {np.shape(values)} where {shape} was due")
    values = checks.checked_return(factor, method, values, shape).astype(float, copy=False)
    if np.isposinf(values).any():
        raise ValueError(f"{name} returned +inf; to force some values, give the others −inf")
    return values


def draw_indices(rng: np.random.Generator, log_weights: Array) -> Array:
    """An index along the last axis, in proportion to the weights."""
    if np.isneginf(log_weights).all(axis=-1).any():
        raise ValueError("the factors and the prior contradict each other, so no symbols can be drawn")
    cumulative = np.cumsum(special.softmax(log_weights, axis=-1), axis=-1)[..., :-1]
    return np.asarray(np.sum(rng.random((*log_weights.shape[:-1], 1)) >= cumulative, axis=-1))
