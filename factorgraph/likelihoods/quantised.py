"""Observations that an analogue-to-digital converter has rounded."""

from functools import cached_property

import attrs
import numpy as np
import numpy.typing as npt

from ..numerics import checks
from ..numerics.arrays import Array
from ..numerics.foreign import as_array
from ..numerics.quadrature import Smoothed
from . import learning
from .base import Likelihood
from .cavity import Cavity
from .gaussian import smoothed_by_shares, stated
from .probit import smoothed_step

#: A bin narrower than this share of the smoothing counts as that wide, since its two ends would cancel in rounding.
NARROWEST_BIN = 1e-5
#: Fewer probabilities than this are not worth loading the compiler for.
LEAST_COMPILED = 2**14
#: So many observations are searched for codes. Any numbers may be codes if there are this many, each seen so often.
TESTED_FOR_CODES = 2**12
LEAST_FOR_CODES = 32
REPEATS_OF_A_CODE = 8


def _as_thresholds(values: npt.ArrayLike) -> tuple[float, ...]:
    thresholds = np.atleast_1d(as_array(values))
    if thresholds.dtype.kind not in "iuf" or thresholds.ndim > 1 or not thresholds.size:
        raise ValueError(f"thresholds must be a list of real numbers, not {values!r}")
    if not np.isfinite(thresholds).all():
        raise ValueError("thresholds must be finite; the first and the last bin reach to infinity by themselves")
    if (falls := np.flatnonzero(np.diff(thresholds.astype(float)) <= 0)).size:
        raise ValueError(
            f"thresholds must rise, but {thresholds[falls[0]]:g} is followed by {thresholds[falls[0] + 1]:g}"
        )
    return tuple(thresholds.astype(float).tolist())


