"""Gaussian noise that is correlated from row to row."""

from typing import Any

import attrs
import numpy as np

from ..numerics.arrays import SAME_ARRAY, Array, read_only
from ..numerics.foreign import as_array
from ..numerics.labels import check_same_order, labels_of
from ..numerics.quadrature import log_normal
from .base import AdditiveNoise
from .gaussian import Gaussian, stated
from .rows import check_fit

#: A covariance may differ from its conjugate transpose by this share of its diagonal, as single precision makes it.
ASYMMETRY = 1e-5


def _as_covariance(values: Any) -> Array | None:
    if values is None:
        return None
    matrix = as_array(values)
    if matrix.dtype.kind not in "iufc" or matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2] or not matrix.size:
        mend = "; for a level on each row use Gaussian(variances)" if matrix.ndim == 1 else ""
        raise ValueError(f"covariance must be numbers of shape (…, N, N), not {matrix.dtype} {matrix.shape}{mend}")
    if not np.isfinite(matrix).all():
        raise ValueError("covariance must be finite")
    if len(labels := labels_of(matrix)) == 2:
        check_same_order({"covariance.index": labels[0], "covariance.columns": labels[1]}, "rows")
    matrix = read_only(matrix, np.result_type(matrix, float))
    roots = np.sqrt(np.abs(np.diagonal(matrix, 0, -2, -1)))
    if np.any(np.abs(matrix - matrix.conj().mT) > ASYMMETRY * roots[..., None] * roots[..., None, :]):
        raise ValueError("covariance must equal its conjugate transpose: it is E[n·nᴴ]")
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        least = np.linalg.eigvalsh(matrix).min()
        raise ValueError(
            f"covariance must be positive definite, but has the eigenvalue {least:.3g}; add some white noise to it"
        ) from None
    return matrix


@attrs.frozen(repr=False)
class CorrelatedGaussian(AdditiveNoise):
    """Gaussian noise with a covariance between the rows of a frame, as an interferer gives it.

    The matrix and the observations are whitened, so every backend and ansatz takes it.

    Parameters
    ----------
    covariance : array_like, optional
        E[n·nᴴ], (…, N, N), real or complex. With none given, and ``pool=True``, it is learned from all frames. That
        takes several times N of them. The learned one is on ``result.likelihood``.
    diagonal : bool
        Whether to learn only a level for each row, which takes far fewer frames.

    Examples
    --------
    >>> hum = CorrelatedGaussian(0.01 * np.eye(2) + 100 * np.ones((2, 2)))  # Both rows hear it alike.
    >>> fg.infer([[1.0], [0.5]], [8.0, 8.5], likelihood=hum).estimate
    array([-1.])
    """

    covariance: Array | None = attrs.field(default=None, converter=_as_covariance, eq=SAME_ARRAY, hash=False)
    diagonal: bool = attrs.field(default=False, kw_only=True)

    def __attrs_post_init__(self) -> None:
        if self.diagonal and self.covariance is not None:
            raise ValueError("diagonal=True is for a covariance that is learned; state levels as Gaussian(variances)")

    @property
    def is_learned(self) -> bool:
        """Whether the covariance is left to be learned."""
        return self.covariance is None

    @property
    def variance(self) -> Any:
        """E|n|², averaged over the rows; None until the covariance is known."""
        return None if self.covariance is None else np.diagonal(self.covariance, 0, -2, -1).real.mean(axis=-1)[()]

    def log_density(self, noise: Array) -> Array:  # type: ignore[override]
        """For real noise (…, N): ln of each row's density given the rows before it. Their sum is the frame's."""
        root = _root(self, noise.shape, is_complex=False)
        deviations = np.diagonal(root, 0, -2, -1)
        return log_normal(np.linalg.solve(root, noise[..., None])[..., 0] * deviations, deviations**2)

    def sample(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:  # type: ignore[override]
        """Real draws (…, N)."""
        return self.observe(np.zeros(shape), rng)

    def observe(self, field: Array, rng: np.random.Generator) -> Array:
        """The field (…, N) plus noise, which is circularly symmetric if the field is complex."""
        white = Gaussian(1.0).observe(np.zeros_like(field, np.result_type(field, float)), rng)
        return np.asarray(field + np.matvec(_root(self, field.shape, np.iscomplexobj(field)), white))

    def __repr__(self) -> str:
        given = "diagonal=True" * self.diagonal if self.covariance is None else f"<{self.covariance.shape}>"
        return f"{type(self).__name__}({given})"


def covariance_for(noise: CorrelatedGaussian, shape: tuple[int, ...], is_complex: bool) -> Array:
    """The covariance, if it suits observations of this shape and kind."""
    covariance = stated(noise.covariance, noise, "covariance")
    if covariance.shape[-1:] != shape[-1:]:
        raise ValueError(f"covariance has shape {covariance.shape}, but the observations have shape {shape}")
    check_fit(noise, "covariance, less its last axis,", covariance.shape[:-1], shape)
    if not is_complex and covariance.imag.any():
        raise ValueError("covariance is complex, but matrix and observations are real")
    return covariance if is_complex else covariance.real


def _root(noise: CorrelatedGaussian, shape: tuple[int, ...], is_complex: bool) -> Array:
    return np.linalg.cholesky(covariance_for(noise, shape, is_complex))
