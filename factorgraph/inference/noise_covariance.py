"""The part of the outer loop that learns a noise covariance from pooled frames whose matrix is given."""

import math
from collections.abc import Iterator

import attrs
import numpy as np

from ..diagnostics.doubts import ALL_FRAMES, Doubt
from ..graph import FactorGraph
from ..graph.factor_graph import with_likelihood
from ..likelihoods import CorrelatedGaussian, Gaussian
from ..likelihoods.covariance_fit import (
    FRAMES_A_ROW,
    LEAST_FREE_SHARE,
    distance,
    next_covariance,
    with_missing_rows_filled,
    with_unheard_rows,
)
from ..numerics.arrays import Array
from ..scheduler.request import Request
from .colour import GivenFrames, has_coloured_residuals
from .outer_loop import Learner
from .solution import Solution

#: It has settled once the new estimate, whitened by the old, differs from the identity by this root mean square.
SETTLED = 0.03
MOST_ROUNDS = 25
#: A few frames may swing between two answers for ever, so it is doubted only if it still moves by this much.
UNSETTLED = 0.3
#: A frame that helps to fit its own covariance confirms its own errors, more in each round. So until the last round,
#: each of this many folds is detected with the others' covariance, unless the frames are ample or too large for that.
HELD_OUT_FOLDS = 7
AMPLE_FRAMES_A_ROW = 40
MOST_HELD_OUT_ENTRIES = 2**23
#: A covariance can be bent to confirm unsure symbols. It is doubted where the share of the noise that they absorb in
#: their own directions, times the rows for each frame, is above this.
OVERFITTED = 0.05
#: The least noise in any direction, as a share of the observations' power.
LEAST_NOISE = 1e-10
#: A level for each row takes this many frames.
LEAST_FRAMES_FOR_LEVELS = 8
#: Unasked, it learns no covariance of more rows than this.
MOST_ROWS_UNASKED = 1024


