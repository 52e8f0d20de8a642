"""What the backends that work on AᵀA in double precision share."""

from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from ..channels import noise_level
from ..numerics.arrays import Array, Field, Moments
from ..numerics.linear import column_products, inverse_factor
from ..numerics.threads import cached_without_lock
from .double_precision import InDoublePrecision

MOST_ENTRIES = 2**27
#: A block of frames holds this many numbers in its matrices.
BLOCK_ENTRIES = 2**20
#: The least noise, as a share of the signal's power, that keeps the posterior's precision matrix invertible.
LEAST_NOISE = 1e-12
#: At that level the ridge in `_posterior` weighs as much as the prior. Where the prior must settle what the rows leave
#: open, the noise stays above this instead.
LEAST_NOISE_BESIDE_PRIOR = 1e-9


class GaussianPosterior(NamedTuple):
    """Of the symbols, under a Gaussian site for each."""

    #: (B, K) each.
    marginals: Moments
    #: Z, (B, K, K), where the covariance is ZᵀZ.
    root: Array


class OnNormalEquations(InDoublePrecision):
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
        return max(BLOCK_ENTRIES // (columns * max(rows, columns)), 1)

    def _posterior(self, precision: Array, field: Array, sites: Field) -> GaussianPosterior:
        """Σ = (precision + diag λ)⁻¹ and μ = Σ·(field + γ). `precision` is the observations' part, and is consumed."""
        if len(precision) < self.numbers.size:
            precision = precision.repeat(self.numbers.size, axis=0)
        diagonal = np.einsum("bkk->bk", precision)
        diagonal *= 1 + LEAST_NOISE
        diagonal += sites.precision
        root = inverse_factor(precision)
        mean = np.vecmat(np.matvec(root, field + sites.field), root)
        return GaussianPosterior(Moments(mean, np.einsum("bjk,bjk->bk", root, root)), root)

    def _posterior_at_noise(self, noise: Array, sites: Field) -> GaussianPosterior:
        """Under Gaussian noise of variance (B, 1), whose part is AᵀA/σ² and Aᵀy/σ²."""
        return self._posterior(self._gram / noise[..., None], self._matched / noise, sites)

    @property
    def _least_noise_share(self) -> float:
        rows, columns = self.operator.shape
        needs_the_prior = self.input.is_continuous or columns > rows
        return LEAST_NOISE_BESIDE_PRIOR if needs_the_prior else LEAST_NOISE

    @cached_property
    def _observed_power(self) -> Array:
        return noise_level.observed_power(self._output)

    @cached_without_lock
    def _gram(self) -> Array:
        return column_products(self._array)

    @cached_without_lock
    def _matched(self) -> Array:
        """Aᵀy."""
        return np.asarray(np.vecmat(self._output.observed.values, self._array))
