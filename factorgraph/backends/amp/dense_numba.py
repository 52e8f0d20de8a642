"""The dense iteration under Gaussian noise, compiled: a frame runs to its end while its matrix is in the cache.

The equations are those of `dense`. A complex row comes as its real and imaginary parts in turn, as do the vectors.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...channels.records import ABOVE_ROUNDING
from ...numerics.arrays import Array
from ...numerics.compiled import compiled_on_use, inner_loop, negative_exp, part_of_kernel

#: The columns of a trace that come before h: the residuals' power, X and Σ(Δm)².
FIGURES = 3


class Problem(NamedTuple):
    """Every array has the frames first, but for `levels`."""

    #: (B, N, K), or packed signs; and (B, N·parts). A complex row, or one of signs, is multiplied by `gain`.
    matrices: Array
    observations: Array
    gain: float
    #: (B,) and (B, K).
    row_energy: Array
    column_energy: Array
    #: (B,) each. A negative noise variance is one to estimate.
    noise: Array
    floor: Array
    #: (L,), and (B or 1, L, K).
    levels: Array
    log_weights: Array
    #: A frame is at rest once Σ(Δm)², and the squared relative change of the residuals' power, are no more than these.
    allowed_change: float
    allowed_drift: float
    most_steps: int


class LastStep(NamedTuple):
    #: Of the last step: (B, K), (B, K), (B, N·parts) and (B,).
    mean: Array
    variance: Array
    u: Array
    steps: Array


@inner_loop
def _residuals(row: int, parts: int, real: float, imaginary: float, y: Array, u: Array) -> tuple[float, float]:
    """Adds a row's product to u, and gives the two parts of y − u; 0 for a part or a row that is not there."""
    place = np.uint64(row * parts)
    zero = y.dtype.type(0)
    if place >= y.size:
        return zero, zero
    u[place] += real
    if parts == 1:
        return y[place] - u[place], zero
    last = place + np.uint64(1)
    u[last] += imaginary
    return y[place] - u[place], y[last] - u[last]


@inner_loop
def _both_products(matrix: Array, m: Array, y: Array, u: Array, sums: Array) -> None:
    """Adds A·m to u, and sums the rows weighted by each part of y − u.

    Four rows, a to d, share each load and store. A real matrix leaves the imaginary parts at zero.
    """
    rows, size = matrix.shape
    parts = y.size // rows
    zero = matrix.dtype.type(0)
    for k in range(size):
        sums[0, k] = sums[1, k] = 0
    for first in range(0, rows, 4):
        # Unsigned indices, and no views of the rows, keep checks and reference counts out of the loops.
        a = np.uint64(first)
        b = np.uint64(min(first + 1, rows - 1))
        c = np.uint64(min(first + 2, rows - 1))
        d = np.uint64(min(first + 3, rows - 1))
        real_a = real_b = real_c = real_d = zero
        imag_a = imag_b = imag_c = imag_d = zero
        for k in range(size):
            real_a += matrix[a, k] * m[0, k]
            real_b += matrix[b, k] * m[0, k]
            real_c += matrix[c, k] * m[0, k]
            real_d += matrix[d, k] * m[0, k]
            imag_a += matrix[a, k] * m[1, k]
            imag_b += matrix[b, k] * m[1, k]
            imag_c += matrix[c, k] * m[1, k]
            imag_d += matrix[d, k] * m[1, k]
        # From here on the eight numbers are residuals.
        real_a, imag_a = _residuals(first, parts, real_a, imag_a, y, u)
        real_b, imag_b = _residuals(first + 1, parts, real_b, imag_b, y, u)
        real_c, imag_c = _residuals(first + 2, parts, real_c, imag_c, y, u)
        real_d, imag_d = _residuals(first + 3, parts, real_d, imag_d, y, u)
        for k in range(size):
            entry_a = matrix[a, k]
            entry_b = matrix[b, k]
            entry_c = matrix[c, k]
            entry_d = matrix[d, k]
            sums[0, k] += real_a * entry_a + real_b * entry_b + real_c * entry_c + real_d * entry_d
            sums[1, k] += imag_a * entry_a + imag_b * entry_b + imag_c * entry_c + imag_d * entry_d


@inner_loop
def _prepare_complex_product(m: Array) -> None:
    """From pairs (re, im) in `m[0]`, the two vectors whose products with a row are the parts of the complex product."""
    for k in range(0, m.shape[1], 2):
        real = m[0, k]
        imaginary = m[0, k + 1]
        m[1, k] = imaginary
        m[1, k + 1] = real
        m[0, k + 1] = -imaginary


@inner_loop
def _finish_complex_adjoint(sums: Array) -> None:
    """From the rows summed by each part of the residual, Aᴴ(y − u) as pairs (re, im) in `sums[0]`."""
    for k in range(0, sums.shape[1], 2):
        real = sums[0, k] + sums[1, k + 1]
        imaginary = sums[1, k] - sums[0, k + 1]
        sums[0, k] = real
        sums[0, k + 1] = imaginary


@inner_loop
def _field_variance(row_energy: float, column_energy: Array, variance: Array) -> float:
    """X = A²·variance, which is the same in all rows."""
    weighted = total = 0.0
    for k in range(variance.size):
        weighted += column_energy[k] * variance[k]
        total += column_energy[k]
    return row_energy * weighted / total


