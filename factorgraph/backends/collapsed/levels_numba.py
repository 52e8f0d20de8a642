"""Given the support: draws of the density, of the noise's and the slab's variance, and of the effects.

One eigendecomposition, over the effects or over the rows, whichever are fewer, serves for any two variances.
"""

import math
from typing import NamedTuple

import numpy as np

from ...numerics.arrays import Array
from ...numerics.compiled import inner_loop, part_of_kernel
from ...priors.spike_and_slab import LARGEST_DENSITY
from .records import DENSITY, NOISE, SCALE, Beliefs, Regression
from .support_numba import add_multiple, dot

#: Eigenvalues below this share of the largest are rounding.
LEAST_EIGENVALUE = 1e-13
METROPOLIS_STEPS = 12
#: An effect's signal-to-noise ratio stays below this, or with no effect at all its prior would let it overflow.
MOST_STRENGTH = 1e16


class Spectrum(NamedTuple):
    """Of the support's columns, each times the root of its share."""

    #: The squared singular values, the right singular vectors as rows, and y along the left ones.
    values: Array
    vectors: Array
    projections: Array
    #: The energy of y outside their span.
    rest: float


@part_of_kernel
def spectrum_of(data: Regression, shares: Array, members: Array) -> Spectrum:
    rows = data.y.size
    scaled = np.zeros((members.size, rows))
    for place in range(members.size):
        add_multiple(scaled[place], math.sqrt(shares[members[place]]), data.columns[members[place]])
    if members.size == 0 or rows == 0:
        return Spectrum(np.zeros(0), np.zeros((0, members.size)), np.zeros(0), dot(data.y, data.y))
    is_wide = members.size > rows
    values, eigenvectors = np.linalg.eigh(scaled.T @ scaled if is_wide else scaled @ scaled.T)
    first = 0
    while first < values.size and values[first] <= LEAST_EIGENVALUE * values[-1]:
        first += 1
    values = values[first:].copy()
    vectors = np.zeros((values.size, members.size))
    projections = np.zeros(values.size)
    matched = scaled @ data.y
    for index in range(values.size):
        vector = eigenvectors[:, first + index].copy()
        root = math.sqrt(values[index])
        if is_wide:
            add_multiple(vectors[index], 1 / root, scaled @ vector)
        else:
            add_multiple(vectors[index], 1.0, vector)
        projections[index] = dot(vectors[index], matched) / root
    return Spectrum(values, vectors, projections, max(dot(data.y, data.y) - dot(projections, projections), 0.0))


@inner_loop
def _log_prior(beliefs: Beliefs, noise: float, scale: float, density: float) -> float:
    """Of ln noise and ln scale, and the density's weight. If the scale is stated, the noise's deviation is uniform."""
    strength = scale * beliefs.typical_energy / noise
    if not beliefs.is_scale_open:
        return -math.log(strength) / 2
    effects = 1 + density * beliefs.shares.size
    chi_square = beliefs.total_strength / effects / strength
    of_density = 0.0 if beliefs.densities.size else math.log(1 / effects**2 + beliefs.weight_of_many)
    return (math.log(chi_square) - chi_square) / 2 + of_density


@part_of_kernel
def draw_density(beliefs: Beliefs, effects: int, symbols: int, levels: Array, rng: np.random.Generator) -> None:
    """The support proposes it, and the prior of the variances may refuse."""
    density = min(rng.beta(beliefs.effects + effects, beliefs.zeros + symbols - effects), LARGEST_DENSITY)
    gain = _log_prior(beliefs, levels[NOISE], levels[SCALE], density)
    gain -= _log_prior(beliefs, levels[NOISE], levels[SCALE], levels[DENSITY])
    if math.log(rng.random()) < gain:
        levels[DENSITY] = density


@inner_loop
def _log_likelihood(spectrum: Spectrum, freedom: float, noise: float, scale: float) -> float:
    """ln P(y | support, variances), up to a constant."""
    twice = (freedom - spectrum.values.size) * math.log(noise) + spectrum.rest / noise
    for index in range(spectrum.values.size):
        variance = noise + scale * spectrum.values[index]
        twice += math.log(variance) + spectrum.projections[index] ** 2 / variance
    return -twice / 2


@part_of_kernel
def draw_variances(
    spectrum: Spectrum, freedom: float, beliefs: Beliefs, levels: Array, rng: np.random.Generator
) -> None:
    """Metropolis steps, of the noise and the scale in turn. Each is as long as its rows or its effects suggest."""
    height = _log_likelihood(spectrum, freedom, levels[NOISE], levels[SCALE])
    height += _log_prior(beliefs, levels[NOISE], levels[SCALE], levels[DENSITY])
    for step in range(METROPOLIS_STEPS):
        noise = levels[NOISE]
        scale = levels[SCALE]
        stride = 6 * (2 * rng.random() - 1)
        if step % 2 == 0:
            noise *= math.exp(stride / math.sqrt(max(freedom - spectrum.values.size, 0.0) + 2))
        elif beliefs.is_scale_open:
            scale *= math.exp(stride / math.sqrt(spectrum.values.size + 2))
        if not beliefs.least_noise <= noise <= beliefs.most_noise:
            continue
        if scale > levels[SCALE] and scale * beliefs.typical_energy > MOST_STRENGTH * noise:
            continue
        proposed = _log_likelihood(spectrum, freedom, noise, scale) + _log_prior(beliefs, noise, scale, levels[DENSITY])
        if math.log(rng.random()) < proposed - height:
            height = proposed
            levels[NOISE] = noise
            levels[SCALE] = scale


@part_of_kernel
def draw_effects(
    spectrum: Spectrum, shares: Array, members: Array, levels: Array, means: Array, rng: np.random.Generator
) -> Array:
    """All the real columns' values. Their mean is added to `means`."""
    ridge = levels[NOISE] / levels[SCALE]
    mean = np.zeros(members.size)
    deviation = np.zeros(members.size)
    for place in range(members.size):
        deviation[place] = math.sqrt(levels[SCALE]) * rng.standard_normal()
    for index in range(spectrum.values.size):
        value = spectrum.values[index]
        vector = spectrum.vectors[index]
        add_multiple(mean, math.sqrt(value) * spectrum.projections[index] / (value + ridge), vector)
        # The data narrow a draw from the slab along each singular vector.
        add_multiple(deviation, (math.sqrt(ridge / (value + ridge)) - 1) * dot(vector, deviation), vector)
    effects = np.zeros(shares.size)
    for place in range(members.size):
        column = members[place]
        root = math.sqrt(shares[column])
        means[column] += root * mean[place]
        effects[column] = root * (mean[place] + deviation[place])
    return effects
