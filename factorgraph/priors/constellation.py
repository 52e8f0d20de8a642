"""PAM, QAM, PSK and a user's own points."""

import re
from typing import Self

import attrs
import numpy as np
import numpy.typing as npt

from ..numerics.arrays import SAME_ARRAY, Array, read_only
from .base import Prior, check_alphabet, with_bit_llr


def _points(values: npt.ArrayLike) -> Array:
    return read_only(values, complex if np.iscomplexobj(values) else float)


@attrs.frozen(repr=False, slots=False)
class Constellation(Prior):
    """An alphabet of real or complex `points` (M,), which are used as given.

    `weights`, (M,) or (…, K, M), default to equal. `llr`, (…, K, bits), adds evidence on each bit, such as a
    decoder's. The named constellations have unit power and Gray labels; QAM's are those of 3GPP TS 38.211.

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
        with_bit_llr(None, self.labels, self.llr)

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
        """This constellation with evidence (…, K, bits) on its bits."""
        return attrs.evolve(self, llr=llr)

    @property
    def log_weights(self) -> Array | None:
        return with_bit_llr(super().log_weights, self.labels, self.llr)

    def __repr__(self) -> str:
        kind = "complex" if self.is_complex else "real"
        return f"Constellation(<{self.points.size} {kind} points{'' if self.log_weights is None else ', weighted'}>)"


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
