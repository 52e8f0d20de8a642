"""The answers to all frames, from whichever backends gave them."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ..backends import Backend, state_tables
from ..backends.batch import BatchState, gather
from ..backends.summary import Summary
from ..channels import Tuning
from ..diagnostics.doubts import LEAVE_THE_CHOICE, in_frames
from ..graph.factor_graph import frames_of
from ..likelihoods import AdditiveNoise
from ..numerics.arrays import Array, Moments, as_complex, object_array
from ..scheduler.blocks import Block

#: Means whose last step, squared, was this many times the symbols' power are no answer at all.
DIVERGED = 1e12
#: Nor are those whose field has this many times the power of the observations that it is to explain.
DIVERGED_FIELD = 100.0


class Solution(NamedTuple):
    #: The backend that was tried first; its channels interpret the batches.
    backend: Backend
    #: A later block overrides an earlier one.
    blocks: Sequence[Block]
    summary: Summary
    reasons: tuple[str, ...]
    #: (B,): the frames whose answers failed their backend's check, with no other to take over.
    failed: Array

    @property
    def frames(self) -> int:
        return int(self.backend.numbers.size)

    @property
    def states(self) -> tuple[BatchState, ...]:
        return tuple(state for block in self.blocks for state in block.run.states)

    def gather(self, pick: Callable[[Block, BatchState], Array]) -> Array:
        """One array for all frames, from that of each batch."""
        if len(self.blocks) == 1:
            only = self.blocks[0]
            return gather(self.frames, only.run.states, partial(pick, only))
        blocks = iter([block for block in self.blocks for _ in block.run.states])
        return gather(self.frames, self.states, lambda state: pick(next(blocks), state))

    def answered_by(self, backend: Backend) -> Array:
        return self.gather(lambda block, _: np.array([block.backend is backend]))

    @property
    def backends(self) -> list[Backend]:
        """Those that gave some frame its answer."""
        tried = list({id(block.backend): block.backend for block in self.blocks}.values())
        if len(tried) == 1:
            return tried
        return [backend for backend in tried if self.answered_by(backend).any()]

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys(backend.name for backend in self.backends))

    def symbol_belief(self, frames: Array | slice = slice(None)) -> Moments:
        """Of whole symbols, real or complex, (B, K), in double precision."""
        mean = self.gather(lambda _, state: state.messages.belief.mean)[frames].astype(float)
        variance = self.gather(lambda _, state: state.messages.belief.variance)[frames].astype(float)
        if not self.backend.operator.complex_symbols:
            return Moments(mean, variance)
        return Moments(as_complex(mean), variance[:, ::2] + variance[:, 1::2])

    def symbol_draw(self) -> Array:
        """One vector from each frame's posterior, (B, K), real or complex; NaN where the backend draws none."""

        def of_batch(block: Block, state: BatchState) -> Array:
            draws = block.backend.take(state.numbers).posterior_draws(state.messages)
            return np.full(state.messages.belief.mean.shape, np.nan) if draws is None else draws[:, -1].astype(float)

        draw = self.gather(of_batch)
        return as_complex(draw) if self.backend.operator.complex_symbols else draw

    def inclusion_log_odds(self) -> Array:
        """Under a sparse prior, (B, K), each frame's from the backend that answered it."""
        return self.gather(lambda block, state: block.backend.take(state.numbers).inclusion_log_odds(state.messages))

    def log_likelihoods(self) -> Array:
        """What the rows say of each state of each symbol, (B, K, M)."""
        return self.gather(lambda block, state: state_tables.log_likelihoods(block.backend, state))

    def densities(self) -> Array:
        """Those of a sparse prior, as stated or learned, (B, K)."""
        return self.gather(lambda block, state: state_tables.densities(block.backend, state))

    def noise_variance(self) -> Array:
        """(B,), of a finished run under additive noise."""
        return self.gather(lambda _, state: np.ravel(np.asarray(_tuning(state).noise_variance, float)))

    def likelihoods(self) -> Array:
        """(B,): each frame's, with what it has learned."""

        def of_batch(block: Block, state: BatchState) -> Array:
            output = block.backend.output.take(state.numbers)
            fitted = output.fitted(_tuning(state), state.messages.cavity.variance.mean(axis=1))
            return object_array([each.likelihood for each in fitted])

        return self.gather(of_batch)

    @property
    def converged(self) -> Array:
        return self.gather(lambda block, state: block.run.settled if state is block.run.last else np.ones(1, bool))

    @property
    def iterations(self) -> Array:
        """A default run that was to take a fixed number counts as that long, even if a sum answered it in one."""
        taken = self.gather(
            lambda _, state: np.array([state.iteration]) if state.iterations is None else state.iterations
        )
        settings = self.summary.settings
        if settings.is_default_run and settings.tolerance == 0:
            return np.maximum(taken, settings.max_iterations)
        return taken

    def log_evidence(self) -> Array | None:
        """ln P(y) of the user's own observations, (B,); None if some backend has no estimate of it."""
        evidence = np.zeros(self.frames)
        is_known = np.ones(self.frames, bool)
        for backend, run in self.blocks:
            # Rows were whitened and scaled on their way in, and a density scales the other way.
            log_jacobian = np.broadcast_to(frames_of(backend.graph).log_jacobian, self.frames)
            for state in run.states:
                has_run = state.iteration > 0 and not backend.runs_two_sides
                own = backend.take(state.numbers).log_evidence(state.messages) if has_run else None
                is_known[state.numbers] = own is not None
                if own is not None:
                    evidence[state.numbers] = own + log_jacobian[state.numbers]
        return evidence if is_known.all() else None

    def only(self, frames: Array) -> "Solution":
        """With the answers to the frames of a mask alone."""
        blocks = (block.only(frames) for block in self.blocks)
        return self._replace(blocks=[block for block in blocks if block is not None])

    def standing(self) -> "Solution":
        """Without the answers that later ones override."""
        blocks = []
        is_open = np.ones(self.frames, bool)
        for block in reversed(self.blocks):
            if (kept := block.without_history().only(is_open)) is not None:
                blocks.append(kept)
            is_open[block.run.numbers] = False
        return self._replace(blocks=blocks)

    def without_history(self) -> "Solution":
        return self._replace(blocks=[block.without_history() for block in self.blocks])

    def overridden_by(self, other: "Solution", frames: Array) -> "Solution":
        """With another's answers to the frames of a mask."""
        blocks = [*self.blocks, *other.only(frames).blocks]
        return self._replace(blocks=blocks, failed=np.where(frames, other.failed, self.failed))

    def after(self, earlier: "Solution", frames: Array) -> "Solution":
        """With an earlier one's answers to all but the frames of a mask, which are those that this has solved."""
        kept = earlier.only(~frames)
        if self.backend.graph.prior is not earlier.backend.graph.prior:
            # The later prior serves all frames, since it is the same in those that did not move.
            kept = kept._replace(backend=self.backend)
        return kept.overridden_by(self, frames)._replace(reasons=self.reasons, summary=self.summary)

    def at(self, iteration: int) -> tuple[BatchState, ...]:
        """The batches after an iteration; a frame that has stopped keeps its last values."""
        return tuple(state for block in self.blocks for state in block.at(iteration))

    def check_finite(self) -> None:
        overflowed = self.gather(lambda _, state: ~np.isfinite(state.change))
        if overflowed.any():
            raise ValueError(f"the iteration overflowed{in_frames(overflowed)}; {self._against_divergence}")
        unsettled = ~self.converged
        if unsettled.any() and (diverged := unsettled & self.gather(_has_diverged)).any():
            raise ValueError(f"the iteration diverged{in_frames(diverged)}; {self._against_divergence}")

    @property
    def _against_divergence(self) -> str:
        if self.summary.settings.is_default_run:
            return "check the likelihood and the prior, or try damping=0.8"
        return f"{LEAVE_THE_CHOICE}, or try more damping"


def _has_diverged(block: Block, state: BatchState) -> Array:
    backend = block.backend
    has_leapt = np.asarray(state.change > DIVERGED * backend.input.power)
    # An alphabet bounds the means, and only under additive noise do the observations bound the field.
    is_tested = backend.input.is_continuous and isinstance(backend.output.likelihood, AdditiveNoise)
    if not (is_tested and state.iteration and state.numbers.size):
        return has_leapt
    own = backend.take(state.numbers)
    observed = own.output.observed
    field = own.operator.forward(state.messages.belief.mean)
    power = np.maximum(observed.row_mean(np.square(observed.values, dtype=float)), observed.signal_power)
    return np.asarray(has_leapt | (observed.row_mean(np.square(field, dtype=float)) > DIVERGED_FIELD * power)[:, 0])


def _tuning(state: BatchState) -> Tuning:
    assert state.messages.tuning is not None
    return state.messages.tuning
