"""The part of the outer loop that passes messages among the factors beside the rows, and hands back a prior."""

from collections.abc import Iterator

import attrs
import numpy as np

from ..backends.convergence import DEFAULT_TOLERANCE
from ..backends.no_rows import NoRows
from ..backends.state_tables import are_unresolved, is_sampler
from ..diagnostics.doubts import Doubt
from ..factors.base import SymbolFactor
from ..factors.exchange import FactorExchange, change_of_beliefs
from ..factors.network import FactorMessages, at_rest
from ..graph.factor_graph import with_prior
from ..numerics.arrays import Array, damp
from ..priors import AnyPrior
from ..scheduler.factor_turns import check_follows_bayes, with_learned_density
from ..scheduler.request import Request
from .factor_doubts import doubts_of_factors, whole_graph_is_forest
from .factor_enumeration import can_enumerate, check_may_enumerate, enumerated
from .outer_loop import FactorsLearned, Learner
from .solution import Solution

#: A block's messages change in at most this many rounds. On a tree they stop by themselves.
MOST_ROUNDS = 30
#: A block that still moves after this many rounds may be swinging, so its old messages then keep that weight.
UNDAMPED_ROUNDS = 6
DAMPING = 0.4
#: On a tree the rounds go on until the beliefs change by no more than rounding.
AT_REST_ON_A_TREE = 1e-24
#: The detector stops at a change of the run's tolerance, so its answers differ by some multiple of that anyway.
ABOVE_THE_DETECTOR = 10
#: A sampler's answers differ by about this from one run to the next, in squared probabilities. Its rounds are dear.
SAMPLING_NOISE = 1e-3
MOST_SAMPLED_ROUNDS = 8
#: A few symbols may swing for ever, so a block is doubted only if its probabilities still change by this, squared.
UNSETTLED = 1e-3


