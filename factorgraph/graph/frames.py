"""A problem in the one form that the backends work on: real coordinates, and one leading axis of frames."""

import math
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from ..channels import Observed
from ..likelihoods import AdditiveNoise, CorrelatedGaussian, Gaussian, Likelihood
from ..likelihoods.base import check_complex, is_by_part, is_plain_noise
from ..likelihoods.correlated import covariance_for
from ..likelihoods.field_probes import power_correction
from ..likelihoods.gaussian import is_plain_gaussian
from ..likelihoods.quantised import Quantised, check_are_values
from ..likelihoods.rows import check_fit, side_of
from ..matrices import inputs, out_of_core, whitening
from ..matrices.base import Matrix, split_rows
from ..matrices.inputs import AnyMatrix
from ..matrices.operator import COMPLEX_GAIN, Operator, real_coordinates
from ..matrices.scaled_rows import with_scaled_rows
from ..numerics.arrays import Array, Precision, as_pairs, in_precision
from ..numerics.overrides import behaves_as
from ..priors import AnyPrior, Binary, Constellation, ContinuousPrior, Prior, SpikeAndSlab
from ..priors.base import check_alphabet
from ..priors.constellation import axes_of
from ..priors.spike_and_slab import differs_by_symbol

#: A product A·m is good to a few units in the last place; this many are taken as noise that is always there.
ROUNDING_UNITS = 4
#: A frame's largest observation must be 0 or above this in single precision, or its rounding variance underflows.
SMALLEST_IN_SINGLE = 1e-12
#: It must also be below this, or sums of squares overflow.
LARGEST_IN_SINGLE = 1e16
#: Where the observations set the scale of the rounding error, it is capped here, so that its square stays finite.
LARGEST_ROUNDING_SCALE = 1e15
#: Values must be this factor smaller than those whose sum of squares overflows, to leave the messages room.
OVERFLOW_MARGIN = 100
#: The rounding variance must be this factor above the smallest normal number, so that dividing by it is safe.
UNDERFLOW_MARGIN = 1e3
#: A mean whose square is this many times what is expected of it is an offset, among at least that many rows.
LARGE_OFFSET = 3.0
LEAST_ROWS_FOR_OFFSET = 16


class OutOfRangeError(ValueError):
    """The squares of the matrix or of the observations do not fit the working precision."""


class Frames(NamedTuple):
    operator: Operator
    observed: Observed
    #: The prior of a symbol or of its axes, and its weights (B or 1, nodes or 1, M), or None if they are equal.
    alphabet: Prior
    log_weights: Array | None
    #: The likelihood of one of these real rows, and what ln P(y) gains, (B or 1,), in going back to the user's own.
    likelihood: Likelihood
    log_jacobian: Array
    #: (B or 1, 1): E|b|², or what each frame's observations suggest if the prior is still to learn it.
    powers: Array

    @classmethod
    def of(
        cls, matrix: AnyMatrix, observations: Array, frame_shape: tuple[int, ...], prior: Prior, likelihood: Likelihood
    ) -> "Frames":
        """Single-precision input whose squares need a wider range is worked on in double precision."""
        given_precision = inputs.working_precision(matrix, observations)
        if given_precision == np.float32 and _suit_single_precision(observations):
            with suppress(OutOfRangeError):
                return cls._in_precision(given_precision, matrix, observations, frame_shape, prior, likelihood)
        return cls._in_precision(np.dtype(np.float64), matrix, observations, frame_shape, prior, likelihood)

    @classmethod
    def without_rows(cls, shape: tuple[int, ...], prior: Prior) -> "Frames":
        """For symbols (…, K). One row of zeros stands in, which says nothing of them."""
        y = np.zeros((*shape[:-1], 1), complex if prior.is_complex else float)
        return cls.of(np.zeros((1, shape[-1])), y, shape[:-1], prior, Gaussian(1.0))

    def with_prior(self, prior: AnyPrior, frame_shape: tuple[int, ...], symbols: int) -> "Frames":
        """For a prior of about the same power."""
        alphabet, log_weights = _alphabet(prior, frame_shape, symbols, self.observed.values.dtype)
        return self._replace(alphabet=alphabet, log_weights=log_weights)

    @classmethod
    def _in_precision(
        cls,
        dtype: Precision,
        matrix: AnyMatrix,
        observations: Array,
        frame_shape: tuple[int, ...],
        prior: Prior,
        likelihood: Likelihood,
    ) -> "Frames":
        rows = _flatten(matrix, observations, frame_shape, prior, likelihood, dtype)
        rows = _whiten(rows, frame_shape)
        is_complex = np.iscomplexobj(rows.y)
        likelihood, gain = _likelihood_of_real_rows(rows.likelihood, is_complex)
        operator = _real_operator(rows, prior.is_complex, gain, dtype)
        y, side = _real_observations(rows, gain, math.prod(frame_shape))

        powers = _symbol_powers(prior, operator, y)
        coordinate_power = powers / real_coordinates(prior.is_complex)
        observed = _observe(matrix, operator, y, coordinate_power, side, _relative_rounding(matrix, observations))
        if not is_plain_gaussian(likelihood):
            observed = _with_stand_ins(observed, isinstance(likelihood, AdditiveNoise))
            if behaves_as(likelihood, Quantised):
                check_are_values(likelihood, observed.values)
        if _has_guessed_power(prior, likelihood):
            factors = power_correction(likelihood, observed.values, observed.side, observed.signal_power)
            powers = factors * powers
            scaled = {name: (factors * getattr(observed, name)).astype(dtype) for name in ("signal_power", "floor")}
            observed = observed._replace(**scaled)

        alphabet, log_weights = _alphabet(prior, frame_shape, matrix.shape[-1], dtype)
        log_jacobian = _log_jacobian(rows, observed, gain)
        return cls(operator, observed, alphabet, log_weights, likelihood, log_jacobian, np.atleast_2d(powers))


