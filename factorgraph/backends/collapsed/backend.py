"""The `collapsed` backend."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple, Self

import attrs
import numpy as np
from scipy import special

from ...diagnostics.coherence import has_orthogonal_columns
from ...diagnostics.doubts import Doubt
from ...graph import Turn
from ...numerics import checks
from ...numerics.arrays import Array, Moments, object_array, take_frames
from ...numerics.overrides import behaves_as
from ...numerics.threads import in_threads
from ...priors import SpikeAndSlab
from ...priors.spike_and_slab import Slab, stated_slab
from ..base import Failure
from ..batch import BatchState, FinishedRun
from ..double_precision import InDoublePrecision
from ..large_system import departure_from_independence
from ..messages import NOT_KEPT, Messages, Sums
from ..summary import Summary
from .chains import CHAINS, MOST_EFFECTS, Outcome, sample
from .evidence import log_evidence
from .problem import Design, beliefs_of, regression_of
from .records import DENSITY, SCALE, Beliefs, Regression

MOST_ENTRIES = 2**25
#: The least noise, as a share of the signal's power, at which updates of rank one keep enough digits.
LEAST_NOISE = 1e-10
#: By default a round may grow to this many times the first.
GROWTH = 16
FRAMES_A_BLOCK = 32
#: The residuals are measured on this many of the draws.
FIELD_DRAWS = 32


class Sampled(NamedTuple):
    #: (B, draws, K).
    draws: Array
    #: (B,) each.
    has_mixed: Array
    has_too_many_effects: Array


@attrs.frozen(eq=False, slots=False, kw_only=True)
class Collapsed(InDoublePrecision):
    """Samples which symbols are not zero, for a `SpikeAndSlab` prior under Gaussian noise, on any matrix.

    The symbols' values are integrated out, and what the prior and the noise leave open is drawn too. Two chains start
    apart, and run longer until they agree. ``backend="collapsed"`` is ``Collapsed()``.

    Parameters
    ----------
    sweeps : int
        The length of each chain's first round, but at least half of `draws`. Half as many more warm it up.
    most_sweeps : int, optional
        The longest round; by default 16 times `sweeps`.
    draws : int
        How many vectors of symbols `Result.draws` keeps. `Result.predict` takes its variance from them.
    seed : int
        The source of the random numbers. A frame's answer does not depend on the batch or on the threads.

    Examples
    --------
    >>> twins = [[1, 1, 0], [1, 1, 1], [-1, -1, 1]]
    >>> options = {"prior": fg.SpikeAndSlab(0.01, 4), "likelihood": fg.Gaussian(0.01)}
    >>> fg.infer(twins, [2, 2, -2], backend=Collapsed(sweeps=5000), **options).inclusion.round(1)
    array([0.5, 0.5, 0. ])
    """

    is_direct = True
    uses_ansatz = False
    draws_fields = True
    averages_over_prior = True

    sweeps: int = attrs.field(default=128, validator=checks.count(4))
    most_sweeps: int | None = attrs.field(default=None, validator=attrs.validators.optional(checks.count()))
    draws: int = attrs.field(default=256, validator=checks.count(CHAINS))
    seed: int = attrs.field(default=0, validator=checks.count(0))

    def obstacle(self) -> str | None:
        """It takes a spike and a slab under Gaussian noise, on a matrix that it holds as an array."""
        rows, columns = self.operator.shape
        if not behaves_as(self.graph.prior, SpikeAndSlab):
            return f"the collapsed backend takes a SpikeAndSlab prior, not {type(self.graph.prior).__name__}"
        if not self.output.is_gaussian:
            return "the collapsed backend takes only Gaussian noise"
        if rows * columns > MOST_ENTRIES:
            return f"the collapsed backend takes at most {MOST_ENTRIES:,} entries, not {rows:,} × {columns:,}"
        is_learning = self.graph.prior.is_learned or self.output.likelihood.is_learned
        if self.output.pool and self.numbers.size > 1 and is_learning:
            return "the collapsed backend learns from each frame alone, and so cannot pool them"
        return None

    def is_candidate(self, summary: Summary) -> bool:
        prior = self.graph.prior
        if not isinstance(prior, SpikeAndSlab) or not self.operator.may_be_gathered or summary.is_large_operator:
            return False
        if prior.density is None:
            return True
        # With no spike there is no support to sample.
        density = float(np.mean(prior.density))
        return density < 1 and density * summary.real_columns <= MOST_EFFECTS

    def suits(self, summary: Summary) -> Array | bool:
        """It leaves to message passing the matrices on which that is calibrated."""
        if summary.is_small and not self.graph.prior.is_learned and has_orthogonal_columns(self.operator):
            return False
        if summary.is_small and not (summary.is_loaded or self.graph.prior.is_learned):
            return summary.is_coherent
        return departure_from_independence(summary).frames

    def cost(self) -> float:
        """It comes after `vamp`, and before `covariance`."""
        return 25.0

    def why_chosen(self, summary: Summary) -> str:
        return f"{departure_from_independence(summary).reason}, and the signal is sparse"

    def frames_a_block(self) -> int:
        return min(super().frames_a_block(), FRAMES_A_BLOCK)

    def factors_send(self, messages: Messages, turn: Turn) -> Messages:
        """Nothing is sent."""
        return messages

    def variables_send(self, messages: Messages, turn: Turn) -> Messages:
        """All the sweeps."""
        frames = range(self.numbers.size)
        designs = [self._shared_design or self._design(frame) for frame in frames]
        outcomes = in_threads(lambda frame: self._sample(frame, designs[frame]), frames)
        return self._answer(messages, outcomes)

    def finish(self, messages: Messages) -> Messages:
        """The draws stay."""
        return messages

    def take(self, frames: Array) -> Self:
        """Blocks of frames that share a matrix share AᵀA."""
        taken = super().take(frames)
        vars(taken)["_shared_design"] = self._shared_design
        return taken

    def posterior_draws(self, messages: Messages) -> Array:
        return np.asarray(messages.memory.draws)

    def inclusion_log_odds(self, messages: Messages) -> Array:
        if messages.sums is None or messages.sums.inclusion is None:
            return super().inclusion_log_odds(messages)
        return np.asarray(special.logit(messages.sums.inclusion))

    def log_evidence(self, messages: Messages) -> Array:
        """At the prior and the noise as stated or learned. It takes some thousands of further sweeps."""
        assert messages.sums is not None and messages.sums.priors is not None
        assert messages.tuning is not None and messages.tuning.noise_variance is not None
        noises = np.broadcast_to(messages.tuning.noise_variance, (self.numbers.size, 1))
        found = np.empty(self.numbers.size)
        for frame, prior in enumerate(messages.sums.priors):
            data, beliefs = self._problem(frame, self._shared_design or self._design(frame), prior, noises[frame])
            found[frame] = log_evidence(data, beliefs, messages.memory.draws[frame, -1], self.seed)
        return found

    def failures(self, run: FinishedRun, summary: Summary) -> Iterator[Failure]:
        for state in run.states:
            sampled: Sampled = state.messages.memory
            yield Failure(state.numbers[sampled.has_too_many_effects], "the signal had too many effects to sample")

    def doubts(self, summary: Summary, failed: Array) -> Iterator[Doubt]:
        yield from ()

    def doubts_of_batch(self, summary: Summary, state: BatchState) -> Iterator[Doubt]:
        sampled: Sampled = state.messages.memory
        finding = f"the collapsed backend gave up at over {MOST_EFFECTS} effects, so its beliefs mean nothing"
        yield Doubt(sampled.has_too_many_effects, finding, "use backend='covariance' or 'vamp'")
        finding = f"the sampler had not mixed in rounds of up to {self._budget:,} sweeps, so its beliefs may be far off"
        remedy = f"allow more, as with backend=Collapsed(most_sweeps={16 * self._budget})"
        yield Doubt(~sampled.has_mixed & ~sampled.has_too_many_effects, finding, remedy)

    def _sample(self, frame: int, design: Design) -> Outcome:
        stated_noise = self._output.take(slice(frame, frame + 1)).fixed_noise
        data, beliefs = self._problem(frame, design, self.graph.prior, stated_noise)
        return sample(data, beliefs, self.sweeps, self._budget, self.draws, self.seed)

    def _problem(
        self, frame: int, design: Design, prior: SpikeAndSlab, noise: Array | None
    ) -> tuple[Regression, Beliefs]:
        observed = take_frames(self._output.observed, slice(frame, frame + 1))
        row_parts = self.graph.shape[0] // self.graph.matrix.shape[-2]
        data = regression_of(design, observed.values[0, self._rows(frame)], self._parts, row_parts)
        level = None if noise is None else float(noise.item())
        return data, beliefs_of(data, self._slab(frame, prior), level, observed.floor.item())

    def _answer(self, messages: Messages, outcomes: list[Outcome]) -> Messages:
        output = self._output
        dtype = messages.belief.mean.dtype
        averages, has_mixed, has_too_many_effects = zip(*outcomes, strict=True)
        draws = np.array([each.draws for each in averages])
        belief = Moments(*np.array([each.belief for each in averages], dtype).swapaxes(0, 1))
        fields = self._array @ draws[:, :: -(-self.draws // FIELD_DRAWS)].mT
        power = output.observed.row_mean(np.mean(np.square(output.observed.values[..., None] - fields), axis=2))
        frames = len(outcomes)
        sums = Sums(
            log_likelihood=NOT_KEPT,
            log_evidence=np.full(frames, np.nan),
            power=power,
            share=np.ones(frames),
            is_lost=np.zeros(frames, bool),
            belief=belief,
            inclusion=np.array([each.inclusion[:: self._parts] for each in averages]),
            priors=object_array([self._learned_prior(each.levels) for each in averages]),
        )
        tuning = output.at_posterior(power)
        assert tuning.noise_variance is not None
        tuning = tuning._replace(noise_variance=tuning.noise_variance.astype(dtype))
        rows = Moments(fields[..., -1].astype(dtype), fields.var(axis=2).mean(axis=1, keepdims=True).astype(dtype))
        sampled = Sampled(draws.astype(dtype, copy=False), np.array(has_mixed), np.array(has_too_many_effects))
        return Messages(messages.field, belief, rows, tuning, sampled, sums)

    def _learned_prior(self, levels: Array) -> SpikeAndSlab:
        prior: SpikeAndSlab = self.graph.prior
        density = float(levels[DENSITY]) if prior.density is None else prior.density
        variance = self._parts * float(levels[SCALE]) if prior.variance is None else prior.variance
        return attrs.evolve(prior, density=density, variance=variance)

    def _slab(self, frame: int, prior: SpikeAndSlab) -> Slab:
        def of_frame(values: Array | float | None) -> Array | None:
            if values is None:
                return None
            by_frame = np.atleast_2d(values)
            return np.full(self.graph.shape[1], by_frame[self.numbers[frame] % len(by_frame)], float)

        return Slab(*map(of_frame, stated_slab(prior)))

    def _rows(self, frame: int) -> Array:
        """A mask of those that are present."""
        observed = self.output.observed
        present = True if observed.present is None else observed.present
        return np.asarray(np.broadcast_to(present, observed.values.shape)[frame])

    def _design(self, frame: int) -> Design:
        return Design.of(take_frames(self._array, slice(frame, frame + 1))[0, self._rows(frame)])

    @cached_property
    def _shared_design(self) -> Design | None:
        return self._design(0) if self.operator.is_shared else None

    @property
    def _least_noise_share(self) -> float:
        return LEAST_NOISE

    @property
    def _parts(self) -> int:
        return 2 if self.graph.prior.is_complex else 1

    @property
    def _budget(self) -> int:
        return self.most_sweeps or self.sweeps * GROWTH