class FactorLearner(Learner):
    """Blocks of frames that no factor links each stop when they are done. A small graph ends in one exact sum."""

    needs_trials_each_round = True

    def __init__(self, factors: tuple[SymbolFactor, ...], prior: AnyPrior, shape: tuple[int, ...]) -> None:
        self._exchange = FactorExchange.start(factors, prior, shape, joins_loops=True)
        blocks = len(self._exchange.log_priors)
        self._is_moving = np.zeros(blocks, bool)
        self._is_sampled = np.zeros(blocks, bool)
        self._rounds = np.zeros(blocks, int)
        #: How far the factors' last word would move each block's beliefs.
        self._change = np.zeros(blocks)
        #: What the rows last said, and of which problem.
        self._heard: Array | None = None
        self._request: Request
        self._is_forest = False
        self._is_enumerated = False

    def start(self, request: Request) -> Request:
        check_may_enumerate(request, self._exchange)
        self._is_forest = whole_graph_is_forest(request, self._exchange)
        self._request = request
        graph = with_prior(request.graph, self._exchange.first_prior())
        backend = request.backend if request.graph.shape[0] else (NoRows,)
        return attrs.evolve(request, graph=graph, backend=backend)

    def update(self, request: Request, solution: Solution) -> Request:
        if self._is_enumerated and request.graph.likelihood is self._request.graph.likelihood:
            return request
        solution.check_finite()
        check_follows_bayes(solution.backend)
        if not self._is_enumerated:
            may_enumerate = can_enumerate(self._request, solution, self._exchange)
            if self._exchange.is_learned or not may_enumerate:
                self._pass_messages(request, solution)
                self._request = attrs.evolve(self._request, graph=request.graph)
            if self._is_moving.any():
                return attrs.evolve(request, graph=with_prior(request.graph, self._exchange.prior_for_rows()))
            if not may_enumerate:
                return request
        self._is_enumerated = True
        self._request = enumerated(request, solution, self._exchange)
        return self._request

    @property
    def moved(self) -> Array | None:
        if self._is_enumerated or self._request.pool:
            return None
        return self._by_frame(self._is_moving)

    def reasons(self) -> tuple[str, ...]:
        if self._is_enumerated:
            return ()
        return (f"the factors sent their messages in {self._rounds.max()} rounds",)

    def doubts(self) -> Iterator[Doubt]:
        loops_matter = not (self._is_enumerated or self._is_forest)
        yield from doubts_of_factors(
            self._request, self._exchange, self._heard if loops_matter else None, may_detect=not self._is_sampled.any()
        )
        finding = f"the factors' messages had not settled after {self._rounds.max()} rounds"
        yield Doubt(~self._has_settled, finding, "treat those beliefs with care; a code's blocks may have failed")

    def factors_learned(self) -> FactorsLearned:
        exchange = None if self._is_enumerated else self._exchange
        return FactorsLearned(self._exchange.learned_factors, exchange, self._has_settled)

    @property
    def _has_settled(self) -> Array:
        return self._by_frame(
            (self._change < UNSETTLED + ABOVE_THE_DETECTOR * SAMPLING_NOISE * self._is_sampled) | self._is_enumerated
        )

    def _pass_messages(self, request: Request, solution: Solution) -> None:
        if self._heard is None:
            self._exchange = with_learned_density(self._exchange, solution.densities)
        exchange = self._exchange
        heard = exchange.by_block(solution.log_likelihoods())
        if self._heard is not None:
            is_unresolved = solution.gather(lambda block, state: are_unresolved(block.backend, state))
            heard = np.where(is_unresolved.reshape(*heard.shape[:3], 1), self._heard, heard)
        is_sampled = solution.gather(lambda block, _: np.array([is_sampler(block.backend)]))
        self._is_sampled[:] = is_sampled.reshape(len(heard), -1).any(axis=1)
        blocks = self._blocks_with_news(heard)
        is_first = self._heard is None
        self._heard = heard
        self._is_moving[:] = False
        if not blocks.size:
            return
        evidence = heard[blocks] + exchange.log_priors[blocks]
        old = exchange.sent.of_blocks(blocks)
        new = at_rest(exchange.factors, evidence, old, exchange.is_forest)
        self._change[blocks] = change_of_beliefs(
            evidence + exchange.total[blocks], evidence + new.total(evidence.shape)
        )
        # Sure beliefs do not move, but their LLRs must have the factors' word too.
        moves = is_first | self._still_move(blocks, request.tolerance or DEFAULT_TOLERANCE)
        self._is_moving[blocks] = moves
        self._rounds += self._is_moving
        if self._rounds.max() > UNDAMPED_ROUNDS and not self._is_forest:
            new = _damped(old, new, self._rounds[blocks] > UNDAMPED_ROUNDS)
        if moves.any():
            self._exchange = attrs.evolve(exchange, sent=exchange.sent.with_blocks(blocks[moves], new.of_blocks(moves)))

    def _blocks_with_news(self, heard: Array) -> Array:
        exchange = self._exchange
        if self._heard is None or exchange.is_learned:
            return np.arange(len(heard))
        has_news = np.any(heard != self._heard, axis=(1, 2, 3))
        is_one_decoder = len(exchange.factors) == 1 and heard.shape[3] == 2
        if exchange.is_forest or is_one_decoder:
            # The same word from the rows would get the same answer.
            self._change[self._is_moving & ~has_news] = 0
            return np.flatnonzero(has_news)
        return np.flatnonzero(has_news | self._is_moving)

    def _still_move(self, blocks: Array, tolerance: float) -> Array:
        least_change = ABOVE_THE_DETECTOR * tolerance
        most_rounds = MOST_ROUNDS
        if self._is_forest:
            least_change = AT_REST_ON_A_TREE
            # Each round carries the word across at least one more factor.
            most_rounds += len(self._exchange.factors) * self._exchange.log_priors.shape[1]
        is_sampled = self._is_sampled[blocks]
        has_changed = self._change[blocks] > np.where(is_sampled, SAMPLING_NOISE, least_change)
        return np.asarray(has_changed & (self._rounds[blocks] < np.where(is_sampled, MOST_SAMPLED_ROUNDS, most_rounds)))

    def _by_frame(self, of_blocks: Array) -> Array:
        return of_blocks.repeat(self._exchange.log_priors.shape[1])


def _damped(old: FactorMessages, new: FactorMessages, blocks: Array) -> FactorMessages:
    """In the blocks of a mask."""
    damped = damp(old.of_blocks(blocks).messages, new.of_blocks(blocks).messages, DAMPING)
    return new.with_blocks(blocks, new._replace(messages=tuple(damped)))
