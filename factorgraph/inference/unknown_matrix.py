"""The part of the outer loop that learns an unknown matrix, and its noise, from pilots and detected frames."""

from collections.abc import Iterator
from functools import cached_property

import attrs
import numpy as np
import numpy.typing as npt

from ..backends.summary import RunSettings
from ..diagnostics.doubts import Doubt
from ..graph import FactorGraph, alignment
from ..likelihoods import CorrelatedGaussian, Gaussian, GaussianMixture, Likelihood
from ..likelihoods.by_group import ByGroup
from ..likelihoods.gaussian import is_plain_gaussian
from ..matrices import inputs
from ..numerics.arrays import Array, Moments, in_precision, object_array, put_frames, take_frames
from ..numerics.labels import check_same_order, labels_of
from ..pilots import UnknownMatrix
from ..pilots.learning import Estimate, Link, next_estimate
from ..pilots.locking import may_be_aliased, may_have_slipped, misfits_pilots
from ..pilots.noise_kind import are_worth_a_mixture, drawn_noise, newly_coloured
from ..pilots.noise_rule import Learns, NoiseRule
from ..pilots.other_noise import with_matrix_error
from ..pilots.settling import movement
from ..pilots.start import restarted_with_colour, start_of
from ..pilots.turning import turns_within_block
from ..pilots.unknown_matrix import Blocks
from ..priors import AnyPrior, ContinuousPrior, Prior, check_is_prior
from ..scheduler.request import Request
from .block_noises import BlockNoises
from .outer_loop import Learned, Learner
from .solution import Solution

#: Under Gaussian noise it stops after this many rounds, and under any other after that many more.
MOST_ROUNDS = 40
MOST_LATER_ROUNDS = 20
#: Early residuals are coloured by wrong decisions. So colour is tested once a block has settled, and after this round.
COLOUR_ROUND = 8
#: A few frames may swing between two answers for ever, so a block is doubted only if it moves this many times too much.
UNSETTLED = 10.0


@attrs.frozen(eq=False, slots=False)
class BlockRequest(Request):
    """The data frames of some blocks, with estimated matrices. Frames that pool do so within their block."""

    @cached_property
    def settings(self) -> RunSettings:
        return super().settings._replace(pool_size=self.graph.frame_shape[-1], is_matrix_estimated=True)


