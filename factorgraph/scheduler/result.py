"""The outcome of a run."""

from functools import cached_property
from typing import Any

import attrs
import numpy as np

from ..numerics.arrays import Array
from .snapshot import Part, Snapshot


@attrs.frozen(eq=False, repr=False, slots=False)
class Result(Snapshot):
    """The last `Snapshot` of a run, with how the run went.

    `estimate`, `mean` and `llr` are (…, K). `noise_variance`, `converged` and `iterations` are plain values for one
    frame, and arrays (…) for several.

    >>> result = fg.infer([[1, 1], [1, -1], [-1, 1]], [0.1, 1.9, -2.2], likelihood=fg.Gaussian(0.1))
    >>> result.estimate, result.converged, result.backend
    (array([ 1., -1.]), True, 'exact')
    """

    #: The backend that gave the answer; "dense+covariance" if the frames differ.
    backend: str
    #: Why that backend ran.
    reason: str
    #: The text of each `InferenceWarning` that the run gave.
    warnings: tuple[str, ...]
    _converged: Array
    _histories: list[tuple[tuple[Part, ...], ...]]

    @property
    def converged(self) -> Any:
        """Whether the beliefs had come to rest."""
        return self._plain(self._converged)

    @property
    def iterations(self) -> Any:
        """How many iterations each frame took."""
        return self._each_frame(lambda part: np.array([part.iteration]))

    @cached_property
    def history(self) -> tuple[Snapshot, ...]:
        """A `Snapshot` after each iteration. A frame that has stopped keeps its last values."""

        def at(step: int) -> tuple[Part, ...]:
            return tuple(part for history in self._histories for part in history[min(step, len(history) - 1)])

        return tuple(Snapshot(self._backend, at(step), step + 1) for step in range(int(np.max(self.iterations))))

    def _figures(self) -> dict[str, Any]:
        names = ("estimate", "noise_variance", "converged", "iterations", "backend", "reason")
        return {name: getattr(self, name) for name in names} | ({"warnings": self.warnings} if self.warnings else {})