class NoiseCovariance(Learner):
    """It starts from white noise. If no covariance was asked for, it stays there unless the residuals are coloured."""

    def __init__(self, request: Request) -> None:
        noise = request.graph.likelihood
        self._is_asked = isinstance(noise, CorrelatedGaussian)
        self._is_diagonal = isinstance(noise, CorrelatedGaussian) and noise.diagonal
        if isinstance(noise, CorrelatedGaussian):
            _check_can_learn(noise, request)
        self._frames = GivenFrames(request.graph)
        self._covariance: Array | None = None
        self._distance = np.inf
        self._rounds = 0
        self._overfit = 0.0
        #: The prior of the last round. While factors change it, there is more to learn.
        self._prior = request.graph.prior

    @property
    def learns_noise(self) -> bool:  # type: ignore[override]
        return self._covariance is not None

    def start(self, request: Request) -> Request:
        return attrs.evolve(request, graph=with_likelihood(request.graph, Gaussian())) if self._is_asked else request

    def update(self, request: Request, solution: Solution) -> Request:
        is_stale = self._covariance is not None and request.graph.prior is not self._prior
        self._prior = request.graph.prior
        if self._rounds == MOST_ROUNDS or (self._is_finished and not is_stale):
            return request
        if self._covariance is None:
            if not (self._is_asked or self._finds_colour(solution)):
                self._distance = 0.0
                return request
            self._covariance = self._floored(np.mean(solution.noise_variance()) * np.eye(self._frames.rows))
        solution.check_finite()
        covariance, *without_folds = map(self._floored, self._next(self._covariance, solution))
        self._distance = distance(self._covariance, covariance)
        self._covariance = covariance
        self._rounds += 1
        noise = Gaussian(covariance.diagonal().real) if self._is_diagonal else CorrelatedGaussian(covariance)
        if without_folds and not self._is_finished:
            frame_shape = request.graph.frame_shape
            folds = np.arange(np.prod(frame_shape)).reshape(frame_shape) % HELD_OUT_FOLDS
            noise = CorrelatedGaussian(np.array(without_folds)[folds])
        # Only an ansatz has anything left to pool, and without that each frame can stop when it is done.
        return attrs.evolve(request, graph=with_likelihood(request.graph, noise), pool=request.ansatz is not None)

    def reasons(self) -> tuple[str, ...]:
        if self._covariance is None:
            return ()
        learned = f"the noise's covariance was learned in {self._rounds} rounds"
        return (learned if self._is_asked else f"the residuals were coloured, so {learned}",)

    def doubts(self) -> Iterator[Doubt]:
        if self._covariance is not None and self._distance > UNSETTLED:
            finding = f"the noise's covariance had not settled after {self._rounds} rounds"
            yield Doubt(ALL_FRAMES, finding, "pool more frames, or state it")
        if self._overfit > OVERFITTED:
            finding = "the noise's covariance rests on few frames of unsure symbols, so the LLRs may be overconfident"
            remedy = "pool more frames, state it, or name likelihood=Gaussian(); if the matrix is an estimate, pass "
            yield Doubt(ALL_FRAMES, finding, remedy + "its pilots as an UnknownMatrix")

    @property
    def _is_finished(self) -> bool:
        return self._distance < SETTLED or self._rounds == MOST_ROUNDS

    def _holds_out(self) -> bool:
        frames, rows = self._frames.observations.shape
        is_affordable = frames * rows**2 <= MOST_HELD_OUT_ENTRIES
        return len(self._frames.matrices) == 1 and frames < AMPLE_FRAMES_A_ROW * rows and is_affordable

    def _finds_colour(self, solution: Solution) -> bool:
        return can_learn_unasked(solution.backend.graph) and has_coloured_residuals(self._frames, solution)

    def _next(self, covariance: Array, solution: Solution) -> list[Array]:
        """From all frames, and then, if folds are held out, from all but each fold."""
        frames = self._frames
        mean, variance = solution.symbol_belief()
        present = frames.present
        residuals = (frames.observations - np.matvec(frames.matrices, mean)) * present
        is_heard = present.any(axis=1)
        chosen = frames.affordable(np.flatnonzero(is_heard))
        matrices = frames.matrices_of(chosen)
        symbols = frames.symbol_covariances(chosen, variance[chosen], covariance)

        rows = np.asarray(present.any(axis=0))
        present = present[:, rows]
        residuals = residuals[:, rows]
        matrices = matrices[:, rows]
        covariance = covariance[np.ix_(rows, rows)]
        if self._is_diagonal:
            absorbed = np.vecdot(matrices, matrices @ symbols).real.mean(axis=0)
            free_share = np.maximum(1 - absorbed / covariance.diagonal().real, LEAST_FREE_SHARE)
            levels = np.sum(np.abs(residuals) ** 2, axis=0) / present.sum(axis=0) / free_share
            return [with_unheard_rows(np.diag(levels), rows)]
        if not present.all():
            matrices = with_missing_rows_filled(covariance, present[chosen], residuals[chosen], matrices)[1]
            residuals = with_missing_rows_filled(covariance, present, residuals, matrices[:1, :, :0])[0]
        if len(matrices) == 1:
            symbols = symbols.mean(axis=0, keepdims=True)
        absorbed = np.tensordot(matrices @ symbols, matrices.conj(), axes=([0, 2], [0, 2])) / len(matrices)
        absorbed_share = np.trace(np.linalg.solve(covariance, absorbed)).real / min(frames.symbols, len(covariance))
        self._overfit = float(absorbed_share * len(covariance) / is_heard.sum())
        subsets = [is_heard]
        if self._holds_out():
            folds = np.arange(is_heard.size) % HELD_OUT_FOLDS
            subsets += [is_heard & (folds != fold) for fold in range(HELD_OUT_FOLDS)]
        learned = (next_covariance(covariance, residuals[used], absorbed, np.ones(used.sum())) for used in subsets)
        return [with_unheard_rows(each, rows) for each in learned]

    def _floored(self, covariance: Array) -> Array:
        power = np.mean(np.abs(self._frames.observations) ** 2) or 1.0
        return np.asarray(covariance + LEAST_NOISE * power * np.eye(len(covariance)))


def can_learn_unasked(graph: FactorGraph) -> bool:
    rows = graph.matrix.shape[-2]
    return bool(rows <= MOST_ROWS_UNASKED and math.prod(graph.frame_shape) >= FRAMES_A_ROW * rows)


def _check_can_learn(noise: CorrelatedGaussian, request: Request) -> None:
    if not request.pool:
        raise ValueError(f"{noise!r} is learned from all frames together; pass pool=True, or state the covariance")
    present = GivenFrames(request.graph).present
    present = present[:, present.any(axis=0)]
    if noise.diagonal:
        least = LEAST_FRAMES_FOR_LEVELS
        remedy = "state the levels"
    else:
        least = FRAMES_A_ROW * present.shape[1]
        remedy = "state it, or learn only a level for each row with diagonal=True"
    if (fewest := int(present.sum(axis=0).min())) < least:
        raise ValueError(f"learning {noise!r} takes at least {least} frames, and there are {fewest}; {remedy}")