@attrs.frozen(repr=False, slots=False)
class Quantised(Likelihood):
    """A converter after Gaussian noise. y is any value in its bin, and one on a threshold is in the bin above.

    The real and the imaginary part of a complex observation are quantised separately.

    Parameters
    ----------
    thresholds : array_like
        The edges between bins, rising; [0] is a converter of one bit.
    variance : float, optional
        E|n|² of the noise before the converter, which may be 0. With none given, it is learned.

    Examples
    --------
    >>> two_bits = Quantised([-1, 0, 1], variance=0)
    >>> two_bits.observe(np.array([-3 + 0.2j, 0.7 + 1.1j]), np.random.default_rng(0))
    array([-1.5+0.5j,  0.5+1.5j])
    """

    applies_to_each_part = True

    thresholds: tuple[float, ...] = attrs.field(converter=_as_thresholds)
    variance: float | None = attrs.field(default=None, validator=attrs.validators.optional(checks.non_negative))
    #: How many real numbers share the variance.
    _parts: int = attrs.field(default=1, kw_only=True, eq=False)

    def for_parts(self, parts: int) -> "Quantised":
        """Each part of a complex observation has half of the noise's variance."""
        return self if parts == self._parts else attrs.evolve(self, parts=parts)

    def log_density(self, y: Array, field: Array) -> Array:
        """ln of the probability of y's bin."""
        if self._own_variance == 0:
            return np.where(self._bin(y) == self._bin(field), 0.0, -np.inf)
        if np.size(field) < LEAST_COMPILED:
            return Quantised.smoothed(self, y, field, 0.0).log_value
        from .quantised_numba import log_bins

        # y is mostly a broadcast view, whose repeats need no search.
        y = np.asarray(y)
        field = np.broadcast_to(field, np.broadcast_shapes(y.shape, field.shape))
        index = self._bin(y[tuple(slice(None if stride else 1) for stride in y.strides)])
        return log_bins(self._edges[index], self._edges[index + 1], field, np.sqrt(self._own_variance))

    def sample(self, field: Array, rng: np.random.Generator) -> Array:
        """The middle of each noisy field's bin. The two outer bins count as wide as their neighbours, or else 2."""
        inner = self._edges[1:-1]
        first, last = np.diff(inner)[[0, -1]] if inner.size > 1 else (2.0, 2.0)
        edges = np.concatenate([[inner[0] - first], inner, [inner[-1] + last]])
        noisy = field + np.sqrt(self._own_variance) * rng.standard_normal(np.shape(field))
        return np.asarray(((edges[1:] + edges[:-1]) / 2)[self._bin(noisy)])

    def smoothed(self, y: npt.ArrayLike, field: npt.ArrayLike, variance: npt.ArrayLike) -> Smoothed:
        """In closed form: a difference of two probits, taken on the side where neither is near 1."""
        index, deviation = self._bin(y), np.sqrt(np.add(variance, self._own_variance))
        lower, upper = ((self._edges[index + end] - np.asarray(field)) / deviation for end in (0, 1))
        side = np.where(lower + upper > 0, -1.0, 1.0)
        near = np.maximum(side * lower, side * upper)
        # Forty deviations on, the far end takes nothing away, so an infinite one can stand there.
        gap = np.minimum(np.abs(self._edges[index + 1] - self._edges[index]) / deviation, np.maximum(near, 0) + 40)
        kept = np.maximum(gap, NARROWEST_BIN / np.maximum(-near, 1))
        near = near + (kept - gap) / 2
        ends = smoothed_step(np.array([near, near - kept]), -side / deviation)
        # ln Φ rises by more than |z| for each unit of z, which still holds where its own values have lost their digits.
        ratio = np.minimum(ends.log_value[1] - ends.log_value[0], kept * np.minimum(near, 0))
        rest = -np.expm1(ratio)
        log_value = ends.log_value[0] + np.log(rest * gap / kept)
        return smoothed_by_shares(ends, log_value, np.array([1 / rest, -np.exp(ratio) / rest]))

    @property
    def is_learned(self) -> bool:
        """Whether the variance is left to be learned."""
        return self.variance is None

    def learn(self, cavity: Cavity, previous: Likelihood | None = None) -> Likelihood:
        """The same converter, after the noise that maximises Σ ln G."""
        start = attrs.evolve(self, variance=self._parts * cavity.average(cavity.mean**2 + cavity.variance) / 4)
        return learning.fit(start, cavity, {"variance": True}, previous)

    @property
    def _own_variance(self) -> float:
        return stated(self.variance, self, "variance") / self._parts

    @cached_property
    def _edges(self) -> Array:
        return np.array([-np.inf, *self.thresholds, np.inf])

    def _bin(self, values: npt.ArrayLike) -> Array:
        # A level that lies on a threshold may have been rounded to just below it, by single precision.
        inner = self._edges[1:-1]
        return np.asarray(np.searchsorted(np.minimum(inner, inner.astype(np.float32)), values, side="right"))

    def __repr__(self) -> str:
        shown = list(self.thresholds) if len(self.thresholds) < 4 else f"<{len(self.thresholds)} thresholds>"
        return f"{type(self).__name__}({shown}, variance={self.variance})"


def check_are_values(converter: Quantised, y: Array) -> None:
    """Refuse observations that number their bins, as 0 and 1 do for signs, in place of lying in them."""
    sample = y.flat[:TESTED_FOR_CODES]
    levels = np.unique(sample)
    count = len(converter.thresholds) + 1
    if not 1 < levels.size <= count:
        return
    are_indices = np.isin(levels, np.arange(count)).all()
    are_repeated = sample.size >= max(LEAST_FOR_CODES, REPEATS_OF_A_CODE * levels.size)
    # Codes are in other units than the thresholds, so they crowd into an outer bin, or all into one.
    bins = converter._bin(levels)  # noqa: SLF001
    levels_by_bin = np.bincount(bins, minlength=count)
    fullest = int(levels_by_bin.argmax())
    is_crowded = levels_by_bin[fullest] > 1 and (fullest in (0, count - 1) or levels_by_bin[fullest] == levels.size)
    if (are_indices or are_repeated) and is_crowded:
        first, second = levels[bins == fullest][:2]
        raise ValueError(
            f"the observations take only {levels.size} values, yet {first:g} and {second:g} lie in the same bin of "
            f"{converter!r}, so they look like codes; pass a value inside each one's bin, such as 2*y - 1 for signs "
            "of 0 and 1, or np.r_[thresholds[0] - 1, thresholds][y] for the bins' indices"
        )
