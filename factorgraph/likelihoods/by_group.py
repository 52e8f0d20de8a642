"""A noise of its own for each group of observations, as blocks that each learned theirs have."""

from collections.abc import Callable

import attrs
import numpy as np
import numpy.typing as npt

from ..numerics.arrays import Array
from ..numerics.quadrature import Smoothed
from .base import AdditiveNoise
from .blurred import smoothed_quickly
from .rows import per_row


@attrs.frozen
class ByGroup(AdditiveNoise):
    noises: tuple[AdditiveNoise, ...]
    #: Which of them each observation has.
    group: Array = per_row()

    def log_density(self, noise: Array) -> Array:  # type: ignore[override]
        return self._each(lambda own, values: own.log_density(values), noise)

    def sample(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:  # type: ignore[override]
        return self._each(lambda own, places: own.sample(rng, places.shape), np.zeros(shape))

    def smoothed(self, y: npt.ArrayLike, field: npt.ArrayLike, variance: npt.ArrayLike) -> Smoothed:
        return Smoothed(*self._each(smoothed_quickly, y, field, variance))

    def _each(self, function: Callable[..., object], *arguments: npt.ArrayLike) -> Array:
        """``function(noise, *arguments)`` on each group's share. What it gives may have leading axes of its own."""
        groups, *arrays = np.broadcast_arrays(self.group, *arguments)
        whole = None
        for group in np.unique(self.group):
            is_own = groups == group
            values = np.asarray(function(self.noises[int(group)], *(array[is_own] for array in arrays)))
            if whole is None:
                whole = np.empty(values.shape[:-1] + groups.shape)
            whole[..., is_own] = values
        return np.asarray(whole)