class FlatRows(NamedTuple):
    """The problem on its way to `Frames`: it has one leading axis of frames, but its rows may still be complex."""

    matrix: Matrix
    #: (B or 1, N), with 0 for a missing observation.
    y: Array
    #: (B or 1, N): false for a missing observation. None if there is none.
    present: Array | None
    likelihood: Likelihood
    #: The likelihood's side information, (B or 1, N or 1) each.
    side: dict[str, Array]
    #: From whitening: what the rows of `matrix` are still to be multiplied by, and ln of the change's determinant.
    scales: Array | None
    log_determinant: Array


def leaves_rows_alone(likelihood: Likelihood) -> bool:
    """Whether it is among the likelihoods that all give the same `Frames`, but for their `likelihood`."""
    return is_plain_noise(likelihood) and not isinstance(likelihood, CorrelatedGaussian)


def _suit_single_precision(observations: Array) -> bool:
    """Each frame is looked at, since a matrix whose squares all underflow would pass for one of zeros."""
    with np.errstate(over="ignore"):
        y = np.ma.filled(observations, 0)
        if y.dtype.kind == "c":
            y = as_pairs(y)
        elif y.dtype.kind != "f":
            y = y.astype(np.float32)
        largest = np.maximum(y.max(axis=-1), -y.min(axis=-1)).astype(float)
    is_in_range = (largest > SMALLEST_IN_SINGLE) & (largest < LARGEST_IN_SINGLE)
    return bool(np.all(is_in_range | (largest == 0)))


def _flatten(
    matrix: AnyMatrix,
    observations: Array,
    frame_shape: tuple[int, ...],
    prior: Prior,
    likelihood: Likelihood,
    dtype: Precision,
) -> FlatRows:
    """Give the user's arrays one leading axis of frames, and the working precision."""
    complex_matrix = getattr(matrix, "dtype", dtype).kind == "c"
    complex_rows = complex_matrix or observations.dtype.kind == "c"
    if prior.is_complex and not complex_rows:
        raise ValueError("prior is complex, but matrix and observations are real; pass the complex observations")
    check_complex(likelihood, complex_rows)

    y = np.ma.filled(observations, 0)
    y = inputs.flatten_frames(y, frame_shape, own_axes=1) if frame_shape else y[None]
    y = y.astype(in_precision(dtype, complex_rows), copy=False)
    present = _present(observations, frame_shape)
    matrix_dtype = in_precision(dtype, complex_matrix or prior.is_complex)
    wrapped = out_of_core.wrap(matrix, matrix_dtype, frame_shape)
    side = _side_information(likelihood, frame_shape, matrix.shape[-2], present)
    return FlatRows(wrapped, y, present, likelihood, side, scales=None, log_determinant=np.zeros(1))


def _present(observations: Array, frame_shape: tuple[int, ...]) -> Array | None:
    """Which observations are not masked, (B or 1, N), or None if none is masked."""
    if not np.ma.is_masked(observations):
        return None
    present = inputs.flatten_frames(~np.ma.getmaskarray(observations), frame_shape, own_axes=1)
    if not present.any():
        raise ValueError("every observation is masked, so there is nothing to infer from")
    frames_share_mask = (present == present[0]).all()
    if frames_share_mask:
        return present[:1]
    return present


