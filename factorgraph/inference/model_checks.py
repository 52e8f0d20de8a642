"""Whether a finished batch fits the likelihood and the prior that it was given. Backends are those of all frames."""

import numpy as np

from ..backends import Backend
from ..backends.answer_checks import rows_present, too_noisy
from ..backends.batch import BatchState
from ..backends.normal_equations import LEAST_NOISE
from ..diagnostics import residuals, runs, symbol_size
from ..diagnostics.doubts import NO_FRAMES
from ..likelihoods.gaussian import is_plain_gaussian
from ..numerics.arrays import Array, Field, as_index, take_frames

#: A stated level below this many times the least that a backend works at means "no noise", and cannot be too high.
ABOVE_LEAST_NOISE = 100
#: Beliefs whose variances add up to less than this share of one symbol's power claim that every symbol is right.
FROZEN = 0.05
#: A run that has not settled has its say on the prior only if y has less than this share of the signal's power.
TOO_WEAK = 0.85


def is_too_noisy(backend: Backend, state: BatchState) -> Array:
    return too_noisy(backend.output, state)


def is_too_quiet(backend: Backend, state: BatchState) -> Array:
    tuning = state.messages.tuning
    if tuning is None or tuning.misfit is None or tuning.noise_variance is None or not backend.output.is_gaussian:
        return NO_FRAMES
    observed = backend.output.observed
    least_noise = take_frames(np.maximum(observed.floor, LEAST_NOISE * observed.signal_power), state.numbers)
    has_noise = (tuning.noise_variance > ABOVE_LEAST_NOISE * least_noise)[:, 0]
    has_noise = has_noise & (take_frames(np.ravel(observed.rows_present), state.numbers) > 0)
    return np.asarray(has_noise & residuals.too_quiet(tuning.misfit[:, 0], rows_present(backend.output, state)))


def is_sure_of_the_unlikely(backend: Backend, state: BatchState) -> Array:
    """Which frames' beliefs have frozen on symbols that the likelihood, which was not widened, all but rules out."""
    output = backend.output
    tuning = state.messages.tuning
    if output.is_gaussian or output.likelihood.is_learned or not backend.uses_ansatz or tuning is None:
        return NO_FRAMES
    if backend.input.is_continuous:  # Its beliefs never freeze.
        return NO_FRAMES
    mean, variance = state.messages.belief
    widths = np.array([fitted.parameters.get("W", 0.0) for fitted in output.fitted(tuning, variance[:, 0])])
    is_sure = (variance.sum(axis=1) < FROZEN * backend.input.power) & (widths == 0)
    if not is_sure.any():
        return NO_FRAMES
    own = backend.take(state.numbers)
    estimate = state.estimate(backend.input).astype(mean.dtype)
    return np.asarray(is_sure & own.output.is_unlikely(own.operator.forward(estimate)))


def has_offset(backend: Backend, state: BatchState) -> Array:
    if not is_plain_gaussian(backend.output.likelihood) or backend.is_linear or state.messages.tuning is None:
        return NO_FRAMES
    observed = backend.output.observed
    return residuals.has_offset(
        _residuals(backend, state),
        rows_present(backend.output, state),
        parts=backend.graph.shape[0] // backend.graph.matrix.shape[-2],
        rounding=take_frames(observed.negligible_power, state.numbers)[:, 0],
        signal_power=take_frames(observed.signal_power, state.numbers)[:, 0],
    )


def has_outlier(backend: Backend, state: BatchState) -> Array:
    if not is_plain_gaussian(backend.output.likelihood) or state.messages.tuning is None:
        return NO_FRAMES
    # Rounding, and rows that are still uncertain, are no outliers.
    allowance = take_frames(backend.output.observed.negligible_power, state.numbers)[:, 0]
    field_variance = state.messages.cavity.variance
    if field_variance.shape[1] > 1:
        allowance = allowance + field_variance.max(axis=1)
    return residuals.has_outlier(_residuals(backend, state), rows_present(backend.output, state), allowance)


def size_projection(backend: Backend, state: BatchState) -> Array:
    """What `symbol_size` tests, (B, 3) or (1, 3); zeros for a frame that has no say."""
    _, belief, (u, X), tuning, _, sums, _ = state.messages
    if tuning is None or backend.is_linear or not backend.input.is_bayesian:
        return np.zeros((1, 3))
    observed = take_frames(backend.output.observed, as_index(state.numbers))
    y = observed.values
    if sums is None:
        projection = symbol_size.projection_of_field(_linearised_field(backend, state), belief)
    elif backend.input.is_continuous and backend.output.likelihood.is_learned:
        return np.zeros((1, 3))  # Symbols of another size pass for more or less noise.
    elif backend.output.is_gaussian and tuning.noise_variance is not None:
        # Unsure beliefs add the trace of the field's covariance, of which sums give only the diagonal part. Twice
        # that bounds it. Where u is a draw from the posterior, and not its mean, they add nothing.
        most_expected = 0 if backend.draws_fields else 2 * X[:, 0] * y.shape[1]
        noise = np.maximum(tuning.residual_power, tuning.noise_variance) + observed.negligible_power
        projection = symbol_size.projection_of_residual(y, u, most_expected, noise)
    else:
        return np.zeros((1, 3))
    has_a_say = runs.is_nearly_at_rest(state.change, backend.input.power)
    if not has_a_say.all():
        has_a_say |= np.vecdot(y, y) < TOO_WEAK * y.shape[1] * observed.signal_power[:, 0]
    has_a_say = has_a_say & ~is_too_noisy(backend, state) & ~is_too_quiet(backend, state)
    return np.where(has_a_say[:, None], projection, 0)


def _linearised_field(backend: Backend, state: BatchState) -> Field:
    """With h = Aᵀg + Γ·m. Sums over the edges give that only where g is linear."""
    field, belief, cavity, tuning, *_ = state.messages
    if backend.output.is_gaussian or not backend.takes_turns:
        return field
    own = backend.take(state.numbers)
    score, _ = own.output(cavity, tuning)
    return field._replace(field=own.operator.adjoint(score.value) + field.precision * belief.mean)


def _residuals(backend: Backend, state: BatchState) -> Array:
    """y − u, or y alone where u is not kept: it is small beside an offset or an outlier that matters."""
    y = backend.output.observed.values[as_index(state.numbers)]
    u = state.messages.cavity.mean
    return np.asarray(y - u if u.size else y)
