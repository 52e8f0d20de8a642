"""The exact marginals of a banded matrix, by the forward-backward recursion.

The frames of a block are laid end to end as one chain, since no row joins one to the next.

L. R. Bahl, J. Cocke, F. Jelinek and J. Raviv, "Optimal decoding of linear codes for minimizing symbol error rate", IEEE
Transactions on Information Theory 20, 1974.
"""

from functools import cached_property
from types import ModuleType
from typing import NamedTuple

import numpy as np

from ...graph import Turn
from ...numerics.arrays import Array, take_frames
from ...numerics.threads import ranges
from ...numerics.vector_tables import all_vectors
from ..base import check_possible
from ..messages import Messages
from ..summary import Summary
from . import forward_backward
from .bands import Band, places_of
from .choice import sparse_structure
from .local_noise import Fields, NoiseEstimate, next_noise
from .local_sums import LocalSums
from .members import Members
from .neighbours import NOBODY

#: This many branches are held at once. A longer chain keeps only the states between its segments, and goes over twice.
SEGMENT = 2**22
#: Up to this many branches in all, Python has finished before numba would have loaded.
FEW_BRANCHES = 2**12
#: The noise is learned in at most this many passes.
MOST_PASSES = 60


class Marginals(NamedTuple):
    #: (B, V, M) and (B,).
    log_likelihood: Array
    log_evidence: Array
    fields: Fields

    def put(self, frames: Array, new: "Marginals") -> None:
        """Overwrites those of some frames."""
        self.log_likelihood[frames] = new.log_likelihood
        self.log_evidence[frames] = new.log_evidence
        for whole, part in zip(self.fields, new.fields, strict=True):
            whole[frames] = part


class ForwardPass(NamedTuple):
    """The forward recursion over T steps of the chain."""

    members: Members
    #: (T, S·M): the log-likelihood of each branch.
    metrics: Array
    #: (T + 1, S): ln P(state | the past).
    alpha: Array
    #: (T,): each step's share of ln P(y).
    gains: Array