def _side_information(
    likelihood: Likelihood, frame_shape: tuple[int, ...], row_count: int, present: Array | None
) -> dict[str, Array]:
    """The likelihood's side information, (B or 1, N or 1) each. It must be finite where an observation is present."""
    side = {}
    for name, values in side_of(likelihood).items():
        check_fit(likelihood, name, values.shape, (*frame_shape, row_count))
        side[name] = inputs.flatten_frames(values, frame_shape, own_axes=1)
        is_acceptable = np.isfinite(side[name])
        if present is not None:
            is_acceptable = is_acceptable | ~present
        if not is_acceptable.all():
            inputs.check_finite(f"{type(likelihood).__name__}.{name}", values, "replace it, or mask its observation")
    return side


def _whiten(rows: FlatRows, frame_shape: tuple[int, ...]) -> FlatRows:
    """Make Gaussian noise of a known covariance, or of known variances, white. Other noise is left as it is."""
    noise = rows.likelihood
    if isinstance(noise, CorrelatedGaussian) and not noise.is_learned:
        covariance = _known_covariance(noise, rows.y, frame_shape)
        white = whitening.by_covariance(rows.matrix, rows.y, covariance, rows.present)
    elif rows.side and is_plain_gaussian(noise):
        white = whitening.by_variances(rows.matrix, rows.y, rows.side["variance"], rows.present)
    else:
        return rows
    white_noise = Gaussian(white.level.item() if white.level.size == 1 else white.level)
    return rows._replace(
        matrix=white.matrix,
        y=white.observations,
        likelihood=white_noise,
        side=side_of(white_noise),
        scales=white.scales,
        log_determinant=white.log_determinant,
    )


def _known_covariance(noise: CorrelatedGaussian, y: Array, frame_shape: tuple[int, ...]) -> Array:
    """(B or 1, N, N)."""
    if type(noise).log_density is not CorrelatedGaussian.log_density:
        raise ValueError(f"whitening would ignore {type(noise).__name__}.log_density; subclass Likelihood instead")
    covariance = covariance_for(noise, (*frame_shape, y.shape[1]), np.iscomplexobj(y))
    return inputs.flatten_frames(covariance, frame_shape, own_axes=2)


def _likelihood_of_real_rows(likelihood: Likelihood, is_complex: bool) -> tuple[Likelihood, float]:
    """The likelihood of one real row, and the gain that the two halves of a complex row are multiplied by."""
    if is_by_part(likelihood):
        likelihood = likelihood.for_parts(real_coordinates(is_complex))
    gain = 1.0 if is_by_part(likelihood) else COMPLEX_GAIN
    return likelihood, gain


def _real_operator(rows: FlatRows, complex_symbols: bool, gain: float, dtype: Precision) -> Operator:
    """The matrix as a real map, with its rows scaled, and zero where an observation is missing."""
    matrix = rows.matrix
    present = rows.present
    scales = _row_scales(rows, dtype)
    complex_rows = np.iscomplexobj(rows.y)
    if complex_rows and not complex_symbols:
        # With real symbols the two halves of a row differ in energy, so they become two rows if the matrix allows it.
        split = matrix.with_split_rows(gain)
        if split is not None:
            matrix = split
            complex_rows = False
            if scales is not None:
                scales = scales.repeat(2, axis=1)
            if present is not None:
                present = present.repeat(2, axis=1)
    if scales is not None:
        matrix = with_scaled_rows(matrix, scales)
    return Operator.of(matrix, complex_symbols, complex_rows, dtype, gain, present)


def _row_scales(rows: FlatRows, dtype: Precision) -> Array | None:
    """The scales from whitening, with 0 for each missing row. None if no row needs one."""
    if rows.present is None:
        return rows.scales
    scales = 1 if rows.scales is None else rows.scales
    return np.where(rows.present, scales, 0).astype(dtype)


def _real_observations(rows: FlatRows, gain: float, frame_count: int) -> tuple[Array, dict[str, Array]]:
    """y as (B, N), where N counts real rows, and the side information to match."""
    y = rows.y
    side = rows.side
    if np.iscomplexobj(y):
        y = split_rows(y, gain)
        side = {name: _for_both_halves(values) for name, values in side.items()}
    if len(y) < frame_count:
        y = np.broadcast_to(y, (frame_count, y.shape[1]))
    return y, side


