"""PAM, QAM, PSK and a user's own points."""

import re
from typing import Self

import attrs
import numpy as np
import numpy.typing as npt

from ..numerics.arrays import SAME_ARRAY, Array, read_only
from .base import Prior, check_alphabet
from .bits import check_llr, with_bit_llr


def _points(values: npt.ArrayLike) -> Array:
    return read_only(values, complex if np.iscomplexobj(values) else float)


@attrs.frozen(repr=False, slots=False)
class Constellation(Prior):
    """An alphabet of real or complex points.

    The named constellations have unit power and Gray labels; QAM's are those of 3GPP TS 38.211. With those labels the
    two axes of a square grid are independent, and are worked on apart.

    Parameters
    ----------
    points : array_like
        (M,), used as given. A point's bits are the binary digits of its index.
    weights : array_like, optional
        Their probabilities, (M,) or (…, K, M); by default equal.
    llr : array_like, optional
        LLRs from elsewhere, such as a decoder, (…, K, bits).

    Examples
    --------
    >>> qam = Constellation.qam(16)
    >>> qam.labels[6], round(qam.power, 12)
    (array([0, 1, 1, 0]), 1.0)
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

    def __attrs_post_init__(self) -> None:
        check_alphabet(self.points, self.weights)
        check_llr(self.llr, self.labels.shape[1])
        if len(self.points) < 2 ** self.labels.shape[1]:
            with_bit_llr(None, self.labels, self.llr)  # Certain bits may spell a label that no point has.

    @classmethod
    def pam(cls, order: int) -> Self:
        """`order` equally spaced real levels."""
        return cls(_unit_power(_gray_levels(_bits(order, "PAM", 1))))

    @classmethod
    def qam(cls, order: int) -> Self:
        """A square grid; even bits choose the real part and odd bits the imaginary part."""
        bits = _bits(order, "QAM", 2)
        return cls(_unit_power(_gray_levels(bits[:, ::2]) + 1j * _gray_levels(bits[:, 1::2])))

    @classmethod
    def psk(cls, order: int) -> Self:
        """`order` points on the unit circle, the first at +1. BPSK is real."""
        _bits(order, "PSK", 1)
        position = np.arange(order)
        points = np.exp(2j * np.pi * np.argsort(position ^ position >> 1) / order)
        return cls(points.real if order == 2 else points)

    @classmethod
    def named(cls, name: str) -> Self:
        """By its usual name: "bpsk", "qpsk", or "qam", "psk" or "pam" with its order, as in "qam16" or "16-QAM"."""
        text = str(name).lower().replace("-", "")
        match = re.fullmatch(r"(\d*)(qam|psk|pam)(\d*)", {"bpsk": "psk2", "qpsk": "qam4"}.get(text, text))
        if match is None or bool(match[1]) == bool(match[3]):
            raise ValueError(f"{name!r} names no constellation; use bpsk, qpsk, or one such as qam16, psk8 or pam4")
        return {"qam": cls.qam, "psk": cls.psk, "pam": cls.pam}[match[2]](int(match[1] or match[3]))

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
        axes = None if self.llr is None else axes_of(self)
        return super().power if axes is None else 2 * axes.power

    def __repr__(self) -> str:
        kind, is_even = "complex" if self.is_complex else "real", self.llr is None and super().log_weights is None
        return f"Constellation(<{self.points.size} {kind} points{'' if is_even else ', weighted'}>)"


def axes_of(prior: Prior) -> Constellation | None:
    """The real prior of the 2K coordinates, if even bits choose the real part and odd ones the imaginary part."""
    if type(prior) is not Constellation or not prior.is_complex or np.ptp(prior.weights) or prior.weights.ndim > 1:
        return None
    labels = prior.labels
    if labels.shape[1] % 2 or len(labels) < 2 ** labels.shape[1]:
        return None
    real, imaginary = (labels[:, part::2] @ 2 ** np.arange(labels.shape[1] // 2)[::-1] for part in (0, 1))
    levels = prior.points.real[imaginary == 0]
    if not np.array_equal(prior.points, levels[real] + 1j * levels[imaginary]):
        return None
    if prior.llr is None:
        return Constellation(levels)
    by_symbol = np.atleast_2d(prior.llr)
    by_axis = by_symbol.reshape(*by_symbol.shape[:-1], -1, 2).swapaxes(-1, -2)
    llr = by_axis.reshape(*by_symbol.shape[:-2], -1, by_axis.shape[-1])
    return Constellation(levels, llr=llr[..., 0] if len(levels) == 2 else llr)


def join_axes(axes: Prior, indices: Array) -> Array:
    """The index of each symbol's point, (B, K), from those of its two axes, (B, 2K)."""
    spread = axes.labels @ 4 ** np.arange(axes.labels.shape[1])[::-1]
    return np.asarray(2 * spread[indices[:, ::2]] + spread[indices[:, 1::2]])


def join_bits(llr: Array) -> Array:
    """The LLRs of each symbol, (B, K, bits), from those of its two axes."""
    return llr.reshape(len(llr), llr.shape[1] // 2, 2, -1).swapaxes(2, 3).reshape(len(llr), llr.shape[1] // 2, -1)


def _bits(order: int, name: str, step: int) -> Array:
    orders = [2**bits for bits in range(step, 13, step)]
    if order not in orders:
        raise ValueError(f"order must be one of {orders} for {name}, not {order!r}; or pass your own points")
    return Constellation(np.arange(order)).labels


def _gray_levels(bits: Array) -> Array:
    """Odd integers in reflected Gray order: the first bit is the sign, and each further one folds the rest."""
    levels = np.zeros(len(bits))
    for depth, bit in enumerate(bits.T[::-1]):
        levels = (1 - 2 * bit) * (2**depth - levels)
    return levels


def _unit_power(points: Array) -> Array:
    return np.asarray(points / np.sqrt(np.mean(np.abs(points) ** 2)))