@inner_loop
def _squared_distance(left: Array, right: Array) -> float:
    total = 0.0
    for i in range(left.size):
        difference = left[i] - right[i]
        total += difference * difference
    return total


@inner_loop
def _update_belief(h: Array, gamma: Array, levels: Array, log_weights: Array, terms: Array, moments: Array) -> None:
    """Fills `moments` with each coordinate's mean and variance. Its last row and `terms` are scratch."""
    size = h.size
    mean = moments[0]
    variance = moments[1]
    largest = moments[2]
    for k in range(size):
        mean[k] = variance[k] = 0.0
        largest[k] = -np.inf
    # Each level b has the log-weight h·b − Γ·b²/2 + ln prior.
    for j in range(levels.size):
        level = levels[j]
        row = terms[j]
        log_prior = log_weights[j]
        for k in range(size):
            row[k] = (h[k] - gamma[k] * level / 2) * level + log_prior[k]
            largest[k] = row[k] if row[k] > largest[k] else largest[k]
    for j in range(levels.size):
        row = terms[j]
        for k in range(size):
            row[k] = negative_exp(row[k] - largest[k])
    total = moments[2]
    for k in range(size):
        total[k] = 0.0
    for j in range(levels.size):
        level = levels[j]
        row = terms[j]
        for k in range(size):
            weight = row[k]
            total[k] += weight
            mean[k] += weight * level
    inverse_total = moments[2]
    for k in range(size):
        inverse_total[k] = 1 / total[k]
        mean[k] *= inverse_total[k]
    for j in range(levels.size):
        level = levels[j]
        row = terms[j]
        for k in range(size):
            variance[k] += row[k] * (level - mean[k]) ** 2 * inverse_total[k]


@inner_loop
def _array_products(matrix: Array, m: Array, y: Array, u: Array, sums: Array, _: None) -> None:
    is_complex = y.size > len(matrix)
    if is_complex:
        _prepare_complex_product(m)
    _both_products(matrix, m, y, u, sums)
    if is_complex:
        _finish_complex_adjoint(sums)


@compiled_on_use("the dense iteration")
def iterate(problem: Problem, outcome: LastStep, start: int, stop: int, trace: Array) -> int:
    return run_frames(problem, outcome, range(start, stop), trace, _array_products, None)


@part_of_kernel
def run_frames(
    problem: Problem, outcome: LastStep, frames: range, trace: Array, products: Callable[..., None], scratch: object
) -> int:
    """Each step fills the next row of `trace`: the residuals' power, X, Σ(Δm)², and then h. Gives their number.

    ``products(matrix, m, y, u, sums, scratch)`` adds A·m[0] to u, and writes Aᵀ(y − u) to ``sums[0]``.
    """
    size = problem.column_energy.shape[1]
    real_rows = problem.observations.shape[1]
    m = np.zeros((2, size), problem.observations.dtype)
    sums = np.empty((2, size), problem.observations.dtype)
    h = np.empty(size)
    gamma = np.empty(size)
    sent = np.empty(size)
    terms = np.empty((problem.levels.size, size))
    moments = np.empty((3, size))
    mean = moments[0]
    variance = moments[1]
    written = 0
    for frame in frames:
        y = problem.observations[frame]
        u = outcome.u[frame]
        column_energy = problem.column_energy[frame]
        log_weights = problem.log_weights[frame % len(problem.log_weights)]
        noise = problem.noise[frame]
        floor = problem.floor[frame]
        negligible_power = ABOVE_ROUNDING * floor

        # A run starts from the prior, with g = 0.
        slope = power = 0.0
        for k in range(size):
            h[k] = gamma[k] = 0.0
        for i in range(real_rows):
            u[i] = y[i]
        _update_belief(h, gamma, problem.levels, log_weights, terms, moments)

        for step in range(problem.most_steps):
            for k in range(size):
                sent[k] = mean[k]
                m[0, k] = problem.gain * mean[k]
            X = _field_variance(problem.row_energy[frame], column_energy, variance)

            # u = A·m − X·g, and Aᵀ(y − u).
            for i in range(real_rows):
                u[i] = X * slope * (u[i] - y[i])
            products(problem.matrices[frame], m, y, u, sums, scratch)

            # g = slope·(y − u). Under an unknown noise the residuals' power stands for σ² + X.
            earlier_power = power
            power = _squared_distance(y, u) / real_rows
            residual_variance = power if noise < 0 else noise + X
            slope = 1 / (floor + residual_variance)

            # h = Aᵀg + Γ·m
            traced_h = trace[written, FIGURES:]
            for k in range(size):
                gamma[k] = column_energy[k] * slope
                traced_h[k] = h[k] = gamma[k] * sent[k] + slope * problem.gain * sums[0, k]
            _update_belief(h, gamma, problem.levels, log_weights, terms, moments)

            change = _squared_distance(mean, sent)
            trace[written, 0] = power
            trace[written, 1] = X
            trace[written, 2] = change
            written += 1
            outcome.steps[frame] = step + 1
            drift = ((power - earlier_power) / (power + negligible_power)) ** 2
            is_moving = change > problem.allowed_change or drift > problem.allowed_drift
            if step > 0 and not is_moving:
                break

        for k in range(size):
            outcome.mean[frame, k] = mean[k]
            outcome.variance[frame, k] = variance[k]
    return written
