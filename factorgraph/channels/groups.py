"""The rows of a frame, or of a pool of frames, as the flat arrays that a likelihood and an ansatz work on."""

from collections.abc import Callable
from typing import NamedTuple

import attrs
import numpy as np

from ..likelihoods import Cavity
from ..numerics.arrays import Array, Moments


class Group(NamedTuple):
    #: The observations that are present. If none is, they are all here, with a field so vague that any y fits it.
    cavity: Cavity
    #: Where they stand among all `size` of them; None if they are all here.
    rows: Array | None
    size: int
    is_empty: bool = False

    def evaluate(self, function: Callable[[Cavity], tuple[Array, ...]]) -> tuple[Array, ...]:
        """A function's arrays for all the observations, with zeros for those that are missing."""
        parts = function(self.cavity)
        if self.rows is None and not self.is_empty:
            return parts
        whole = np.zeros((len(parts), self.size))
        if not self.is_empty:
            whole[:, self.rows] = parts
        return tuple(whole)


def groups_of(
    observations: Array,
    cavity: Moments,
    count: int,
    present: Array | None,
    side: dict[str, Array],
    between: Array | None = None,
) -> list[Group]:
    """Arrays (B, …) that broadcast, as one group or as B."""
    shape = np.broadcast_shapes(observations.shape, cavity.mean.shape)

    def whole(part: Array) -> Array:
        return (part if part.shape == shape else np.broadcast_to(part, shape)).reshape(count, -1)

    def short(part: Array) -> Array:
        """One value for a group whose rows share it."""
        return part.reshape(count, 1) if part.size == len(part) == count else whole(part)

    y, u, X = (np.asarray(part, float) for part in (whole(observations), whole(cavity.mean), short(cavity.variance)))
    spreads = [None] * count if between is None else list(short(between.astype(float)))
    sides = {name: short(values) for name, values in side.items()}
    cavities = (
        Cavity(y[i], u[i], X[i], between=spreads[i], side={name: values[i] for name, values in sides.items()})
        for i in range(count)
    )
    if present is None:
        return [Group(one, None, y.shape[1]) for one in cavities]
    return [_of_present(one, here) for one, here in zip(cavities, whole(present), strict=True)]


def _of_present(cavity: Cavity, present: Array) -> Group:
    if present.any():
        return Group(attrs.evolve(cavity.take(rows := np.flatnonzero(present)), origin=None), rows, present.size)
    return Group(attrs.evolve(cavity, variance=1 + cavity.observation[:1] ** 2), None, present.size, is_empty=True)
