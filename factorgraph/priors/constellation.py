"""PAM, QAM, PSK, APSK and a user's own points."""

import inspect
import re
from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache
from typing import Self

import attrs
import numpy as np
import numpy.typing as npt

from ..numerics.arrays import SAME_ARRAY, Array, read_only
from ..numerics.foreign import as_array
from ..numerics.overrides import behaves_as
from . import layouts
from .base import Prior, binary_digits, check_alphabet
from .bits import check_llr, with_bit_llr

POWERS_OF_TWO = [2**bits for bits in range(1, 13)]


def _points(values: npt.ArrayLike) -> Array:
    points = as_array(values)
    return read_only(points, complex if np.iscomplexobj(points) else float)


@attrs.frozen(repr=False, slots=False)
class Constellation(Prior):
    """An alphabet of real or complex points.

    The named constellations have unit power, and Gray labels where their shape allows. Square QAM's are those of 3GPP
    TS 38.211. With those labels the two axes of a square grid are independent, and are worked on apart.

    Parameters
    ----------
    points : array_like
        (M,), used as given.
    weights : array_like, optional
        Their probabilities, (M,) or (…, K, M); by default equal.
    llr : array_like, optional
        LLRs from elsewhere, such as a decoder, (…, K, bits).
    labels : array_like, optional
        The bits of each point, all different: integers (M,), or rows of ⌈log₂ M⌉ bits, most significant first. By
        default a point's label is its index, so points that are listed by angle or by size are not Gray-labelled.

    Examples
    --------
    >>> qam = Constellation.qam(16)
    >>> qam.labels[6], round(qam.power, 12)
    (array([0, 1, 1, 0]), 1.0)
    >>> by_angle = Constellation(np.exp(2j * np.pi * np.arange(8) / 8), labels=[0, 1, 3, 2, 6, 7, 5, 4])
    >>> by_angle.bits(-1)
    array([1, 1, 0])
    """

    points: Array = attrs.field(converter=_points, eq=SAME_ARRAY, hash=False)
    weights: Array = attrs.field(
        default=attrs.Factory(lambda self: np.ones(self.points.size) / self.points.size, takes_self=True),
        converter=read_only,
        eq=SAME_ARRAY,
        hash=False,
    )
    llr: Array | None = attrs.field(
        default=None, kw_only=True, converter=attrs.converters.optional(read_only), eq=SAME_ARRAY, hash=False
    )
    # A private field behind a property, so that a subclass can still override `labels`.
    _labels: Array | None = attrs.field(
        default=None, kw_only=True, alias="labels", eq=SAME_ARRAY, hash=False, metadata={"stored_if_given": True}
    )

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        fields = inspect.get_annotations(cls)
        if "labels" in fields and "_labels" not in fields:  # A subclass's own field takes the argument over.
            cls.__annotations__ = {**fields, "_labels": Array | None}
            cls._labels = attrs.field(default=None, init=False, eq=False, repr=False, alias="_labels")

    def __attrs_post_init__(self) -> None:
        check_alphabet(self.points, self.weights)
        if self._labels is not None:
            object.__setattr__(self, "_labels", _as_labels(self._labels, self.points.size))
        check_llr(self.llr, self.labels.shape[1])
        if len(self.points) < 2 ** self.labels.shape[1]:
            with_bit_llr(None, self.labels, self.llr)  # Certain bits may spell a label that no point has.

    @classmethod
    def pam(cls, order: int) -> Self:
        """`order` equally spaced real levels."""
        _check_order(order, "PAM", POWERS_OF_TWO)
        return cls(_unit_power(layouts.gray_levels(binary_digits(order))))

    @classmethod
    def qam(cls, order: int) -> Self:
        """A square grid, or for 32, 128, 512 and 2048 points a cross.

        In a square, even bits choose the real part and odd bits the imaginary part. A cross has no Gray labels, and
        takes Smith's, with which nearly all neighbours differ in one bit.
        """
        _check_order(order, "QAM", [4, *POWERS_OF_TWO[3:]])
        bits = binary_digits(order)
        return cls(_unit_power(layouts.cross(bits) if bits.shape[1] % 2 else layouts.square(bits)))

    @classmethod
    def psk(cls, order: int) -> Self:
        """`order` points on the unit circle, the first at +1. BPSK is real."""
        _check_order(order, "PSK", POWERS_OF_TWO)
        points = np.exp(2j * np.pi * layouts.gray_places(order) / order)
        return cls(points.real if order == 2 else points)

    @classmethod
    def apsk(cls, order: int, ratios: float | Sequence[float] | None = None) -> Self:
        """The rings and the labels of DVB-S2.

        Parameters
        ----------
        order : {16, 32}
            Rings of 4 and 12 points, or of 4, 12 and 16.
        ratios : float or pair of float, optional
            The radius of each further ring over that of the innermost. By default they are the standard's for code
            rate 3/4: 2.85 for 16 points, and (2.84, 5.27) for 32.
        """
        _check_order(order, "APSK", list(layouts.RING_RATIOS))
        return cls(_unit_power(layouts.rings(order, layouts.RING_RATIOS[order] if ratios is None else ratios)))

    @classmethod
    def named(cls, name: str) -> Self:
        """By its usual name: "bpsk", "qpsk", or "qam", "psk", "apsk" or "pam" with an order: "qam16" or "16-QAM"."""
        text = str(name).lower().replace("-", "")
        match = re.fullmatch(r"(\d*)(qam|psk|apsk|pam)(\d*)", {"bpsk": "psk2", "qpsk": "qam4"}.get(text, text))
        if match is None or bool(match[1]) == bool(match[3]):
            raise ValueError(
                f"{name!r} names no constellation; use bpsk, qpsk, or one such as qam16, psk8, apsk32 or pam4"
            )
        make: Callable[[int], Self] = getattr(cls, match[2])
        return make(int(match[1] or match[3]))

    @property
    def labels(self) -> Array:
        """The bits of each point, (M, bits), most significant first."""
        return super().labels if self._labels is None else self._labels

    def bit_llr(self, log_belief: Array) -> Array:
        """ln P(bit 0)/P(bit 1) from (…, K, M): (…, K, bits), or (…, K) for an alphabet of two points."""
        is_reversed = log_belief.shape[-1] == 2 and self.labels[0, 0] == 1
        return super().bit_llr(log_belief[..., ::-1] if is_reversed else log_belief)

    def with_llr(self, llr: npt.ArrayLike) -> Self:
        """This constellation with LLRs (…, K, bits) on its bits."""
        return attrs.evolve(self, llr=llr)

    @property
    def log_weights(self) -> Array | None:
        """ln of the weights with `llr`, up to a constant; None when all points are equally likely."""
        return with_bit_llr(super().log_weights, self.labels, self.llr)

    @property
    def power(self) -> float:
        """E|b|², averaged over the symbols."""
        return self._power

    @cached_property
    def _power(self) -> float:
        axes = None if self.llr is None else axes_of(self)
        return super().power if axes is None else 2 * axes.power

    @cached_property
    def _axes(self) -> "Constellation | None":
        return _axes_of(self)

    def __repr__(self) -> str:
        kind, is_even = "complex" if self.is_complex else "real", self.llr is None and super().log_weights is None
        return f"Constellation(<{self.points.size} {kind} points{'' if is_even else ', weighted'}>)"


