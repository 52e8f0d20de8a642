"""The outcome of a run."""

import warnings
from functools import cached_property

import attrs
import numpy as np

from ..numerics.checks import InferenceWarning
from .diagnostics import warnings_of
from .snapshot import ByFrame, Snapshot
from .solution import Solution


@attrs.frozen(eq=False, repr=False, slots=False)
class Result(Snapshot):
    """The last `Snapshot` of a run, with how the run went. `infer` and `Scheduler.run` return one.

    Attributes
    ----------
    estimate, mean, variance, llr : array
        The beliefs, (…, K), as on any `Snapshot`.
    noise_variance, converged, iterations
        Plain values for one frame, and arrays (…) for several.
    backend : str
        The backend that gave the answer; "dense+covariance" if the frames differ.
    reason : str
        Why that backend ran.
    warnings : tuple of str
        The text of each `InferenceWarning` that the run gave.

    Examples
    --------
    >>> result = fg.infer([[1, 1], [1, -1], [-1, 1]], [0.1, 1.9, -2.2], likelihood=fg.Gaussian(0.1))
    >>> result.estimate, result.converged, result.backend
    (array([ 1., -1.]), True, 'exact')
    """

    backend: str
    reason: str
    warnings: tuple[str, ...]
    _solution: Solution

    @property
    def converged(self) -> ByFrame:
        """Whether the beliefs had come to rest."""
        return self._plain(self._solution.converged)

    @property
    def iterations(self) -> ByFrame:
        """How many iterations each frame took."""
        return self._each_frame(lambda part: np.array([part.iteration]))

    @cached_property
    def history(self) -> tuple[Snapshot, ...]:
        """A `Snapshot` after each iteration, unless ``history=False``. A frame that has stopped keeps its values."""
        steps = range(1, self.iteration + 1) if self._solution.blocks[0].history else ()
        return tuple(Snapshot(self._backend, self._solution.at(step), step) for step in steps)

    def _figures(self) -> dict[str, object]:
        names = ("estimate", "noise_variance", "converged", "iterations", "backend", "reason")
        return {name: getattr(self, name) for name in names} | ({"warnings": self.warnings} if self.warnings else {})


def result_of(solution: Solution, tolerance: float, history: bool = True) -> Result:
    """The result, whose warnings are given from the line that called the caller."""
    iteration = solution.iterations
    texts = warnings_of(solution, ~solution.converged if tolerance > 0 else np.zeros(1, bool), iteration)
    for text in texts:
        warnings.warn(text, InferenceWarning, stacklevel=3)
    if not history:
        solution = solution._replace(blocks=[block._replace(history=()) for block in solution.blocks])
    return Result(solution.backend, solution.parts, iteration, solution.name, solution.reason, texts, solution)
