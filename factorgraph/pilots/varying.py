"""A matrix that changes smoothly over a block, as a Gaussian process in a truncated Karhunen-Loève basis.

O. Edfors et al., "OFDM channel estimation by singular value decomposition", IEEE Transactions on Communications 46,
1998.
"""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..numerics.arrays import Array
from ..numerics.linear import cholesky_factor, column_products, inverse_from_factor
from . import spectra
from .constant import user_powers
from .sites import MatrixBelief, MatrixSites, outer
from .tiles import Tiling

#: A basis function is kept if a tile full of known symbols would see it with at least this signal-to-noise ratio.
LEAST_VISIBLE = 0.2
#: All users together have at most this many. What the others would hold then counts as noise.
MOST_FUNCTIONS = 768
#: Spreads are fitted to at most this many tiles.
MOST_FITTED_TILES = 8
#: A spread moves by at most this many steps a round, and only if that raises the log-evidence by this much.
LONGEST_MOVE = 3
LEAST_GAIN = 1.0


class Functions(NamedTuple):
    """The basis of a tile, about centres of 0, scaled so that the coefficients have unit variance."""

    #: (T, L), user by user.
    values: Array
    #: (L,): the user of each.
    users: Array


class VaryingMatrix(NamedTuple):
    """The prior of B blocks' matrices. Each user has its own power, and its own spectrum on each axis."""

    #: (B, K): the power of each user's entries, over the noise.
    powers: Array
    #: (B, K, 2) each.
    centres: Array
    steps: Array
    tiling: Tiling
    #: E|x|².
    symbol_power: float

    def belief(self, sites: MatrixSites) -> MatrixBelief:
        blocks, length, _, users = sites.fields.shape
        mean = np.empty_like(sites.fields)
        covariance = np.empty((blocks, length, sites.weights.shape[2], users, users), mean.dtype)
        for block in range(blocks):
            phases = self._phases(block)
            for frames, rows, group, fit in self._fits(sites, block, phases):
                mean[block, frames, rows] = fit.mean()
                covariance[block, frames, group] = fit.covariance()
            mean[block] *= phases[:, None]
            covariance[block] *= outer(phases.conj(), phases.conj())[:, None]
        return MatrixBelief(mean, covariance)

    def mean(self, sites: MatrixSites, block: int) -> Array:
        """That of one block's `belief`, (T, N, K), for a third of the work."""
        mean = np.empty_like(sites.fields[block])
        phases = self._phases(block)
        for frames, rows, _, fit in self._fits(sites, block, phases):
            mean[frames, rows] = fit.mean()
        return np.asarray(mean * phases[:, None])

    def refitted(self, white: MatrixBelief, white_sites: MatrixSites) -> "VaryingMatrix":
        """To a belief and newer sites, in coordinates in which the noise is white and of unit variance."""
        centres = self.centres
        if np.iscomplexobj(white.mean):
            centres = centroids(white.mean, self.tiling)
        moved = self._replace(powers=user_powers(white), centres=centres)
        # One step up the gradient undoes the prior's smoothing: it gives each column, plus white noise. That includes
        # the error in the other columns.
        precisions = np.mean(white_sites.weights.mean(axis=2, keepdims=True) * np.abs(white_sites.symbols) ** 2, axis=1)
        noisy = white.mean + white_sites.gradient(white.mean) * (1 / precisions[:, None, None])
        errors = self.symbol_power * np.median(white.variances.sum(axis=3), axis=(1, 2))
        steps = self.steps.copy()
        for block in range(len(steps)):
            steps[block] = moved.steps_for(block, noisy[block], (1 + errors[block]) / precisions[block])
        return moved._replace(steps=steps)

    def _fits(self, sites: MatrixSites, block: int, phases: Array) -> Iterator[tuple[Array, slice, int, "TileFit"]]:
        """For each tile and each group: its own frames, the group's rows and number, and the fit."""
        functions = self._functions(block)
        # With the phases moved to the symbols, all users' spectra are centred on 0.
        symbols = sites.symbols[block] * phases
        fields = sites.fields[block] * phases.conj()[:, None]
        groups = sites.weights.shape[2]
        for group in range(groups):
            rows = slice(None) if groups == 1 else slice(group, group + 1)
            for frames, is_own in self.tiling.tiles:
                fit = TileFit.of(functions, symbols[frames], sites.weights[block, frames, group], fields[frames, rows])
                yield frames[is_own], rows, group, fit._replace(values=functions.values[is_own])

    def _phases(self, block: int) -> Array:
        frames = np.arange(self.tiling.grid[0] * self.tiling.grid[1])
        return spectra.rotation(self.centres[block], self.tiling.places(frames))

    def _functions(self, block: int) -> Functions:
        bases = [list(map(spectra.basis, steps, self.tiling.shape)) for steps in self.steps[block].tolist()]
        shapes = np.array([np.outer(down.values, across.values) for down, across in bases])
        variances = self.powers[block, :, None, None] * shapes
        least = LEAST_VISIBLE / self.symbol_power
        if variances.size > MOST_FUNCTIONS:
            least = max(least, np.partition(variances, -MOST_FUNCTIONS, axis=None)[-MOST_FUNCTIONS])
        values = []
        for (down, across), own in zip(bases, variances, strict=True):
            first, second = np.nonzero(own >= min(least, own.max()))
            products = down.vectors[:, None, first] * across.vectors[:, second]
            values.append(products.reshape(-1, first.size) * np.sqrt(own[first, second]))
        return Functions(np.hstack(values), np.repeat(np.arange(len(values)), [each.shape[1] for each in values]))

    def steps_for(self, block: int, noisy: Array, noise: Array) -> list[list[int]]:
        """The spreads that best explain noisy views of one block's matrices, (T, N, K), given their noise, (K,)."""
        centred = noisy * self._phases(block).conj()[:, None]
        views = np.stack([centred[tile.frames] for tile in self.tiling.some(MOST_FITTED_TILES)])
        if np.iscomplexobj(views):  # The bases are real, so each part is a view of its own.
            views = np.sqrt(2) * np.concatenate([views.real, views.imag])
        down, across = self.tiling.shape
        on_tiles = views.reshape(len(views), down, across, *noisy.shape[1:])
        by_user = on_tiles.transpose(4, 1, 0, 3, 2).reshape(len(noise), down, -1, across)
        return [
            _best_steps(own, power, level, steps)
            for own, power, level, steps in zip(by_user, self.powers[block], noise, self.steps[block], strict=True)
        ]


