"""Reasons to doubt a finished run."""

from collections.abc import Callable

import numpy as np
from scipy import special

from ..ansatz.gaussian_rule import GaussianTuner
from ..backends.base import Backend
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
    if not isinstance(backend.tuner, GaussianTuner) or rows < 8:
        return np.zeros(1, bool)
    if residual is None:
        residual = take_frames(observed.values, part.numbers)
    largest = np.maximum(residual.max(axis=1), -residual.min(axis=1)).astype(float) ** 2
    others = np.maximum(np.vecdot(residual, residual) - largest, 0) / (rows - 1)
    if part.messages.residual is not None:
        # Rows that are still uncertain, and rounding, are no outliers.
        others += part.messages.field_variance.max(axis=1) * (part.messages.field_variance.shape[1] > 1)
    others += 1e3 * take_frames(observed.floor, part.numbers)[:, 0]
    return np.asarray(largest > 1.5 * special.stdtrit((rows - 1) / 2, FALSE_ALARM / rows) ** 2 * others)


def of_run(final: Snapshot, unsuited: Array, converged: Array) -> tuple[str, ...]:
    """One sentence for each doubt. A run that broke down is an error."""
    broken = ~np.isfinite(final._gather(lambda part: part.change))
    if broken.any():
        raise ValueError(f"the iteration overflowed{in_frames(broken)}; try damping, or float64")

    def tested(test: Callable[[Backend, Part], Array]) -> Array:
        return final._gather(lambda part: test(final._backend, part))

    guess = "leave the level out, or name ansatz=RS() to take it as a guess"
    mixture = "try likelihood=GaussianMixture(), or --noise mixture"
    doubts = [
        (tested(too_noisy), "the residuals are far larger than the stated noise", guess),
        (tested(too_quiet), "the residuals are far smaller than the stated noise", guess),
        (tested(has_outlier), "some residuals are far too large for Gaussian noise", mixture),
        (unsuited, "the matrix is too structured for the dense backend", "try backend='covariance', or damping"),
        (~converged, f"no convergence in {final.iteration} iterations", "allow more iterations, or try damping"),
    ]
    return tuple(f"{doubt}{in_frames(frames)}; {mend}" for frames, doubt, mend in doubts if frames.any())


def in_frames(frames: Array) -> str:
    return f" in {int(frames.sum())} of {frames.size} frames" if frames.size > 1 else ""
