"""Enumeration in which factors beside the rows give each vector of symbols a weight."""

import attrs
import numpy as np

from ...numerics.arrays import Array, as_index, take_frames
from ...numerics.vector_tables import all_vectors
from ..summary import Summary
from .exact import Exact
from .gaussian_tables import GaussianFrames


@attrs.frozen(eq=False, slots=False, kw_only=True)
class WeightedExact(Exact):
    name = "exact"

    #: (all the graph's frames or 1, vectors), in the order of `vectors`.
    log_weights: Array = attrs.field(factory=lambda: np.zeros((1, 1)), repr=False)

    def is_candidate(self, summary: Summary) -> bool:
        return True

    def why_chosen(self, summary: Summary) -> str:
        return "the graph is small enough to enumerate with its factors"

    def vectors(self) -> Array:
        """Every vector of symbols, as real coordinates."""
        return all_vectors(self.input.points, self.input.nodes)

    def table(self, noise: Array | None) -> Array:
        """ln P(y | each vector) plus its weight, (vectors, B), up to a constant for each frame."""
        if not self.output.is_gaussian:
            return self._general_table()
        frames = self._gaussian_frames(None if noise is None else self.above_floor(noise))
        return frames.table(frames.misfits(self._vectors))

    def _gaussian_frames(self, noise: Array | None) -> GaussianFrames:
        return super()._gaussian_frames(noise)._replace(log_weights=self._own_weights())

    def _general_table(self) -> Array:
        return np.asarray(super()._general_table() + self._own_weights().T)

    def _own_weights(self) -> Array:
        return take_frames(self.log_weights, as_index(self.numbers))