class TileFit(NamedTuple):
    """Ridge regression on one tile."""

    #: (T, L): the functions at the frames that are asked for.
    values: Array
    #: Each user's functions among the L.
    spans: list[slice]
    #: The coefficients' mean, (N, L), and the Cholesky factor of their precision, (L, L).
    coefficients: Array
    precision_factor: Array

    @classmethod
    def of(cls, functions: Functions, symbols: Array, weights: Array, fields: Array) -> "TileFit":
        values, users = functions
        bounds = np.searchsorted(users, np.arange(symbols.shape[1] + 1)).tolist()
        spans = list(map(slice, bounds[:-1], bounds[1:]))
        heard = np.flatnonzero(weights)
        weighted = np.sqrt(weights[heard, None]) * symbols[heard]
        regressors = weighted.take(users, axis=1)
        regressors *= values[heard]
        factor = cholesky_factor(column_products(regressors).conj() + np.eye(users.size))
        sums = [_times_real(values[:, span].T, fields[..., user]) for user, span in enumerate(spans)]
        coefficients = linalg.cho_solve((factor, True), np.vstack(sums).conj(), check_finite=False).conj().T
        return cls(values, spans, coefficients, factor)

    def mean(self) -> Array:
        """H, (T, N, K)."""
        return np.stack(
            [_times_real(self.values[:, span], self.coefficients[:, span].T) for span in self.spans], axis=2
        )

    def covariance(self) -> Array:
        """C, (T, K, K), of which one triangle gives the other."""
        users = len(self.spans)
        of_coefficients = inverse_from_factor(self.precision_factor)
        local = np.empty((len(self.values), users, users), self.coefficients.dtype)
        for user, span in enumerate(self.spans):
            later = slice(span.start, None)
            terms = _times_real(self.values[:, span], of_coefficients[span, later])
            terms *= self.values[:, later]
            row = np.add.reduceat(terms, [other.start - span.start for other in self.spans[user:]], axis=1)
            local[:, user:, user] = row.conj()
            local[:, user, user:] = row
        return local


def _times_real(real: Array, other: Array) -> Array:
    """A real matrix times one that may be complex, with half the arithmetic of a complex product."""
    pairs = np.ascontiguousarray(other).view(float)
    return np.asarray((real @ pairs).view(other.dtype))


def centroids(matrices: Array, tiling: Tiling) -> Array:
    """Of the spectra of matrices (B, T, N, K), from the phase between neighbours: (B, K, 2)."""
    by_user = matrices.reshape(len(matrices), *tiling.grid, *matrices.shape[2:]).swapaxes(3, 4)
    products = [spectra.lagged_product(by_user, axis, 1).sum(axis=(0, 2)) for axis in (1, 2)]
    return np.asarray(np.angle(np.stack(products, axis=2)) / (2 * np.pi))


def _best_steps(views: Array, power: float, noise: float, start: Array) -> list[int]:
    """A move along each axis, for S real views (·, S, ·) of a user's entries. The bases make the evidence diagonal."""
    height, count, width = views.shape
    shape = (height, width)

    @cache
    def in_basis_across(step: int) -> Array:
        return np.asarray(views.reshape(-1, width) @ spectra.basis(step, width).vectors).reshape(height, -1)

    def log_evidence(steps: list[int]) -> float:
        down, across = map(spectra.basis, steps, shape)
        coefficients = (down.vectors.T @ in_basis_across(steps[1])).reshape(views.shape)
        energies = np.einsum("isj,isj->ij", coefficients, coefficients)
        variances = power * np.outer(down.values, across.values) + noise
        return float(-np.sum(count * np.log(variances) + energies / variances) / 2)

    best: list[int] = start.tolist()
    most = log_evidence(best)
    for axis, length in enumerate(shape):
        for direction in (-1, 1) if length > 1 else ():
            for _ in range(LONGEST_MOVE):
                steps = best.copy()
                steps[axis] += direction
                if not 0 <= steps[axis] <= spectra.narrowest_step(length):
                    break
                # A spread that is too narrow harms more than one that is too wide.
                needed = most + LEAST_GAIN if direction > 0 else most
                if (found := log_evidence(steps)) <= needed:
                    break
                best = steps
                most = found
    return best
