"""The Gaussian noise of blocks with an unknown matrix, and how it is learned from their residuals."""

from typing import NamedTuple

import numpy as np

from ..diagnostics import colour
from ..likelihoods.covariance_fit import (
    FRAMES_A_ROW,
    LEAST_FREE_SHARE,
    next_covariance,
    with_missing_rows_filled,
    with_unheard_rows,
)
from ..numerics.arrays import Array

#: The signal's directions are found again so many times, with each frame as loud beside them as the quietest share.
REWEIGHTINGS = 3
QUIET_SHARE = 0.25


class BlockNoise(NamedTuple):
    """Its covariance is `level` times `shape`, whose diagonal has a mean of 1."""

    #: (B,) and (B, N, N).
    level: Array
    shape: Array
    #: (B,): false where the shape is the identity.
    is_coloured: Array

    @classmethod
    def white(cls, level: Array, rows: int, dtype: np.dtype[np.inexact]) -> "BlockNoise":
        return cls(level, np.tile(np.eye(rows, dtype=dtype), (level.size, 1, 1)), np.zeros(level.size, bool))

    def damped(self, old: "BlockNoise", pace: Array) -> "BlockNoise":
        """A share of the way from the old one, (B,), which may be more than all of it."""
        level = self.level**pace * old.level ** (1 - pace)
        if not self.is_coloured.any():
            return self._replace(level=level)
        # Along the geodesic, on which every matrix is positive definite.
        root = np.linalg.cholesky(old.shape)
        whitener = np.linalg.inv(root)
        ratios, directions = np.linalg.eigh(whitener @ self.shape @ whitener.conj().mT)
        factor = root @ directions * np.maximum(ratios, np.finfo(float).eps)[:, None] ** (pace / 2)[:, None, None]
        shape = factor @ factor.conj().mT
        mean = np.einsum("bnn->bn", shape).real.mean(axis=1)
        return self._replace(level=level * mean, shape=shape / mean[:, None, None])

    def distance_from(self, other: "BlockNoise") -> Array:
        """(B,): the root mean square of the logarithms of its eigenvalues, once it is whitened by the other."""
        ratios = (self.level / other.level)[:, None]
        if self.is_coloured.any():
            ratios = ratios * np.linalg.eigvals(np.linalg.solve(other.shape, self.shape)).real
        return np.asarray(np.sqrt(np.mean(np.log(ratios) ** 2, axis=1)))

    def whitener(self, present: Array | None = None) -> "Whitener":
        """For frames of which some rows, (B, T, N), are `present`. A missing row never mixes into the others."""
        if not self.is_coloured.any():
            return Whitener(None)
        shape = self.shape[:, None]
        if present is not None:
            shape = np.where(present[..., None] & present[..., None, :], shape, np.eye(shape.shape[-1]))
        return Whitener(np.linalg.inv(np.linalg.cholesky(shape)))


class Whitener(NamedTuple):
    #: (B, T or 1, N, N), lower triangular; None for the identity.
    factor: Array | None

    def of_vectors(self, vectors: Array) -> Array:
        """(B, T, N)."""
        if self.factor is None:
            return vectors
        if self.factor.shape[1] == 1:
            return np.asarray(vectors @ self.factor[:, 0].mT)
        return np.asarray(np.matvec(self.factor, vectors))

    def of_matrices(self, matrices: Array) -> Array:
        """(B, T or 1, N, K)."""
        return matrices if self.factor is None else np.asarray(self.factor @ matrices)

    def undone(self, vectors: Array) -> Array:
        return vectors if self.factor is None else Whitener(np.linalg.inv(self.factor)).of_vectors(vectors)

    def log_determinant(self) -> Array | float:
        """(B, T or 1)."""
        return 0.0 if self.factor is None else np.log(np.einsum("btnn->btn", self.factor).real).sum(axis=2)


class Residuals(NamedTuple):
    """Of every frame under its cavity, scaled so that the matrix's error does not count."""

    #: (B, T, N), and 0 where missing.
    values: Array
    present: Array
    #: H and H·V, (B, T, N, K), scaled likewise.
    matrices: Array
    weighted_matrices: Array
    #: (B, T): 1 for a frame whose matrix is known well, and less for one whose residual is mostly the matrix's error.
    weights: Array

    def as_one_block(self) -> "Residuals":
        return Residuals(*(part.reshape(1, -1, *part.shape[2:]) for part in self))

    def absorbed(self) -> Array:
        """The diagonal of H·V·Hᴴ, (B, T, N)."""
        return np.asarray(np.vecdot(self.matrices, self.weighted_matrices).real * self.present)