def _for_both_halves(values: Array) -> Array:
    """A copy with each row's value twice, unless one value stands for all rows."""
    if values.shape[1] == 1:
        return values.copy()
    return values.repeat(2, axis=1)


def _log_jacobian(rows: FlatRows, observed: Observed, gain: float) -> Array:
    """What ln P(y) gains in going back from whitened, split rows to the user's own."""
    if not np.iscomplexobj(rows.y):
        return rows.log_determinant
    from_whitening = 2 * rows.log_determinant  # It acts on the real and on the imaginary parts.
    from_gain = np.ravel(observed.rows_present) * np.log(gain)
    return np.asarray(from_whitening + from_gain)


def _symbol_powers(prior: AnyPrior, operator: Operator, y: Array) -> Array | float:
    """E|b|². If the prior is still to learn it, it is each frame's estimate from y, as if there were no noise."""
    if not (isinstance(prior, SpikeAndSlab) and (prior.is_learned or differs_by_symbol(prior))):
        return prior.power
    if not prior.is_learned:
        return np.reshape(np.mean(prior.density * prior.variance, axis=-1), (-1, 1))
    # Both sums count a complex row once, as the mean of its two halves.
    rows_present = np.reshape(operator.rows_present, (-1, 1))
    matrix_energy = operator.row_energy.mean(axis=1, keepdims=True) * rows_present
    sum_of_squares = np.square(_without_offset(operator, y), dtype=float).sum(axis=1, keepdims=True)
    observed_power = sum_of_squares * operator.matrix.shape[1] / y.shape[1]
    divisor = np.where(matrix_energy > 0, matrix_energy, np.inf)
    powers = real_coordinates(prior.is_complex) * observed_power / divisor
    # A frame of zeros gives no estimate, so it takes the mean over the frames.
    fallback = powers.mean() or 1.0
    return np.where(powers > 0, powers, fallback)


def _without_offset(operator: Operator, y: Array) -> Array:
    """y less its mean, in frames where that dominates and yet the columns hardly point along it."""
    if y.shape[1] < LEAST_ROWS_FOR_OFFSET:
        return y
    means = y.mean(axis=1, keepdims=True)
    is_offset = means**2 > LARGE_OFFSET * y.var(axis=1, keepdims=True)
    if not is_offset.any():
        return y
    along = np.mean(np.square(operator.adjoint(np.ones_like(y))), axis=1, keepdims=True)
    # Independent entries give a column's sum the column's energy.
    is_offset &= along < LARGE_OFFSET * operator.column_energy.mean(axis=1, keepdims=True)
    return np.asarray(y - is_offset * means)


def _has_guessed_power(prior: AnyPrior, likelihood: Likelihood) -> bool:
    """Whether the symbols' power was read off observations that need not be in the units of the field."""
    is_open = isinstance(prior, SpikeAndSlab) and prior.is_learned
    return is_open and not (isinstance(likelihood, AdditiveNoise) or likelihood.is_learned)


def _relative_rounding(matrix: AnyMatrix, observations: Array) -> float:
    """The relative error of A·m. It follows the user's precision, even if the work is done in a higher one."""
    given_precision = inputs.working_precision(matrix, observations)
    return ROUNDING_UNITS * float(np.finfo(given_precision).eps)


def _observe(
    matrix: AnyMatrix,
    operator: Operator,
    y: Array,
    coordinate_power: Array | float,
    side: dict[str, Array],
    rounding: float,
) -> Observed:
    """y with what tuning needs to know about it, checked to be in range. `matrix` is the user's own, for the errors."""
    signal_power = _signal_power(operator, coordinate_power, y.dtype)
    largest_power = float(signal_power.max())
    if not math.isfinite(largest_power):
        _explain_infinite_energy(matrix)
    largest_observation = float(max(y.max(), -y.min()))
    floor = _rounding_variance(signal_power, largest_observation, rounding)
    _check_range(y, max(math.sqrt(largest_power), largest_observation), floor)
    informative = _informative_rows(operator, signal_power)
    return Observed(y, informative, signal_power, floor, operator.present, side)


def _signal_power(operator: Operator, coordinate_power: Array | float, dtype: Precision) -> Array:
    """The mean square of the noiseless field, (B or 1, 1)."""
    energy = operator.row_energy
    with np.errstate(over="ignore"):
        if energy.shape[1] > 1:
            energy = energy.mean(axis=1, keepdims=True)
        return np.asarray(coordinate_power * energy, dtype)


