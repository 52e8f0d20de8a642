"""What the backends that work on AᵀA in double precision share, and the Gaussian sites of expectation propagation."""

from functools import cached_property
from typing import ClassVar

import numpy as np

from ..channels import OutputChannel
from ..numerics.arrays import Array, Field, Moments
from ..numerics.linear import inverse_factor
from .base import Backend

MOST_ENTRIES = 2**27
#: The least noise, as a share of the signal's power, that keeps the posterior's precision matrix invertible.
LEAST_NOISE = 1e-12
#: At that level the ridge in `_posterior` weighs as much as the prior. Where the prior must settle what the rows leave
#: open, the noise stays above this instead.
LEAST_NOISE_BESIDE_PRIOR = 1e-9


class OnNormalEquations(Backend):
    most_columns = 4096
    _by_frame: ClassVar[tuple[str, ...]] = ("_array", "_gram", "_matched")

    def obstacle(self) -> str | None:
        rows, columns = self.operator.shape
        if columns <= self.most_columns and rows * columns <= MOST_ENTRIES:
            return None
        return (
            f"the {self.name} backend takes at most {self.most_columns:,} real columns and {MOST_ENTRIES:,} entries, "
            f"and this matrix is {rows:,} × {columns:,}"
        )

    def frames_a_block(self) -> int:
        rows, columns = self.operator.shape
        return max(2**20 // (columns * max(rows, columns)), 1)

    def _prior_sites(self, belief: Moments, least_share: float) -> Field:
        """Gaussians with each prior's moments, and a variance of at least this share of the alphabet's power."""
        precision = 1 / np.maximum(belief.variance.astype(float), least_share * self.input.power)
        return Field(belief.mean * precision, precision)

    def _matched_sites(self, cavity: Field, belief: Moments, least_share: float) -> Field:
        """The sites that give the beliefs' moments, with a variance of at least this share of the cavity's."""
        flat, (mean, variance) = self.input.flattest_site, (np.asarray(part, float) for part in belief)
        # A belief wider than its cavity would need a negative precision. Such a site is made flat and keeps the mean
        # right, which makes far fewer errors than leaving it as it was.
        least = least_share / (cavity.precision + flat)
        precision = np.maximum(1 / np.maximum(variance, least) - cavity.precision, flat)
        return Field(mean * (precision + cavity.precision) - cavity.field, precision)

    def _posterior(self, precision: Array, field: Array, sites: Field) -> tuple[Moments, Array]:
        """The symbols' moments, and Z with covariance ZᵀZ. `precision` is the observations' part, and is consumed."""
        if len(precision) < self.numbers.size:
            precision = precision.repeat(self.numbers.size, axis=0)
        diagonal = np.einsum("bkk->bk", precision)
        diagonal *= 1 + LEAST_NOISE
        diagonal += sites.precision
        factor = inverse_factor(precision)
        mean = np.vecmat(np.matvec(factor, field + sites.field), factor)
        return Moments(mean, np.einsum("bjk,bjk->bk", factor, factor)), factor

    def _gaussian_posterior(self, noise: Array, sites: Field) -> tuple[Moments, Array]:
        return self._posterior(self._gram / noise[..., None], self._matched / noise, sites)

    @cached_property
    def _output(self) -> OutputChannel:
        """The output channel in double precision."""
        rows, columns = self.operator.shape
        least = LEAST_NOISE_BESIDE_PRIOR if self.input.is_continuous or columns > rows else LEAST_NOISE
        return self.output.in_double_precision(least)

    @cached_property
    def _loudness(self) -> Array:
        """The power of the observations, or of the signal if that is more, which no noise estimate should pass."""
        y, _, signal_power, *_ = self._output.observed
        return np.maximum(self._output.average(y**2), self._output.average(signal_power))

    @cached_property
    def _array(self) -> Array:
        return self.operator.toarray().astype(float, copy=False)

    @cached_property
    def _gram(self) -> Array:
        return np.asarray(self._array.mT @ self._array)

    @cached_property
    def _matched(self) -> Array:
        return np.asarray(np.vecmat(self._output.observed.values, self._array))


def cavity_of(posterior: Moments, site: Field) -> Field:
    """The posterior with a node's own site divided out."""
    precision = np.maximum(1 / posterior.variance - site.precision, 0)
    return Field(posterior.mean / posterior.variance - site.field, precision)
