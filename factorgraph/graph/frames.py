"""A problem in the one form that the backends work on: real coordinates, and one leading axis of frames."""

import math
from typing import NamedTuple

import numpy as np

from ..channels import Observed
from ..numerics.arrays import Array, Precision, in_precision
from ..priors import Binary, Constellation, Prior
from ..priors.base import check_alphabet
from ..priors.constellation import axes_of
from . import inputs, matrices
from .inputs import AnyMatrix
from .operator import Operator, split_rows

#: A product A·m is good to a few units in the last place; this many are taken as noise that is always there.
ROUNDING_UNITS = 4


class Frames(NamedTuple):
    operator: Operator
    observed: Observed
    #: The prior of a symbol or of its axes, and its weights (B or 1, nodes or 1, M), or None if they are equal.
    alphabet: Prior
    log_weights: Array | None

    @classmethod
    def of(cls, matrix: AnyMatrix, observations: Array, frame_shape: tuple[int, ...], prior: Prior) -> "Frames":
        dtype = inputs.working_precision(matrix, observations)
        complex_matrix = getattr(matrix, "dtype", dtype).kind == "c"
        complex_rows, complex_symbols = complex_matrix or observations.dtype.kind == "c", prior.is_complex
        if complex_symbols and not complex_rows:
            raise ValueError("prior is complex, but matrix and observations are real; pass the complex observations")
        y = observations.reshape(1, -1) if not frame_shape else inputs.flatten_frames(observations, frame_shape, 1)
        if complex_rows:
            y = split_rows(y.astype(in_precision(dtype, is_complex=True), copy=False))
        y = y.astype(dtype, copy=False)
        if len(y) < math.prod(frame_shape):
            y = np.broadcast_to(y, (math.prod(frame_shape), y.shape[1]))
        wrapped = matrices.wrap(matrix, in_precision(dtype, complex_matrix or complex_symbols), frame_shape)
        if complex_rows and not complex_symbols and isinstance(wrapped, matrices.ArrayMatrix):
            # The two halves of a row have their own energies here, so this is the stacked real problem.
            wrapped, complex_rows = matrices.ArrayMatrix(split_rows(wrapped.array)), False
        operator = Operator.of(wrapped, complex_symbols, complex_rows, dtype)
        observed = _observe(matrix, operator, y, prior.power / (1 + complex_symbols))
        alphabet, symbols = axes_of(prior) or prior, matrix.shape[-1]
        return cls(
            operator, observed, alphabet, log_weights_of(alphabet, frame_shape, symbols, dtype, alphabet is not prior)
        )


def _observe(matrix: AnyMatrix, operator: Operator, y: Array, symbol_power: float) -> Observed:
    energy, limits = operator.row_energy, np.finfo(y.dtype)
    power = symbol_power * (energy if energy.shape[1] == 1 else energy.mean(axis=1, keepdims=True))
    strongest, loudest = float(power.max()), float(max(y.max(), -y.min()))
    if not math.isfinite(strongest):
        matrices.explain_infinite_energy(matrix)
    resolution = (ROUNDING_UNITS * limits.eps) ** 2
    floor = resolution * np.where(power > 0, power, (min(loudest, 1e15) or 1.0) ** 2).astype(y.dtype)
    too_large = max(math.sqrt(strongest), loudest) > math.sqrt(float(limits.max) / y.shape[1]) / 100
    if too_large or floor.min() < 1e3 * limits.tiny:
        raise ValueError(
            f"matrix and observations are too large or too small for {y.dtype}; rescale both, or use float64"
        )
    informative = None if energy.all() else (energy > 0) | (power == 0)
    return Observed(y, informative, power, floor)


def log_weights_of(
    prior: Prior, frame_shape: tuple[int, ...], symbols: int, dtype: Precision, by_axis: bool = False
) -> Array | None:
    if not isinstance(prior, Binary | Constellation):  # These two have checked themselves.
        check_alphabet(np.asarray(prior.points), np.asarray(prior.weights))
    log_weights = prior.log_weights
    if log_weights is None:
        return None
    log_weights = np.atleast_2d(log_weights)
    by_symbol = log_weights[..., :: 1 + by_axis, 0]
    try:
        np.broadcast_to(by_symbol, (*frame_shape, symbols))
    except ValueError:
        raise ValueError(
            f"prior is for symbols of shape {by_symbol.shape}, but matrix and observations have "
            f"{(*frame_shape, symbols)}; give one prior for all symbols, or one for each"
        ) from None
    if by_axis and by_symbol.shape[-1] < symbols:
        log_weights = np.tile(log_weights, (symbols, 1))
    return inputs.flatten_frames(log_weights.astype(dtype), frame_shape, 2)
