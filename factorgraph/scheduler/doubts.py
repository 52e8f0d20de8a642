"""Reasons to doubt a finished run."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy import special

from ..ansatz.gaussian_rule import GaussianTuner
from ..backends.base import Backend
from ..likelihoods import Gaussian
from ..numerics.arrays import Array, take_frames
from .snapshot import Part, Snapshot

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
    rows = backend.graph.shape[0] / (1 if isinstance(backend.tuner, GaussianTuner) else 10)
    return np.asarray(tuning.misfit[:, 0] > max(HARMLESS_MISFIT, float(special.chdtri(rows, FALSE_ALARM)) / rows))


def too_quiet(backend: Backend, part: Part) -> Array:
    tuning, rows = part.messages.tuning, backend.graph.shape[0]
    if tuning is None or tuning.misfit is None or tuning.noise_variance is None or tuning.fitted is not None:
        return np.zeros(1, bool)
    stated = tuning.noise_variance > 100 * take_frames(backend.frames.observed.floor, part.numbers)
    least = min(1 / HARMLESS_MISFIT, float(special.chdtri(rows, 1 - FALSE_ALARM)) / rows) / 2
    return np.asarray(stated & (tuning.misfit < least))[:, 0]


def has_outlier(backend: Backend, part: Part) -> Array:
    """Which frames have a residual far larger than Gaussian noise of the others' power would give."""
    observed, residual, rows = backend.frames.observed, part.messages.residual, backend.graph.shape[0]
    if not isinstance(backend.tuner.likelihood, Gaussian) or rows < 8:
        return np.zeros(1, bool)
    if residual is None:
        residual = take_frames(observed.values, part.numbers)
    largest = np.square(np.maximum(residual.max(axis=1), -residual.min(axis=1)))
    others = (np.vecdot(residual, residual) - largest) / (rows - 1)
    # Rows that are still uncertain, and rounding, are no outliers.
    if part.messages.field_variance.shape[1] > 1:
        others += part.messages.field_variance.max(axis=1)
    others += 1e3 * take_frames(observed.floor, part.numbers)[:, 0]
    return np.asarray(largest > _outlier_ratio(rows) * others)


@lru_cache
def _outlier_ratio(rows: int) -> float:
    """Student's limit on a squared residual, with room for the degrees of freedom that the symbols used up."""
    return 1.5 * float(special.stdtrit((rows - 1) / 2, FALSE_ALARM / rows)) ** 2


def of_run(final: Snapshot, unsuited: Array, converged: Array) -> tuple[str, ...]:
    """One sentence for each doubt. A run that broke down is an error."""

    def tested(test: Callable[[Backend, Part], Array]) -> Array:
        return final._gather(lambda part: test(final._backend, part))

    broken = tested(lambda _, part: ~np.isfinite(part.change))
    if broken.any():
        raise ValueError(f"the iteration overflowed{in_frames(broken)}; try damping, or float64")

    guess = "leave the level out, or name ansatz=RS() to take it as a guess"
    mixture = "try likelihood=GaussianMixture(), or --noise mixture"
    doubts = [
        (tested(has_outlier), "some residuals are far too large for Gaussian noise", mixture),
        (unsuited, "the matrix is too structured for the dense backend", "try backend='covariance', or damping"),
        (~converged, f"no convergence in {final.iteration} iterations", "allow more iterations, or try damping"),
    ]
    if not final._backend.tuner.likelihood.is_learned:
        doubts[:0] = [
            (tested(too_noisy), "the residuals are far larger than the stated noise", guess),
            (tested(too_quiet), "the residuals are far smaller than the stated noise", guess),
        ]
    return tuple(f"{doubt}{in_frames(frames)}; {mend}" for frames, doubt, mend in doubts if frames.any())


def in_frames(frames: Array) -> str:
    return f" in {int(frames.sum())} of {frames.size} frames" if frames.size > 1 else ""