def axes_of(prior: Prior) -> Constellation | None:
    """The real prior of the 2K coordinates, if even bits choose the real part and odd ones the imaginary part."""
    return prior._axes if behaves_as(prior, Constellation) else None  # noqa: SLF001


def _axes_of(prior: Constellation) -> Constellation | None:
    if not prior.is_complex or np.ptp(prior.weights) or prior.weights.ndim > 1:
        return None
    labels = prior.labels
    if labels.shape[1] % 2 or len(labels) < 2 ** labels.shape[1]:
        return None
    if not np.array_equal(labels, binary_digits(len(labels))):  # `join_axes` takes an index for its label.
        return None
    real, imaginary = (labels[:, part::2] @ 2 ** np.arange(labels.shape[1] // 2)[::-1] for part in (0, 1))
    levels = prior.points.real[imaginary == 0]
    if not np.array_equal(prior.points, levels[real] + 1j * levels[imaginary]):
        return None
    if prior.llr is None:
        return _of_levels(tuple(levels.tolist()))
    by_symbol = np.atleast_2d(prior.llr)
    by_axis = by_symbol.reshape(*by_symbol.shape[:-1], -1, 2).swapaxes(-1, -2)
    llr = by_axis.reshape(*by_symbol.shape[:-2], -1, by_axis.shape[-1])
    return Constellation(levels, llr=llr[..., 0] if len(levels) == 2 else llr)


@lru_cache(maxsize=16)
def _of_levels(levels: tuple[float, ...]) -> Constellation:
    """Checking it anew would take a tenth of a small frame's run."""
    return Constellation(levels)


def join_axes(axes: Prior, indices: Array) -> Array:
    """The index of each symbol's point, (B, K), from those of its two axes, (B, 2K)."""
    spread = axes.labels @ 4 ** np.arange(axes.labels.shape[1])[::-1]
    return np.asarray(2 * spread[indices[:, ::2]] + spread[indices[:, 1::2]])


def join_bits(llr: Array) -> Array:
    """The LLRs of each symbol, (B, K, bits), from those of its two axes."""
    return llr.reshape(len(llr), llr.shape[1] // 2, 2, -1).swapaxes(2, 3).reshape(len(llr), llr.shape[1] // 2, -1)


def _as_labels(labels: npt.ArrayLike, count: int) -> Array:
    """The bits (M, ⌈log₂ M⌉) of `count` points, from integers or from rows of bits."""
    bits = (count - 1).bit_length()
    due = f"labels must be {count} integers from 0 to {2**bits - 1}, or {count} rows of {bits} bits"
    try:
        given = as_array(labels)
    except ValueError as error:
        raise ValueError(f"{due}, but its rows differ in length") from error
    if given.dtype.kind not in "biuf" or given.shape not in ((count,), (count, bits)):
        raise ValueError(f"{due}, not {given.dtype} of shape {given.shape}")
    if not (is_valid := np.isin(given, np.arange(2**bits if given.ndim == 1 else 2))).all():
        raise ValueError(f"{due}, but it holds {given[~is_valid][0]}")
    rows = binary_digits(2**bits)[given.astype(int)] if given.ndim == 1 else given
    distinct, counts = np.unique(rows.astype(int), axis=0, return_counts=True)
    if counts.max() > 1:
        raise ValueError(f"labels must all differ, but {counts.max()} points have the bits {distinct[counts.argmax()]}")
    return read_only(rows, int)


def _check_order(order: int, name: str, orders: list[int]) -> None:
    if order not in orders:
        raise ValueError(f"order must be one of {orders} for {name}, not {order!r}; or pass your own points")


def _unit_power(points: Array) -> Array:
    return np.asarray(points / np.sqrt(np.mean(np.abs(points) ** 2)))
