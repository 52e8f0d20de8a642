"""Learning a matrix under noise that is not Gaussian, by Fisher's scoring.

P. J. Green, "Iteratively reweighted least squares for maximum likelihood estimation, and some robust and resistant
alternatives", Journal of the Royal Statistical Society B 46, 1984.
"""

from collections.abc import Sequence

import attrs
import numpy as np

from ..diagnostics.noise_shape import shape_of
from ..likelihoods import AdditiveNoise, Cavity, GaussianMixture, Likelihood, Quantised
from ..likelihoods.blurred import Blurred, smoothed_quickly
from ..numerics.arrays import Array, as_complex, as_pairs

#: A mixture is far slower to detect under, so it is taken only if it is worth this factor in the noise's power.
LEAST_GAIN = 1.5
#: A mixture is fitted to residuals whose fields are taken as uncertain by this share of their power.
FIELD_SHARE = 1e-3
#: The matrix's error is stated to the detector in steps, so many to a factor of two.
STEPS_AN_OCTAVE = 4


def working_residuals(
    noises: Sequence[Likelihood], observations: Array, fields: Array, field_variances: Array, present: Array
) -> tuple[Array, Array]:
    """g/J for each observation, (B, T, N), and 1/J for each block, where g is the score and J Fisher's information.

    Under Gaussian noise these are the residuals and their variance.
    """
    residuals = np.zeros_like(observations)
    levels = np.empty(len(observations))
    for block, noise in enumerate(noises):
        seen = present[block]
        scored = _scored(noise, observations[block, seen], fields[block, seen], field_variances[block])
        residuals[block, seen], levels[block] = scored
    return residuals, levels


def fitted_to(residuals: Array, noise: Likelihood, previous: Likelihood | None = None) -> Likelihood:
    """An additive noise with what it leaves open learned from white residuals, (S,)."""
    values = _as_real(residuals)
    field_variance = np.array([FIELD_SHARE * np.mean(values**2)])
    return noise.learn(Cavity(values, np.zeros(values.size), field_variance), previous)


def is_worth_a_mixture(residuals: Array) -> bool:
    """Of one block's white residuals, (S,)."""
    values = _as_real(residuals)
    if not shape_of([values[None]]).is_not_gaussian().any():
        return False
    power = float(np.mean(values**2))
    _, level = _scored(fitted_to(values, GaussianMixture()), values, np.zeros(values.size), FIELD_SHARE * power)
    return power > LEAST_GAIN * level


def _as_real(values: Array) -> Array:
    """Each part of a complex number, times √2, has the whole additive noise."""
    return np.sqrt(2) * as_pairs(values) if np.iscomplexobj(values) else values


def with_matrix_error(noise: Likelihood, error: Array) -> Likelihood:
    """With Gaussian noise of a variance (…, 1) added. A noise that is learned takes that in by itself."""
    if noise.is_learned:
        return noise
    if isinstance(noise, Quantised):
        return attrs.evolve(noise, variance=(noise.variance or 0) + float(error.mean()))
    assert isinstance(noise, AdditiveNoise)
    # Rounded up to a few values, so that frames share the sampler's tables.
    steps = np.ceil(STEPS_AN_OCTAVE * np.log2(np.maximum(error, np.finfo(float).tiny)))
    return Blurred(noise, 2 ** (steps / STEPS_AN_OCTAVE))


def _scored(noise: Likelihood, y: Array, field: Array, field_variance: float) -> tuple[Array, float]:
    if not np.iscomplexobj(y):
        return _scored_parts(noise.for_parts(1), y, field, field_variance)
    if isinstance(noise, AdditiveNoise):
        residuals, level = _scored_parts(noise, _as_real(y), _as_real(field), field_variance)
        return as_complex(residuals) / np.sqrt(2), level
    residuals, level = _scored_parts(noise.for_parts(2), as_pairs(y), as_pairs(field), field_variance / 2)
    return as_complex(residuals), 2 * level


def _scored_parts(noise: Likelihood, y: Array, field: Array, field_variance: float) -> tuple[Array, float]:
    _, score, curvature, _ = smoothed_quickly(noise, y, field, field_variance)
    # The two agree if the noise is right, and the larger never overshoots.
    information = max(np.mean(score**2), -np.mean(curvature), np.finfo(float).tiny)
    return score / information, float(1 / information)
