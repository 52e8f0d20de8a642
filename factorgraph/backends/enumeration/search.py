"""A breadth-first tree search like K-best, which keeps the weight of what it prunes, so that its LLRs are calibrated.

One pass of the search is `search_numba`. This module chooses the passes (their noise level, width and sites), and
averages them by their evidence.

Z. Guo and P. Nilsson, "Algorithm and implementation of the K-best sphere decoding for MIMO detection", IEEE Journal on
Selected Areas in Communications 24, 2006.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from ...diagnostics.doubts import Doubt
from ...numerics.arrays import Array, Field, as_index, damp
from ..batch import BatchState
from ..gaussian_sites import prior_sites, symbol_cavities, symbol_sites
from ..large_system import departure_from_independence
from ..messages import Sums
from ..sparse.choice import sparse_structure
from ..summary import Summary
from .summation import Summation


class Beam(NamedTuple):
    """How many children a step keeps, and how far below the best one they may be, in the logarithm."""

    width: int
    reach: float = float(np.log(1e4))


#: The policy does not pick it beyond this many real columns, where a frame takes about a second.
MOST_AUTOMATIC_COLUMNS = 512
#: When it is asked for by name, it warns of frames whose leaves hold less than this share of the weight.
DOUBTFUL_SHARE = 0.5

#: For the higher noise levels, where the Gaussian approximation holds nearly all the weight.
GREEDY = Beam(1)
#: For a pass that only estimates the noise, or that no width would improve.
NARROW = Beam(4)
#: For the first pass.
USUAL = Beam(64)
#: For the second pass.
WIDE = Beam(256, 16.0)

#: A pass whose leaves hold less than this share of the weight is followed by a second.
ENOUGH_SHARE = 0.7
#: Below this share, if the best leaf fits the noise, countless vectors do, and no width would hold them.
HOPELESS_SHARE = 1e-2
#: The second pass has sites from this many steps of expectation propagation. Converged sites would be overconfident.
EP_STEPS = 3
#: Those steps are damped as in `covariance`.
EP_DAMPING = 0.7
#: No site is more certain than this share of its cavity's variance, so that other points stay within reach.
LEAST_EP_VARIANCE = 0.3
#: Even these sites can be overconfident, so the first pass keeps this prior weight.
FIRST_PASS_WEIGHT = 0.1
#: The least variance of a prior's site, over the alphabet's power. It keeps a known symbol's precision finite.
LEAST_PRIOR_VARIANCE = 1e-3

#: A stated noise is rejected where the best leaf's residual would be this unlikely under it.
UNLIKELY = 1e-7
#: An unknown noise starts at this share of the observations' power,
FIRST_NOISE_GUESS = 0.03
#: and falls to the best leaf's residual, in at most this many further passes.
MOST_DESCENTS = 6
#: Where the weight is spread wide, one narrow pass is made at this share of that residual.
FAR_BELOW = 0.01
#: Higher levels are then searched, this many standard errors of the logarithm apart,
LEVEL_SPACING = 3.5
#: until one's evidence is this far below the best, in the logarithm.
NEGLIGIBLE = 6.0
#: All levels are equally likely beforehand, but the lowest also stands for those below it.
LOWEST_LEVEL_WEIGHT = 1.25
#: No higher level is needed where the leaves outweigh the Gaussian approximation by this much, in the logarithm.
DECISIVE = 8.0

#: Likelihoods are ratios in double precision; this caps an LLR at about 700.
LEAST_LIKELIHOOD = 1e-300
#: The kernel divides by the priors, so one that is not zero is raised to this, in the logarithm.
LEAST_LOG_PRIOR = -500.0


class SearchPass(NamedTuple):
    """One search of some `frames`, by their place in the block. All are (F,) but `likelihood`, (F, nodes, M)."""

    frames: Array
    noise: Array
    likelihood: Array
    log_evidence: Array
    #: ln T: how far the total weight exceeds the Gaussian approximation's.
    log_total: Array
    share: Array
    #: The best leaf's mean squared residual.
    power: Array


class Search(Summation):
    most_columns = 1024
    _by_frame = ("_gram", "_matched", "_energy", "_sites")

    def obstacle(self) -> str | None:
        return super().obstacle() if self.output.is_gaussian else "the search takes Gaussian noise only"

    def is_candidate(self, summary: Summary) -> bool:
        return summary.real_columns <= MOST_AUTOMATIC_COLUMNS and self.operator.may_be_gathered

    def suits(self, summary: Summary) -> bool:
        structure = sparse_structure(self, summary)
        if structure is None:
            return True
        # With more symbols than rows it prunes the right path, and is worse calibrated than loopy propagation.
        rows, columns = self.operator.shape
        return structure.has_light_rows and columns <= rows

    def cost(self) -> float:
        return 10.0

    def why_chosen(self, summary: Summary) -> str:
        if sparse_structure(self, summary) is None:
            return departure_from_independence(summary).reason
        return "the matrix is sparse, but its short loops would make belief propagation overconfident"

    def doubts_of_batch(self, summary: Summary, state: BatchState) -> Iterator[Doubt]:
        yield from super().doubts_of_batch(summary, state)
        sums = state.messages.sums
        # Much noise spreads the weight over more vectors than any search can keep, and no backend does better there.
        if sums is not None and not summary.settings.is_automatic:
            kept_little = (sums.share < DOUBTFUL_SHARE) & ~sums.is_lost
            yield Doubt(kept_little, "the search kept under half of the weight", "these LLRs are only approximate")

    def sum(self, noise: Array | None) -> Sums:
        return self._sum_at_unknown_noise() if noise is None else self._sum_at_stated_noise(noise)

    def evidence(self, noise: Array) -> Array:
        sums, _ = self._combine([self._run_pass(self._all_frames, noise[:, 0], USUAL)])
        return sums.log_evidence

    def _sum_at_stated_noise(self, noise: Array) -> Sums:
        sums, best_power = self._combine([self._run_pass(self._all_frames, noise[:, 0], USUAL)])
        # With too little noise every path looks wrong, and the search turns greedy. Such frames find their own level.
        largest_likely_power = noise[:, 0] * special.chdtri(self._rows, UNLIKELY) / self._rows
        is_lost = best_power > largest_likely_power
        if is_lost.any():
            sums.log_likelihood[is_lost] = self.take(np.flatnonzero(is_lost)).sum(None).log_likelihood
        # What was pruned is taken to fit the noise, if a vector can be that far from y.
        pruned_power = np.minimum(noise, 2 * self._observed_power) * (1 - sums.share[:, None])
        return sums._replace(power=np.maximum(best_power[:, None], pruned_power), is_lost=is_lost)

    def _sum_at_unknown_noise(self) -> Sums:
        lowest = self._pass_at_least_noise()
        higher = self._passes_at_higher_noise(lowest)
        sums, _ = self._combine([lowest, *higher], LOWEST_LEVEL_WEIGHT)
        return sums

    def _pass_at_least_noise(self) -> SearchPass:
        """A pass whose noise level is that of the least residual found."""
        first_noise = FIRST_NOISE_GUESS * self._most_noise
        guess = self._run_pass(self._all_frames, first_noise, NARROW)
        lowest = self._run_pass(self._all_frames, self._level_above(guess.power), USUAL)
        least_power = np.minimum(guess.power, lowest.power)
        # Far above the true level a dense alphabet, or a prior, makes some other leaf the best. So search far below.
        diffuse = np.flatnonzero(lowest.share < ENOUGH_SHARE)
        if diffuse.size:
            far_below = FAR_BELOW * least_power + self._least_noise
            probe = self._run_pass(diffuse, far_below[diffuse], NARROW)
            least_power[diffuse] = np.minimum(least_power[diffuse], probe.power)
        for _ in range(MOST_DESCENTS):
            noise = self._level_above(np.minimum(least_power, lowest.power))
            falling = np.flatnonzero(noise * np.exp(self._log_noise_error) < lowest.noise)
            if not falling.size:
                break
            lower = self._run_pass(falling, noise[falling], USUAL)
            for old, new in zip(lowest, lower, strict=True):
                old[falling] = new
        return lowest

    def _level_above(self, power: Array) -> Array:
        """The level to search at, given a leaf's residual. It is a little higher, as the best leaf fits too well."""
        return np.asarray((1 + 2 / self._rows) * power + self._least_noise)

    def _passes_at_higher_noise(self, lowest: SearchPass) -> list[SearchPass]:
        """Among many vectors the best fits too well, so its residual is only the least noise that is plausible."""
        step = np.exp(LEVEL_SPACING * self._log_noise_error)
        most_noise = self._most_noise
        noise = lowest.noise
        best_evidence = lowest.log_evidence.copy()
        rising = np.flatnonzero(lowest.log_total < DECISIVE)
        passes: list[SearchPass] = []
        while True:
            has_room = noise * np.sqrt(step) < most_noise
            rising = rising[has_room[rising]]
            if not rising.size:
                return passes
            noise = np.minimum(noise * step, most_noise)
            higher = self._run_pass(rising, noise[rising], GREEDY)
            passes.append(higher)
            best_evidence[rising] = np.maximum(best_evidence[rising], higher.log_evidence)
            rising = rising[higher.log_evidence > best_evidence[rising] - NEGLIGIBLE]

    def _combine(self, passes: list[SearchPass], lowest_weight: float = 1.0) -> tuple[Sums, Array]:
        """The passes averaged by their evidence, and the least residual power that any has found.

        Where a frame's best pass kept too little of the weight, a second pass at its level joins them.
        """
        if len(passes) == 1 and passes[0].share.min() >= ENOUGH_SHARE:
            return _sums_of(passes[0]), passes[0].power
        log_weights = self._tabulate(passes, "log_evidence", missing=-np.inf)
        log_weights[0] += np.log(lowest_weight)
        best_pass = log_weights.argmax(axis=0)
        best = (best_pass, self._all_frames)
        noise = self._tabulate(passes, "noise")[best]
        share = self._tabulate(passes, "share")[best]
        power = self._tabulate(passes, "power")[best]
        log_evidence = self._tabulate(passes, "log_evidence")[best]

        seconds = self._second_passes(noise, share, power)
        log_weights[best] += np.where(share < ENOUGH_SHARE, np.log(FIRST_PASS_WEIGHT), 0)
        of_seconds = self._tabulate(seconds, "log_evidence", missing=-np.inf) + np.log1p(-FIRST_PASS_WEIGHT)
        for second, of_second in zip(seconds, of_seconds, strict=True):
            log_evidence[second.frames] = np.logaddexp(log_weights[best], of_second)[second.frames]

        passes = [*passes, *seconds]
        weights = special.softmax(np.vstack([log_weights, of_seconds]), axis=0)
        # The lowest level stands a little above its leaf's residual, which is the better estimate.
        level = np.where(best_pass == 0, power, noise)
        sums = Sums(
            log_likelihood=np.log(_mixed_likelihood(passes, weights)),
            log_evidence=log_evidence,
            power=level[:, None],
            share=np.sum(weights * self._tabulate(passes, "share"), axis=0),
            is_lost=np.zeros(self.numbers.size, bool),
        )
        return sums, self._tabulate(passes, "power", missing=np.inf).min(axis=0)

    def _second_passes(self, noise: Array, share: Array, power: Array) -> list[SearchPass]:
        """With sites from expectation propagation, for the frames whose leaves hold too little of the weight."""
        is_hopeless = (share < HOPELESS_SHARE) & (power < noise)
        needs_width = (share < ENOUGH_SHARE) & ~is_hopeless
        passes = []
        for is_chosen, beam in ((is_hopeless, NARROW), (needs_width, WIDE)):
            frames = np.flatnonzero(is_chosen)
            if frames.size:
                passes.append(self._run_pass(frames, noise[frames], beam, propagated=True))
        return passes

    def _tabulate(self, passes: list[SearchPass], name: str, missing: float = 0.0) -> Array:
        """One figure of each pass, (passes, B), with `missing` for the frames that a pass left out."""
        table = np.full((len(passes), self.numbers.size), missing)
        for row, search_pass in zip(table, passes, strict=True):
            row[search_pass.frames] = getattr(search_pass, name)
        return table

    def _run_pass(self, frames: Array, noise: Array, beam: Beam, propagated: bool = False) -> SearchPass:
        found = self.take(frames).search(noise, beam, propagated)
        return found._replace(frames=frames.copy())

    def search(self, noise: Array, beam: Beam, propagated: bool) -> SearchPass:
        """One pass over all frames, with the priors' own sites or with `propagated` ones."""
        from .search_numba import FIGURES, search

        sites = self._propagated_sites(noise[:, None]) if propagated else self._sites
        site_means = sites.field / sites.precision
        log_priors = self.input.log_priors
        if self.input.log_weights is not None:
            log_priors = np.where(np.isneginf(log_priors), -np.inf, np.maximum(log_priors, LEAST_LOG_PRIOR))
        priors = np.exp(log_priors)
        problem = (self._gram, self._matched, priors, log_priors, self.input.points, noise, site_means, sites.precision)
        arrays = [np.ascontiguousarray(array, float) for array in problem]
        likelihood = np.empty((noise.size, *log_priors.shape[1:]))
        figures = np.empty((noise.size, FIGURES))
        search(*arrays, beam.width, beam.reach, likelihood, figures)
        log_gaussian, log_total, share, misfit = figures.T
        log_evidence = self._log_gaussian_scale(noise[:, None]) + log_gaussian + log_total
        return SearchPass(self.numbers, noise, likelihood, log_evidence, log_total, share, self._power(misfit))

    def _propagated_sites(self, noise: Array) -> Field:
        sites = self._sites
        for _ in range(EP_STEPS):
            posterior = self._posterior_at_noise(noise, sites)
            cavity = symbol_cavities(posterior.marginals, sites)
            matched = symbol_sites(self.input, cavity, self.input(cavity), LEAST_EP_VARIANCE)
            sites = Field(*damp(sites, matched, EP_DAMPING))
        return sites

    @cached_property
    def _sites(self) -> Field:
        """(B, K), or (1, K) if the frames share their prior, so that they can share a factorisation too."""
        return prior_sites(self.input, self.input.prior_moments, LEAST_PRIOR_VARIANCE)

    @property
    def _all_frames(self) -> Array:
        return np.arange(self.numbers.size)

    @cached_property
    def _least_noise(self) -> Array:
        """(B,): rounding error alone."""
        return self.above_floor(np.zeros(1))[:, 0]

    @cached_property
    def _most_noise(self) -> Array:
        """(B,): the whole observed power."""
        return self.above_floor(self._observed_power)[:, 0]

    @property
    def _log_noise_error(self) -> Array:
        """The standard error of the logarithm of a noise level that is estimated from one frame."""
        return np.sqrt(2 / self._rows)

    @property
    def _rows(self) -> Array:
        """(B,) or (1,)."""
        return np.ravel(self.output.observed.rows)


def _sums_of(only: SearchPass) -> Sums:
    log_likelihood = np.log(only.likelihood + LEAST_LIKELIHOOD)
    return Sums(log_likelihood, only.log_evidence, only.power[:, None], only.share, np.zeros(only.share.size, bool))


def _mixed_likelihood(passes: list[SearchPass], weights: Array) -> Array:
    """(B, nodes, M), for weights (passes, B). The first pass has all the frames."""
    likelihood = np.full_like(passes[0].likelihood, LEAST_LIKELIHOOD)
    for weight, search_pass in zip(weights, passes, strict=True):
        frames = as_index(search_pass.frames)
        likelihood[frames] += weight[frames, None, None] * search_pass.likelihood
    return likelihood
