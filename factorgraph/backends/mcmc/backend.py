"""The `mcmc` backend."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple, Self

import attrs
import numpy as np
from scipy import special

from ...channels import Fitted
from ...channels.continuous import ContinuousInput
from ...diagnostics.doubts import Doubt
from ...graph import Turn
from ...likelihoods import Gaussian
from ...numerics import checks
from ...numerics.arrays import Array, Moments, object_array, take_frames
from ...numerics.progress import Heartbeat
from ...numerics.threads import in_threads
from ..answer_checks import doubt_of_lost_sums
from ..batch import BatchState
from ..direct import own_rule_obstacle
from ..double_precision import InDoublePrecision
from ..large_system import departure_from_independence
from ..messages import NOT_KEPT, Messages, Sums
from ..normal_equations import LEAST_NOISE
from ..summary import Summary
from . import evidence
from .chain import LADDERS, Chain
from .choice import FEW_TERMS_REASON, has_few_terms, is_affordable
from .learning import Learning
from .symbols import AlphabetPrior, DensityPrior, FramePrior, density_prior, has_slab
from .tables import Tabulator

MOST_ENTRIES = 2**24
FIRST_SWEEPS = 100
#: Random walks take longer, and small problems often have several modes. They get this many sweeps times entries,
DENSITY_BUDGET = 2**18
#: but within these bounds.
DENSITY_SWEEPS = (400, 1000)
#: A frame that does not mix gets twice the sweeps, until sweeps times entries pass this, or it has had this many times
#: its first sweeps. It always gets this many times.
BUDGET = 2**24
MOST_DOUBLINGS = 8
LEAST_DOUBLINGS = 2
#: A chain cannot vouch for odds that it has had no time to see. So it counts as having seen each bit's other value
#: this often in its first sweeps. A frame that needs more sweeps learns no more from them, since it moves more slowly.
UNSEEN = 0.1
#: A noise that is fitted to fewer real observations than this may fit a wrong answer.
LEAST_ROWS_TO_FIT = 24
FRAMES_A_BLOCK = 32


class Sampled(NamedTuple):
    #: (B, draws, K).
    draws: Array
    #: (B,).
    has_mixed: Array
    #: (B,): each frame's last `FramePrior` and likelihood.
    priors: Array
    likelihoods: Array


@attrs.frozen(eq=False, slots=False, kw_only=True)
class MCMC(InDoublePrecision):
    """Samples the posterior by replica exchange, under any likelihood and any prior. ``backend="mcmc"`` is ``MCMC()``.

    Two ladders of replicas start apart. A frame on which they disagree gets twice the sweeps, again and again, and a
    warning if `most_sweeps` are not enough. Its answer depends on the seed, and not on the batch or on the threads.

    Parameters
    ----------
    sweeps : int, optional
        What every frame gets, of which the first quarter is left out; by default 100, or 400 to 1000 under a density.
    most_sweeps : int, optional
        The budget of a frame; by default from 4 to 256 times `sweeps`, the more the smaller the matrix.
    draws : int
        How many vectors of symbols `Result.draws` keeps: the first half from one ladder, and the rest from the other.
    seed : int
        The source of the random numbers.

    Examples
    --------
    >>> options = {"likelihood": fg.Laplace(0.3), "backend": MCMC(sweeps=2000, draws=500, seed=1)}
    >>> result = fg.infer([[1, 1], [1, -1], [-1, 1]], [0.1, 1.9, -2.2], **options)
    >>> result.estimate, result.draws.shape
    (array([ 1., -1.]), (500, 2))
    """

    is_direct = True
    uses_ansatz = False
    draws_fields = True

    sweeps: int | None = attrs.field(default=None, validator=attrs.validators.optional(checks.count(4)))
    most_sweeps: int | None = attrs.field(default=None, validator=attrs.validators.optional(checks.count()))
    draws: int = attrs.field(default=64, validator=checks.count(LADDERS))
    seed: int = attrs.field(default=0, validator=checks.count(0))

    def obstacle(self) -> str | None:
        """It follows Bayes' rule, on a matrix that it holds as an array."""
        rows, columns = self.operator.shape
        if rows * columns > MOST_ENTRIES:
            return f"the mcmc backend takes at most {MOST_ENTRIES:,} entries, and this matrix is {rows:,} × {columns:,}"
        if not self.input.is_continuous:
            return own_rule_obstacle(self)
        if not DensityPrior.can_follow(self.graph.prior):
            return f"the mcmc backend would ignore {type(self.graph.prior).__name__}'s own posterior"
        return None

    def cost(self) -> float:
        """It comes after every backend that vouches for its own answer."""
        return 350.0

    def frames_a_block(self) -> int:
        return FRAMES_A_BLOCK

    def factors_send(self, messages: Messages, turn: Turn) -> Messages:
        """Nothing is sent."""
        return messages

    def variables_send(self, messages: Messages, turn: Turn) -> Messages:
        """All the sweeps."""
        priors = self._first_priors()
        chains = [self._chain(frame, prior) for frame, prior in enumerate(priors)]
        self._sample(chains)
        return self._answer(messages, chains)

    def finish(self, messages: Messages) -> Messages:
        """The draws stay."""
        return messages

    def posterior_draws(self, messages: Messages) -> Array:
        return np.asarray(messages.memory.draws)

    def inclusion_log_odds(self, messages: Messages) -> Array:
        sums = messages.sums
        if sums is None or sums.inclusion is None or not has_slab(self.graph.prior):
            return super().inclusion_log_odds(messages)
        return np.asarray(special.logit(sums.inclusion))

    def log_evidence(self, messages: Messages) -> Array:
        """It takes further sweeps unless the posterior rests on a few vectors, and is NaN where they do not agree."""
        sampled: Sampled = messages.memory
        has_rows = self._present.any(axis=1)
        found = np.where(has_rows, np.nan, 0.0)
        most_sweeps = self._budget(evidence.FIRST_SWEEPS) // 4
        for frame in np.flatnonzero(sampled.has_mixed & has_rows).tolist():
            chain = self._chain(frame, sampled.priors[frame])
            likelihood = sampled.likelihoods[frame]
            chain.take_likelihood(likelihood, self._tabulator)
            found[frame] = evidence.log_evidence(chain, likelihood, sampled.draws[frame], most_sweeps)
        return found

    def take(self, frames: Array) -> Self:
        """Blocks of frames share their tables and their report of progress."""
        taken = super().take(frames)
        vars(taken).update(_tabulator=self._tabulator, _heartbeat=self._heartbeat)
        return taken

    def is_candidate(self, summary: Summary) -> bool:
        return is_affordable(self)

    def why_chosen(self, summary: Summary) -> str:
        if has_few_terms(self, summary):
            return f"{FEW_TERMS_REASON}, and other backends would be overconfident"
        departure = departure_from_independence(summary)
        finding = departure.reason if departure.frames.any() else "the matrix has short loops"
        return f"{finding}, and other backends would be overconfident"

    def doubts(self, summary: Summary, failed: Array) -> Iterator[Doubt]:
        if self.output.is_gaussian or not self.output.likelihood.is_learned:
            return
        rows = np.broadcast_to(np.ravel(self.output.observed.rows_present), self.numbers.shape)
        is_too_few = (np.full(1, rows.sum()) if self.output.pool else rows) < LEAST_ROWS_TO_FIT
        finding = f"the noise was fitted to under {LEAST_ROWS_TO_FIT} observations, so the beliefs may be too sure"
        yield Doubt(is_too_few, finding, "state it, or pool frames that share it")

    def doubts_of_batch(self, summary: Summary, state: BatchState) -> Iterator[Doubt]:
        sampled: Sampled = state.messages.memory
        budget = self._budget(self._first_sweeps)
        finding = f"the sampler had not mixed after {budget:,} sweeps, so its beliefs may be far off"
        remedy = f"allow more, as with backend=MCMC(most_sweeps={16 * budget})"
        if self.output.is_gaussian and self.output.trusts:  # Too low a level freezes the chains.
            remedy = f"leave the noise's level out, with likelihood=Gaussian(), if it may be too low; else {remedy}"
        yield Doubt(~sampled.has_mixed, finding, remedy)
        yield from doubt_of_lost_sums(self, state)

    def _sample(self, chains: list[Chain]) -> None:
        """Run the chains until they have mixed."""
        learning = Learning(chains, self._output, self.input, self._array, self._tabulator)
        first = self._first_sweeps
        running = np.arange(len(chains))
        self._run(learning, running, learning.warming_sweeps + first // 4)
        counted = max(first - first // 4, -(-self.draws // LADDERS))
        total = first // 4
        while running.size:
            # The sweeps before a failed test were not from the posterior either.
            for frame in running:
                chains[frame].forget()
            self._run(learning, running, counted)
            total += counted
            counted = min(total, self._budget(first) - total)
            if 2 * counted < total:
                break
            running = running[[not chains[frame].may_stop(total / first) for frame in running]]

    def _run(self, learning: Learning, frames: Array, sweeps: int) -> None:
        fits = learning.fits_in(sweeps)
        draws = -(-self.draws // (LADDERS * fits))
        running = [learning.chains[frame] for frame in frames]
        for _ in range(fits):
            in_threads(lambda chain: chain.run(-(-sweeps // fits), draws), running)
            learning.renew(frames)
            self._heartbeat(f"at frame {self.numbers[frames[0]] + 1}, {running[0].sweeps:,} sweeps since its last test")

    def _answer(self, messages: Messages, chains: list[Chain]) -> Messages:
        output = self._output
        dtype = messages.belief.mean.dtype
        sampled = Sampled(
            draws=np.array([chain.some_draws(self.draws) for chain in chains], dtype),
            has_mixed=np.array([chain.has_mixed for chain in chains]),
            priors=object_array([chain.prior for chain in chains]),
            likelihoods=object_array([chain.likelihood for chain in chains]),
        )
        averages = np.array([chain.averages for chain in chains])
        unseen = UNSEEN / (LADDERS * self._first_sweeps)
        fields = self._array @ sampled.draws.mT.astype(float)
        power = output.observed.row_mean(np.mean(np.square(output.observed.values[..., None] - fields), axis=2))
        is_tested = not (output.is_gaussian or output.likelihood.is_learned)
        is_lost = output.is_unlikely(fields[..., -1]) if is_tested else np.zeros(len(chains), bool)
        sums = Sums(NOT_KEPT, np.full(len(chains), np.nan), power, np.ones(len(chains)), is_lost)
        if self.input.is_continuous:
            mean = averages[..., 0]
            belief = Moments(mean.astype(dtype), np.maximum(averages[..., 1] - mean**2, 0).astype(dtype))
            parts = 2 if self.graph.prior.is_complex else 1
            inclusion = (averages[:, ::parts, 2] + unseen) / (1 + 2 * unseen)
            if output.pool:
                stated = object_array([sampled.priors[0].stated(averages)] * len(chains))
            else:
                stated = object_array([prior.stated(own) for prior, own in zip(sampled.priors, averages, strict=True)])
            sums = sums._replace(belief=belief, inclusion=inclusion.astype(dtype), priors=stated)
        else:
            sums = sums._replace(log_likelihood=np.log(averages + 2 * unseen).astype(dtype))
            belief = self.input.moments(sums.log_likelihood)
        tuning = output.at_posterior(output.average(power))
        if output.likelihood.is_learned and output.is_gaussian:
            levels = np.broadcast_to(output.average(power) + output.observed.floor, power.shape)
            sampled = sampled._replace(likelihoods=object_array([Gaussian(level) for level in levels[:, 0].tolist()]))
        elif output.likelihood.is_learned:
            tuning = tuning._replace(fitted=object_array([Fitted(each, {"W": 0.0}) for each in sampled.likelihoods]))
        if tuning.noise_variance is not None:
            tuning = tuning._replace(noise_variance=tuning.noise_variance.astype(dtype))
        rows = Moments(fields[..., -1].astype(dtype), fields.var(axis=2).mean(axis=1, keepdims=True).astype(dtype))
        return Messages(messages.field, belief, rows, tuning, sampled, sums)

    def _first_priors(self) -> list[FramePrior]:
        frames = range(self.numbers.size)
        if isinstance(self.input, ContinuousInput):
            return [
                density_prior(self.input, self.graph, self.numbers[frame], frame, self._matrix_of(frame))
                for frame in frames
            ]
        points = np.array(self.input.points, float)
        log_priors = np.array(self.input.log_priors, float, order="C")
        priors: list[FramePrior] = [AlphabetPrior(points, own) for own in log_priors]
        return priors * (len(frames) // len(priors))

    def _chain(self, frame: int, prior: FramePrior) -> Chain:
        observed = self._output.observed
        present = self._rows_of(frame)
        side = {} if self.output.is_gaussian else observed.side
        own_side = {
            name: np.broadcast_to(values, observed.values.shape)[frame, present] for name, values in side.items()
        }
        return Chain(self._matrix_of(frame), observed.values[frame, present], own_side, prior, self.seed)

    def _matrix_of(self, frame: int) -> Array:
        rows = self._rows_of(frame)
        return np.asarray(take_frames(self._array, slice(frame, frame + 1))[0, rows] * self._present[frame, rows, None])

    def _rows_of(self, frame: int) -> Array:
        """Those that are present. A frame with none keeps its first, which `_matrix_of` empties."""
        rows = np.flatnonzero(self._present[frame])
        return rows if rows.size else np.zeros(1, int)

    @property
    def _first_sweeps(self) -> int:
        if self.sweeps is not None:
            return self.sweeps
        if not self.input.is_continuous:
            return FIRST_SWEEPS
        rows, columns = self.operator.shape
        return int(np.clip(DENSITY_BUDGET // (rows * columns), *DENSITY_SWEEPS))

    def _budget(self, first: int) -> int:
        if self.most_sweeps is not None:
            return max(self.most_sweeps, first)
        rows, columns = self.operator.shape
        affordable = int(np.log2(max(BUDGET / (rows * columns * first), 1)))
        return int(first * 2 ** np.clip(affordable, LEAST_DOUBLINGS, MOST_DOUBLINGS))

    @property
    def _present(self) -> Array:
        observed = self.output.observed
        return np.broadcast_to(True if observed.present is None else observed.present, observed.values.shape)

    @property
    def _least_noise_share(self) -> float:
        return LEAST_NOISE

    @cached_property
    def _tabulator(self) -> Tabulator:
        return Tabulator()

    @cached_property
    def _heartbeat(self) -> Heartbeat:
        return Heartbeat("sampling")