def _rounding_variance(signal_power: Array, largest_observation: float, rounding: float) -> Array:
    """Rounding error as a variance. A frame with no signal takes its scale from the observations."""
    fallback_scale = min(largest_observation, LARGEST_ROUNDING_SCALE) or 1.0
    power = np.where(signal_power > 0, signal_power, fallback_scale**2).astype(signal_power.dtype)
    return np.asarray(rounding**2 * power)


def _check_range(y: Array, largest_value: float, floor: Array) -> None:
    limits = np.finfo(y.dtype)
    overflowing_value = math.sqrt(float(limits.max) / y.shape[1])
    is_too_large = largest_value > overflowing_value / OVERFLOW_MARGIN
    is_too_small = floor.min() < UNDERFLOW_MARGIN * limits.tiny
    if is_too_large or is_too_small:
        raise OutOfRangeError(f"matrix and observations are too large or too small for {y.dtype}; rescale both")


def _informative_rows(operator: Operator, signal_power: Array) -> Array | None:
    """False for a row that is zero or missing, unless its whole frame is. None if there is no such row."""
    informative: Array | None = None
    if not operator.row_energy.all():
        informative = (operator.row_energy > 0) | (signal_power == 0)
    if operator.present is None:
        return informative
    is_empty_frame = ~operator.present.any(axis=1, keepdims=True)
    counted: Array = operator.present | is_empty_frame
    if informative is None:
        return counted
    return np.asarray(informative & counted)


def _explain_infinite_energy(matrix: AnyMatrix) -> None:
    """The energies double as the check for NaN, so the matrix is searched only once they have failed."""
    if inputs.is_out_of_core(matrix):
        out_of_core.check_finite(matrix)
    elif isinstance(matrix, np.ndarray):
        inputs.check_finite("matrix", matrix)
    raise OutOfRangeError("matrix gives NaN, or its squares overflow; check its entries, and rescale it")


def _with_stand_ins(observed: Observed, is_additive: bool) -> Observed:
    """A likelihood may refuse a y of 0, so each missing observation copies one that is there. None of them counts."""
    present = observed.present
    if present is None:
        return observed
    first_present = np.unravel_index(np.argmax(present), present.shape)

    def filled(values: Array) -> Array:
        stand_in = np.broadcast_to(values, observed.values.shape)[first_present]
        return np.where(present, values, stand_in)

    # Additive noise accepts any y, so only its side information needs stand-ins.
    y = observed.values if is_additive else filled(observed.values)
    side = {name: filled(values) for name, values in observed.side.items()}
    return observed._replace(values=y, side=side)


def _alphabet(prior: Any, frame_shape: tuple[int, ...], symbols: int, dtype: Precision) -> tuple[Prior, Array | None]:
    """The prior of a node, and its log-weights."""
    alphabet = axes_of(prior) or prior
    return alphabet, log_weights_of(alphabet, frame_shape, symbols, dtype, by_axis=alphabet is not prior)


def log_weights_of(
    prior: AnyPrior, frame_shape: tuple[int, ...], symbols: int, dtype: Precision, by_axis: bool = False
) -> Array | None:
    """The prior's log-weights, (B or 1, nodes or 1, M), or None if they are equal or the prior is continuous.

    With `by_axis` each symbol is two nodes: its real axis, then its imaginary axis.
    """
    if isinstance(prior, ContinuousPrior):
        return None
    if not isinstance(prior, Binary | Constellation):  # These two have checked themselves.
        check_alphabet(np.asarray(prior.points), np.asarray(prior.weights))
    log_weights = prior.log_weights
    if log_weights is None:
        return None
    log_weights = np.atleast_2d(log_weights)
    nodes_per_symbol = 2 if by_axis else 1
    by_symbol = log_weights[..., ::nodes_per_symbol, 0]
    try:
        np.broadcast_to(by_symbol, (*frame_shape, symbols))
    except ValueError:
        raise ValueError(
            f"prior is for symbols of shape {by_symbol.shape}, but matrix and observations have "
            f"{(*frame_shape, symbols)}; give one prior for all symbols, or one for each"
        ) from None
    if by_axis and by_symbol.shape[-1] < symbols:
        # All symbols share one pair of axes. A pair does not broadcast along the nodes, so it is repeated.
        log_weights = np.tile(log_weights, (symbols, 1))
    return inputs.flatten_frames(log_weights.astype(dtype), frame_shape, own_axes=2)