class Trellis(LocalSums):
    name = "sparse"
    is_direct = True

    def obstacle(self) -> str | None:
        obstacle = super().obstacle()
        if obstacle is None and self.band is None:
            return "the matrix has no band that is narrow enough"
        return obstacle

    def is_candidate(self, summary: Summary) -> bool:
        structure = sparse_structure(self, summary)
        return structure is not None and structure.has_narrow_band

    def cost(self) -> float:
        return 0.3

    def why_chosen(self, summary: Summary) -> str:
        if self.structure.faint_variance is None:
            return "the matrix is banded, so the forward-backward recursion is exact"
        return f"the matrix is banded, so the forward-backward recursion suits it{self._faint_entries_note()}"

    @property
    def band(self) -> Band | None:
        return self.structure.band

    @property
    def branches(self) -> int:
        return int(self.structure.branches)

    def factors_send(self, messages: Messages, turn: Turn) -> Messages:
        return messages

    def variables_send(self, messages: Messages, turn: Turn) -> Messages:
        noise = self._first_noise(self.start().belief)
        found = self.marginals(noise)
        self._learn_noise(found, noise)
        return self._answer(messages, found.log_likelihood, found.log_evidence, found.fields, noise)

    def _learn_noise(self, found: Marginals, noise: NoiseEstimate) -> None:
        """Repeats the recursion on the frames whose noise still moves, and updates both arguments in place."""
        # These four describe the frames that are still running.
        frames = np.arange(self.numbers.size)
        backend = self
        latest = found
        latest_noise = noise
        for _ in range(MOST_PASSES):
            latest_noise = next_noise(backend._output, latest_noise, latest.fields, latest.log_evidence)
            moving = np.flatnonzero(latest_noise.is_moving)
            if not moving.size:
                return
            frames = frames[moving]
            backend = backend.take(moving)
            latest_noise = take_frames(latest_noise, moving)
            latest = backend.marginals(latest_noise)
            found.put(frames, latest)
            noise.level[frames] = latest_noise.level
            if noise.fitted is not None:
                noise.fitted[frames] = latest_noise.fitted

    def marginals(self, noise: NoiseEstimate) -> Marginals:
        """One pass forward and back."""
        assert self.band is not None
        frames = self.numbers.size
        in_band_order = (np.arange(frames)[:, None], self.band.places)
        log_priors = np.empty(self._log_priors.shape)
        log_priors[in_band_order] = self._log_priors
        log_likelihood, gains, fields = self._along_chain(log_priors.reshape(self._steps, -1), noise)
        log_evidence = gains.reshape(frames, -1).sum(axis=1) + self._of_empty_rows(noise)
        return Marginals(log_likelihood.reshape(log_priors.shape)[in_band_order], log_evidence, fields)

    def _along_chain(self, log_priors: Array, noise: NoiseEstimate) -> tuple[Array, Array, Fields]:
        """Each step's log-likelihoods, (steps, M), and its share of ln P(y); and the rows' fields."""
        states = self.branches // len(self.points)
        segments = ranges(self._steps, SEGMENT // self.branches)
        # α at the start of each segment. No row depends on the very first state, so any distribution will do there.
        first_alphas = [np.full(states, -np.log(states))]
        for segment in segments[:-1]:
            first_alphas.append(self._forward(segment, first_alphas[-1], log_priors, noise).alpha[-1].copy())

        log_likelihood = np.empty(log_priors.shape)
        gains = np.empty(self._steps)
        fields = self._blank_fields()
        beta = np.zeros(states)
        for segment in reversed(segments):
            forward = self._forward(segment, first_alphas.pop(), log_priors, noise)
            gains[segment] = forward.gains
            self._kernels.backward(forward.metrics, log_priors[segment], forward.alpha, beta, log_likelihood[segment])
            # The backward recursion has turned the metrics into posteriors.
            self._record(fields, forward.members, self._branch_vectors, forward.metrics)
        return log_likelihood, gains, fields

    def _forward(self, segment: slice, first_alpha: Array, log_priors: Array, noise: NoiseEstimate) -> ForwardPass:
        steps = segment.stop - segment.start
        members = self._chain.between(segment.start, segment.stop)
        metrics = self._tables(members, self._branch_vectors, steps, noise)
        alpha = np.empty((steps + 1, first_alpha.size))
        alpha[0] = first_alpha
        gains = np.zeros(steps)
        self._kernels.forward(metrics, log_priors[segment], alpha, gains)
        check_possible(gains)
        return ForwardPass(members, metrics, alpha, gains)

    @property
    def _steps(self) -> int:
        """The length of the chain: one step for each variable of each frame."""
        return self.numbers.size * self.variables

    @property
    def _kernels(self) -> ModuleType:
        if self._steps * self.branches <= FEW_BRANCHES:
            return forward_backward
        from . import forward_backward_numba

        return forward_backward_numba

    @cached_property
    def _branch_vectors(self) -> Array:
        """The real coordinates of the variables in a window of the band, for each branch."""
        assert self.band is not None
        return all_vectors(self.points, self.band.width)

    @cached_property
    def _chain(self) -> Members:
        """Each row belongs to the step that takes in its last variable."""
        assert self.band is not None
        neighbours, weights = self.rows
        width = self.band.width
        places = places_of(neighbours, self.band.places)
        last = places.max(axis=2)
        # A row's weights are laid out over the window of places that ends with its last.
        frame, row, slot = np.nonzero(neighbours != NOBODY)
        place_in_window = places[frame, row, slot] - last[frame, row] + width - 1
        windows = np.zeros((*last.shape, width, weights.shape[3]))
        windows[frame, row, place_in_window] = weights[frame, row, slot]
        step_of_row = last + self.variables * np.arange(self.numbers.size)[:, None]
        return self._members(step_of_row, windows, last != NOBODY)


class WideTrellis(Trellis):
    """The policy's row for a band with so many branches that the search is quicker."""

    name = "sparse"

    def is_candidate(self, summary: Summary) -> bool:
        structure = sparse_structure(self, summary)
        return structure is not None and structure.band is not None and not structure.has_narrow_band

    def cost(self) -> float:
        return 25.0