class MatrixLearner(Learner):
    """It learns under Gaussian noise first. Blocks whose noise is of another kind then go on under that."""

    learns_noise = True

    def __init__(
        self,
        unknown: UnknownMatrix,
        observations: npt.ArrayLike,
        prior: AnyPrior,
        likelihood: Likelihood | None,
        pool: bool,
    ) -> None:
        check_is_prior(prior)
        if isinstance(prior, ContinuousPrior) and prior.is_learned:
            raise ValueError("with an unknown matrix the prior must be stated, since it alone fixes the matrix's scale")
        y = inputs.as_observations(observations)
        alignment.check_aligned(
            [
                *alignment.of_problem(None, y, prior, likelihood, ()),
                alignment.Argument("pilots", unknown.pilots, (None, alignment.SYMBOLS)),
                alignment.Argument("where", unknown.where, (alignment.FRAMES,)),
            ]
        )
        inputs.check_observed(y)
        blocks = Blocks.of(unknown, y, prior.is_complex)
        _check_pilots_order(unknown.pilots, y, blocks)
        link = Link(blocks, NoiseRule.of(likelihood, blocks, pool), prior.power, prior.is_complex)
        self._link, self._estimate, self._is_level_guessed = start_of(link, unknown.varies)
        self.learns_noise = link.rule.learns is not Learns.NOTHING
        self._prior = prior
        self._likelihood = likelihood
        self._varies = unknown.varies
        self._dtype = in_precision(inputs.working_precision(y, y), np.iscomplexobj(y))
        count = len(blocks.observations)
        self._is_moving = np.ones(count, bool)
        #: The blocks whose beliefs are about to change, so that there is more to learn from them.
        self._has_new_prior = np.zeros(count, bool)
        #: How far each block's last round moved it, where 1 is little enough to stop.
        self._movement = np.zeros(count)
        self._rounds = 0
        self._rounds_left = MOST_ROUNDS
        self._noises = BlockNoises(count)

    def graph(self) -> FactorGraph:
        """The data frames with their cavities, whitened."""
        link = self._link
        blocks = link.blocks
        estimate = self._estimate
        whitener = estimate.noise.whitener(link.present)
        y = self._by_data_frame(whitener.of_vectors(blocks.observations)).astype(self._dtype)
        weights = self._by_data_frame(link.rule.weights)
        if not weights.all():
            y = np.ma.masked_array(y, np.broadcast_to(weights == 0, y.shape))
        matrices = self._by_data_frame(whitener.of_matrices(estimate.cavity.mean)).astype(self._dtype)
        return FactorGraph(matrices, y, self._prior, self._detectors_noise(weights))

    def start(self, request: Request) -> Request:
        return attrs.evolve(request.as_kind(BlockRequest), pool=False)

    def hear_of(self, frames: Array) -> None:
        self._has_new_prior[:] = frames.reshape(self._is_moving.size, -1).any(axis=1)

    def update(self, request: Request, solution: Solution) -> Request:
        self._prior = request.graph.prior
        if self._is_moving.any():
            solution.check_finite()
            self._learn(solution)
        if self._rounds_left > 0 and self._has_new_prior.any():
            self._is_moving |= self._has_new_prior | self._link.rule.pool
        self._has_new_prior[:] = False
        if not self._is_moving.any() and not self._begin_other_noise(solution):
            return request
        return attrs.evolve(request, graph=self.graph(), pool=self._noises.is_left_to_detector)

    @property
    def moved(self) -> Array:
        return self._is_moving.repeat(self._link.blocks.data_frames.size)

    def reasons(self) -> tuple[str, ...]:
        learned = "the matrix was"
        if self.learns_noise and self._estimate.noise.is_coloured.any():
            learned = "the matrix and the noise's covariance were"
        reasons = (f"{learned} learned in {self._rounds} rounds",)
        if self._likelihood is None and self._noises.kind is not None:
            return (*reasons, "the residuals were not Gaussian, so a mixture was learned")
        return reasons

    def doubts(self) -> Iterator[Doubt]:
        unsettled = f"the learned matrix had not settled after {self._rounds} rounds"
        yield Doubt(self._movement > UNSETTLED, unsettled, "send more pilots, or check the prior", "blocks")
        remedy = "check that the pilots and their places are those that were sent, or send more"
        if not self._varies:
            remedy += "; if the matrix changes within a block, spread them over it and pass varies=True"
        locked = "the learned matrix does not fit the pilots, so it may have locked on a wrong one"
        has_impulses = np.array([noise is not None for noise in self._noises.fitted])
        yield Doubt(misfits_pilots(self._link, self._estimate, has_impulses), locked, remedy, "blocks")
        aliased = "the matrix turns by nearly half a cycle between pilots, so it may have locked on a wrong turn"
        remedy = "take out the coarse timing and frequency offsets first, or send denser pilots"
        yield Doubt(may_be_aliased(self._link, self._estimate), aliased, remedy, "blocks")
        slipped = "the matrix was followed far from the pilots through unsure symbols, so it may have slipped by a turn"
        yield Doubt(may_have_slipped(self._link, self._estimate), slipped, "spread the pilots over the block", "blocks")
        if not self._varies and isinstance(self._prior, Prior) and self._prior.is_complex:
            is_turning = turns_within_block(self._link, self._estimate, np.asarray(self._prior.points))
            turning = "the matrix turns within the block, so the symbols may be sure and wrong"
            yield Doubt(is_turning, turning, "pass varies=True, or take out the frequency offset", "blocks")

    def learned(self) -> Learned:
        blocks = self._link.blocks
        noise = self._estimate.noise
        matrix = self._estimate.matrix
        block_shape = blocks.block_shape if self._varies else ()
        log_determinant = np.zeros(blocks.observations.shape[:2]) + noise.whitener(self._link.present).log_determinant()
        parts = 2 if np.iscomplexobj(matrix) else 1
        noises = [self._noise_of(block) for block in range(noise.level.size)]
        variances = [getattr(each, "variance", None) for each in noises]
        levels = [
            variance if isinstance(variance, float) else level
            for variance, level in zip(variances, noise.level, strict=True)
        ]
        return Learned(
            matrix=matrix.reshape(*blocks.leading_shape, *block_shape, *matrix.shape[2:]).astype(self._dtype),
            likelihood=noises[0] if self._link.rule.pool else object_array(noises).reshape(blocks.leading_shape)[()],
            noise_variance=np.repeat(levels, blocks.data_frames.size),
            log_jacobian=parts * log_determinant[:, blocks.data_frames].ravel(),
            has_settled=np.repeat(self._movement <= UNSETTLED, blocks.data_frames.size),
        )

    def _learn(self, solution: Solution) -> None:
        moving = np.flatnonzero(self._is_moving)
        link = take_frames(self._link, moving)
        old = take_frames(self._estimate, moving)
        if self._is_level_guessed:
            old = self._at_the_detectors_level(solution)
            self._is_level_guessed = False
        by_block = (self._is_moving.size, link.blocks.data_frames.size, -1)
        belief = Moments(*(part.reshape(by_block)[moving] for part in solution.symbol_belief()))
        noises = self._noises.after_detection(solution, moving, self._estimate.noise.level)
        new = next_estimate(link, old, belief, noises)
        if self._noises.is_fitted_each_round:
            self._fit_other_noise(solution, moving, old, new)
        self._movement[moving] = np.where(old.is_tracking, np.inf, movement(link, old, new))
        if link.rule.pool:
            self._movement[moving] = self._movement[moving].max()
        self._estimate = put_frames(self._estimate, moving, new)
        self._rounds += 1
        if not old.is_tracking.any():
            self._rounds_left -= 1
        self._is_moving[moving] = (self._movement[moving] > 1) & (self._rounds_left > 0)
        if self._noises.kind is None and self._rounds_left > 0:
            self._look_for_colour(moving[~self._is_moving[moving] | (self._rounds == COLOUR_ROUND)])

    def _look_for_colour(self, blocks: Array) -> None:
        """Blocks that show it start again from their pilots."""
        blocks = blocks[~self._estimate.is_tracking[blocks]]
        if blocks.size:
            blocks = blocks[newly_coloured(take_frames(self._link, blocks), take_frames(self._estimate, blocks))]
        if blocks.size:  # An impulse in a pilot spoils its row, which would pass for a noisy one.
            blocks = blocks[~self._are_worth_a_mixture(blocks)]
        if blocks.size:
            again = restarted_with_colour(take_frames(self._link, blocks), take_frames(self._estimate, blocks))
            self._estimate = put_frames(self._estimate, blocks, again)
            self._is_moving[blocks] = True

    def _at_the_detectors_level(self, solution: Solution) -> Estimate:
        """The first detection was told nothing of the noise, and has found its own."""
        estimate = self._estimate
        data = self._link.blocks.data_frames
        found = solution.noise_variance().reshape(-1, data.size)
        is_heard = self._link.rule.weights[:, data].any(axis=2)
        error = self._link.matrix_error(estimate)[:, data].mean(axis=(1, 2))
        level = np.sum(found * is_heard, axis=1) / np.maximum(is_heard.sum(axis=1), 1) / (1 + error)
        noise = self._link.rule.with_level(estimate.noise, level)
        powers = estimate.prior.powers * (estimate.noise.level / noise.level)[:, None]
        return estimate._replace(noise=noise, prior=estimate.prior._replace(powers=powers))

    def _begin_other_noise(self, solution: Solution) -> bool:
        """Whether some blocks go on under a noise that is not Gaussian."""
        if self._noises.kind is not None:
            return False
        if self._likelihood is None:
            self._is_moving = self._are_worth_a_mixture(np.arange(self._is_moving.size))
            self._noises.kind = GaussianMixture() if self._is_moving.any() else None
        elif not (is_plain_gaussian(self._likelihood) or isinstance(self._likelihood, CorrelatedGaussian)):
            self._is_moving[:] = True
            self._noises.kind = self._likelihood
        self._rounds_left = MOST_LATER_ROUNDS
        if self._noises.is_fitted_each_round:
            moving = np.flatnonzero(self._is_moving)
            estimate = take_frames(self._estimate, moving)
            self._fit_other_noise(solution, moving, estimate, estimate)
        return self._noises.kind is not None

    def _fit_other_noise(self, solution: Solution, moving: Array, detected: Estimate, new: Estimate) -> None:
        link = take_frames(self._link, moving)
        draws = solution.symbol_draw().reshape(self._is_moving.size, link.blocks.data_frames.size, -1)
        self._noises.fit(moving, drawn_noise(link, detected, new, draws[moving]), link.rule.pool)

    def _are_worth_a_mixture(self, blocks: Array) -> Array:
        return are_worth_a_mixture(take_frames(self._link, blocks), take_frames(self._estimate, blocks))

    def _detectors_noise(self, weights: Array) -> Likelihood:
        if self._is_level_guessed:
            return Gaussian()
        if self._noises.is_fitted_each_round:
            blocks = np.arange(self._is_moving.size)
            noises = tuple(self._noises.stated(block, self._estimate.noise.level) for block in blocks.tolist())
            return ByGroup(noises, blocks.reshape(*self._link.blocks.leading_shape, 1, 1))
        level = self._estimate.noise.level[:, None, None]
        error = self._by_data_frame(level * self._link.matrix_error(self._estimate))
        if self._noises.kind is not None:
            return with_matrix_error(self._noises.kind, error.mean(axis=-1, keepdims=True))
        level = level.reshape(*self._link.blocks.leading_shape, 1, 1)
        return Gaussian(level / np.where(weights > 0, weights, 1) + error)

    def _noise_of(self, block: int) -> Likelihood:
        noise = self._estimate.noise
        if self._noises.fitted[block] is not None and not noise.is_coloured[block]:
            fitted: Likelihood = self._noises.fitted[block]
            return fitted
        if self._likelihood is not None and not self._likelihood.is_learned:
            return self._likelihood
        covariance = noise.level[block] * noise.shape[block]
        if self._link.rule.learns is Learns.ROW_LEVELS:
            return Gaussian(covariance.diagonal().real)
        return CorrelatedGaussian(covariance) if noise.is_coloured[block] else Gaussian(float(noise.level[block]))

    def _by_data_frame(self, values: Array) -> Array:
        """(B, T, …) as (*leading axes, D, …)."""
        blocks = self._link.blocks
        return values[:, blocks.data_frames].reshape(*blocks.leading_shape, -1, *values.shape[2:])


def _check_pilots_order(pilots: Array, y: Array, blocks: Blocks) -> None:
    if len(labels_of(pilots)) == len(labels_of(y)) == 2:
        at_pilots = labels_of(y)[0][blocks.pilot_frames]
        check_same_order({"pilots.index": labels_of(pilots)[0], "observations.index": at_pilots}, "pilot frames")
