"""Tests of a finished run, and the warnings that they give."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy import special

from ..backends import Backend
from ..likelihoods import Gaussian
from ..numerics.arrays import Array, as_index, take_frames
from .parts import Part, gather
from .solution import Solution

#: The chance that a frame with just the assumed noise is doubted.
FALSE_ALARM = 1e-7
#: However long the frame, residuals within this factor of the assumed power do too little harm to mention.
HARMLESS_MISFIT = 2.0


def too_noisy(backend: Backend, part: Part) -> Array:
    """Which of a part's frames have residuals well above what the trusted likelihood allows."""
    tuning = part.messages.tuning
    if tuning is None or tuning.misfit is None:
        return np.zeros(1, bool)
    # Under other noise the figure may rest on as little as a tenth of the rows.
    rows = backend.graph.shape[0] / (1 if backend.output.is_gaussian else 10)
    return np.asarray(tuning.misfit[:, 0] > max(HARMLESS_MISFIT, float(special.chdtri(rows, FALSE_ALARM)) / rows))


def too_quiet(backend: Backend, part: Part) -> Array:
    tuning, rows = part.messages.tuning, backend.graph.shape[0]
    if tuning is None or tuning.misfit is None or tuning.noise_variance is None or not backend.output.is_gaussian:
        return np.zeros(1, bool)
    stated = tuning.noise_variance > 100 * take_frames(backend.output.observed.floor, part.numbers)
    least = min(1 / HARMLESS_MISFIT, float(special.chdtri(rows, 1 - FALSE_ALARM)) / rows) / 2
    return np.asarray(stated & (tuning.misfit < least))[:, 0]


def has_outlier(backend: Backend, part: Part) -> Array:
    """Which frames have a residual far larger than Gaussian noise of the others' power would give."""
    observed, (u, X), rows = backend.output.observed, part.messages.cavity, backend.graph.shape[0]
    if not isinstance(backend.output.likelihood, Gaussian) or rows < 8:
        return np.zeros(1, bool)
    y = observed.values[as_index(part.numbers)]
    residual = y - u if u.size else y
    largest = np.square(np.maximum(residual.max(axis=1), -residual.min(axis=1)))
    others = (np.vecdot(residual, residual) - largest) / (rows - 1)
    # Rows that are still uncertain, and rounding, are no outliers.
    if X.shape[1] > 1:
        others += X.max(axis=1)
    others += 1e3 * take_frames(observed.floor, part.numbers)[:, 0]
    return np.asarray(largest > _outlier_ratio(rows) * others)


@lru_cache
def _outlier_ratio(rows: int) -> float:
    """Student's limit on a squared residual, with room for the degrees of freedom that the symbols used up."""
    return 1.5 * float(special.stdtrit((rows - 1) / 2, FALSE_ALARM / rows)) ** 2


def check_finite(solution: Solution) -> Solution:
    broken = gather(solution.backend, solution.parts, lambda part: ~np.isfinite(part.change))
    if broken.any():
        raise ValueError(f"the iteration overflowed{in_frames(broken)}; try damping, or float64")
    return solution


def warnings_of(solution: Solution, unsettled: Array, iterations: int) -> tuple[str, ...]:
    """One sentence for each test that fails."""
    backend, parts = solution.backend, solution.parts

    def tested(test: Callable[[Backend, Part], Array]) -> Array:
        return gather(backend, parts, lambda part: test(backend, part))

    guess = "leave the level out, or name ansatz=RS() to take it as a guess"
    mixture = "try likelihood=GaussianMixture(), or --noise mixture"
    covariance = "try backend='covariance', or damping"
    findings = [
        (tested(has_outlier), "some residuals are far too large for Gaussian noise", mixture),
        (solution.unsuited, "the matrix is too structured for the dense backend", covariance),
        (unsettled, f"no convergence in {iterations} iterations", "allow more iterations, or try damping"),
    ]
    if not backend.output.likelihood.is_learned:
        findings[:0] = [
            (tested(too_noisy), "the residuals are far larger than the stated noise", guess),
            (tested(too_quiet), "the residuals are far smaller than the stated noise", guess),
        ]
    return tuple(f"{text}{in_frames(frames)}; {mend}" for frames, text, mend in findings if frames.any())


def in_frames(frames: Array) -> str:
    return f" in {int(frames.sum())} of {frames.size} frames" if frames.size > 1 else ""
