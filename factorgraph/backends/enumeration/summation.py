"""What the backends that sum over vectors of symbols share. They answer in one step, and use no ansatz."""

import math
from abc import abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import Self

import numpy as np
from scipy.optimize import minimize_scalar

from ...channels.records import LARGEST_POOL
from ...diagnostics.doubts import Doubt
from ...graph import Turn
from ...numerics.arrays import Array, row_dot
from ..answer_checks import doubt_of_lost_sums
from ..base import in_blocks
from ..batch import BatchState
from ..direct import field_of, own_rule_obstacle
from ..messages import Messages, Sums
from ..normal_equations import OnNormalEquations
from ..summary import Summary
from .gaussian_tables import residual_power

#: A pooled noise level is first sought by a coarse scan, of levels this factor apart,
SCAN_STEP = 4.0
#: on about this many rows, which are enough to find the right peak.
SCAN_ROWS = 1000
#: Its logarithm is then refined to within this, which is below its standard error in the largest pool.
LOG_LEVEL_TOLERANCE = 5e-3


def joined(pieces: list[Sums]) -> Sums:
    if len(pieces) == 1:
        return pieces[0]
    return Sums._make(None if parts[0] is None else np.concatenate(parts) for parts in zip(*pieces, strict=True))


class Summation(OnNormalEquations):
    is_direct = True
    uses_ansatz = False

    def obstacle(self) -> str | None:
        return own_rule_obstacle(self) or super().obstacle()

    @abstractmethod
    def sum(self, noise: Array | None) -> Sums:
        """The sums under Gaussian noise of variance (B, 1); with None it is each frame's own, or is not Gaussian."""

    def factors_send(self, messages: Messages, turn: Turn) -> Messages:
        return messages

    def variables_send(self, messages: Messages, turn: Turn) -> Messages:
        output = self._output
        dtype = messages.belief.mean.dtype
        noise = self._pooled_noise() if output.pools_gaussian_level else output.fixed_noise
        sums = self._sum_in_blocks(noise)
        sums = sums._replace(log_likelihood=sums.log_likelihood.astype(dtype, copy=False))
        belief = self.input.moments(sums.log_likelihood)
        tuning = output.at_posterior(sums.power)
        level = noise if output.pools_gaussian_level else tuning.noise_variance
        tuning = tuning._replace(noise_variance=None if level is None else level.astype(dtype))
        return Messages(messages.field, belief, field_of(self, belief), tuning, sums=sums)

    def _sum_in_blocks(self, noise: Array | None) -> Sums:
        return joined([block.sum(None if noise is None else block.above_floor(noise)) for block in self.blocks()])

    def log_evidence(self, messages: Messages) -> Array:
        assert messages.sums is not None
        return messages.sums.log_evidence

    def doubts(self, summary: Summary, failed: Array) -> Iterator[Doubt]:
        yield from ()

    def doubts_of_batch(self, summary: Summary, state: BatchState) -> Iterator[Doubt]:
        return doubt_of_lost_sums(self, state)

    def evidence(self, noise: Array) -> Array:
        """ln P(y) of each frame under Gaussian noise of variance (B, 1)."""
        return self.sum(noise).log_evidence

    def blocks(self) -> Iterator[Self]:
        """Frames that pool arrive as one batch of any size, so they are divided here."""
        return in_blocks(self, np.arange(self.numbers.size), self.frames_a_block())

    def above_floor(self, noise: Array) -> Array:
        return np.asarray(noise + self._output.observed.floor + np.zeros((self.numbers.size, 1)))

    def negative_log_evidence(self, log_noise: float) -> float:
        """−ln P(y) of all frames at one noise level."""
        noise = np.exp([log_noise])
        return -sum(float(block.evidence(block.above_floor(noise)).sum()) for block in self.blocks())

    def _pooled_noise(self) -> Array:
        """The level with the largest evidence. That can have two peaks, so a scan comes before the local search."""
        step = np.log(SCAN_STEP)
        floor = self._output.observed.floor.min()
        highest = np.log(self._observed_power.item() + floor)
        log_levels = np.arange(highest, np.log(floor) - step, -step)
        coarse = min(log_levels, key=self._thinned_to(SCAN_ROWS).negative_log_evidence)
        refined = minimize_scalar(
            self._thinned_to(LARGEST_POOL).negative_log_evidence,
            bounds=(coarse - 2 * step, coarse + step),
            options={"xatol": LOG_LEVEL_TOLERANCE},
        )
        return np.exp([[refined.x]])

    def _thinned_to(self, rows: int) -> Self:
        """Evenly spaced frames, with about so many rows in all."""
        frames = self.numbers.size
        stride = math.ceil(frames * self.operator.shape[0] / rows)
        return self.take(np.arange(0, frames, stride))

    def _log_gaussian_scale(self, noise: Array) -> Array:
        """ln P(y | b = 0), (B,): the factor that A·b does not touch."""
        observed = self.output.observed
        y = observed.values.astype(float, copy=False)
        log_density = -(observed.rows_present * np.log(2 * np.pi * noise) + row_dot(y, y) / noise) / 2
        return np.asarray(log_density[:, 0])

    def _power(self, misfit: Array) -> Array:
        """The mean squared residual of the informative rows, from |y − A·b|² − |y|². Frames are last."""
        return residual_power(misfit, self._energy, np.ravel(self.output.observed.rows))

    @cached_property
    def _energy(self) -> Array:
        """|y|² over the informative rows, (B,)."""
        observed = self._output.observed
        return np.ravel(observed.row_mean(observed.values**2) * observed.rows)