def next_levels(noise: BlockNoise, residuals: Residuals, by_row: bool = False) -> Array:
    """The residuals' power over the share of the noise that the symbols have not absorbed: (B,), or (B, N)."""
    weights = residuals.weights[..., None] * residuals.present
    axes = 1 if by_row else (1, 2)
    total = np.maximum(weights.sum(axis=axes), np.finfo(float).tiny)
    levels = noise.level[:, None] * np.einsum("bnn->bn", noise.shape).real if by_row else noise.level
    free_share = 1 - np.sum(weights * residuals.absorbed(), axis=axes) / total / levels
    power = np.sum(weights * np.abs(residuals.values) ** 2, axis=axes) / total
    return np.asarray(power / np.maximum(free_share, LEAST_FREE_SHARE))


def shows_colour(residuals: Residuals) -> Array:
    """(B,)."""
    frames = colour.tested_frames(residuals.values.shape[1])[:, None]
    rows = colour.tested_rows(residuals.values.shape[2])
    values, present, matrices, weighted = (part[:, frames, rows] for part in residuals[:4])
    return colour.is_coloured(values, present, (weighted, matrices))


def shows_colour_beside_signal(observations: Array, is_whole: Array, users: int) -> Array:
    """(B,), from those frames of one matrix, (B, T), that lack no row. The signal fills only K directions of N."""
    blocks, frames, rows = observations.shape
    is_heard = np.asarray(observations.any(axis=1))
    if not is_heard.all():  # A dead row would pass for a direction with no noise.
        each = zip(observations, is_heard, is_whole, strict=True)
        return np.concatenate(
            [shows_colour_beside_signal(y[:, own][None], whole[None], users) for y, own, whole in each]
        )
    is_enough = is_whole.sum(axis=1) >= FRAMES_A_ROW * rows + users
    if not users + 1 < rows <= colour.MOST_ROWS + users or not is_enough.any():
        return np.zeros(blocks, bool)
    whole = observations * is_whole[..., None]
    powers, beside = _beside_signal(whole, whole, users)
    tested = colour.tested_frames(frames)
    is_above_rounding = powers[:, -users - 1] > colour.ROUNDING_SHARE * powers[:, -1]
    is_coloured = is_enough & is_above_rounding & colour.is_coloured(beside[:, tested], is_whole[:, tested, None])
    if not is_coloured.any():
        return np.asarray(is_coloured)
    # Impulses tilt the directions, and signal then leaks in. Colour must still show once loud frames count for less.
    for _ in range(REWEIGHTINGS):
        sizes = np.linalg.norm(beside, axis=2, keepdims=True)
        heard = np.where(is_whole[..., None] | ~is_enough[:, None, None], sizes, np.nan)
        usual = np.nanquantile(heard, QUIET_SHARE, axis=1, keepdims=True) + np.finfo(float).tiny
        _, beside = _beside_signal(whole, whole * (usual / np.maximum(sizes, usual)), users)
    return np.asarray(is_coloured & colour.is_coloured(beside[:, tested], is_whole[:, tested, None]))


def _beside_signal(observations: Array, weighted: Array, users: int) -> tuple[Array, Array]:
    """The weighted frames' power in each direction, and the observations in all but the strongest K directions."""
    powers, directions = np.linalg.eigh(weighted.mT @ weighted.conj())
    return powers, observations @ directions[:, :, :-users].conj()


def next_block_covariance(covariance: Array, residuals: Residuals, block: int) -> Array:
    """(N, N), from the present one."""
    is_heard = residuals.present[block].any(axis=1)
    rows = residuals.present[block].any(axis=0)
    values, present, matrices, weighted = (part[block, is_heard][:, rows] for part in residuals[:4])
    weights = residuals.weights[block, is_heard]
    covariance = covariance[np.ix_(rows, rows)]
    users = matrices.shape[2]
    if not present.all():
        values, both = with_missing_rows_filled(covariance, present, values, np.concatenate([matrices, weighted], 2))
        matrices, weighted = np.split(both, [users], axis=2)
    shares = (weights / weights.sum())[:, None, None]
    absorbed = np.tensordot(shares * weighted, matrices.conj(), axes=([0, 2], [0, 2]))
    return with_unheard_rows(next_covariance(covariance, values, absorbed, weights), rows)
