"""Whether loops through the factors make the beliefs overconfident.

On a tree, what the graph tells a symbol does not depend on what that symbol tells the graph. So a symbol is held at its
best state and then at its second, and the two answers are compared: their difference is its own echo. It is the
cavity correlation of A. Montanari and T. Rizzo, "How to compute loop corrections to the Bethe approximation", Journal
of Statistical Mechanics P10011, 2005. A belief that is nearly sure is too sure by about half of it.
"""

import math
from collections.abc import Iterator
from typing import Any, cast

import attrs
import numpy as np
from scipy import sparse

from ..backends.base import ImpossibleError
from ..backends.large_system import is_large_in_real_terms
from ..backends.summary import Summary
from ..diagnostics.doubts import ALL_FRAMES, TRUST_THE_SIGNS, Doubt
from ..factors.base import size_of
from ..factors.clusters import edges_of
from ..factors.exchange import FactorExchange
from ..factors.forests import is_forest
from ..factors.network import ContradictionError, FactorMessages, at_rest
from ..graph.factor_graph import with_prior
from ..likelihoods import CorrelatedGaussian
from ..numerics.arrays import Array
from ..scheduler.blocks import Runner
from ..scheduler.request import Request
from .policy import solve
from .table import PolicyTable

#: One symbol is probed in each of up to this many blocks,
MOST_BLOCKS = 32
#: and further ones until there are this many probes, whose word goes once through the rows.
FIRST_PROBES = 3
#: Only if their mean echo reaches this, in the logarithm, are there so many probes, for so many rounds.
AUDIBLE_ECHO = 0.2
LATER_PROBES = 12
LATER_ROUNDS = 2
#: A symbol that keeps a larger margin even while it is held at its second state is sure, whatever its echo.
SURE_MARGIN = 10.0
#: An echo shows best in a symbol whose two best states differ by about this, in the logarithm.
TELLING_MARGIN = 3.0
#: A state that is held gains this on the others, in the logarithm.
HELD = 60.0
#: Stands in for −inf, so that two such states can be compared.
RULED_OUT = -1e300
#: One probe's echo counts for at most this, so that it cannot decide alone.
LARGEST_ECHO = 4.0
#: With this mean echo, a symbol that claims to be wrong once in twenty is so about 1.5 times as often, or more.
LOUD_ECHO = 0.8
#: A factor whose own messages go round loops is doubted above so many of the shortest for each bit. Random sparse codes
#: of a hundred bits have a quarter of this.
MOST_SHORT_LOOPS = 1.0
OVERCONFIDENT = "short loops through the factors make the beliefs overconfident"
#: A factor's parameters need at least this many symbols.
FEWEST_TO_LEARN_FROM = 24
#: The rows' pattern is examined only up to this many entries.
MOST_ENTRIES = 2**24


def whole_graph_is_forest(request: Request, exchange: FactorExchange) -> bool:
    """With the rows, whose noise must be stated, since a level that is learned links them all."""
    graph = request.graph
    if not (exchange.is_forest and graph.shape[0]):
        return exchange.is_forest
    _, frames, columns, _ = exchange.log_priors.shape
    if graph.likelihood.is_learned or exchange.is_learned or request.settings.is_matrix_estimated:
        return False
    if sparse.issparse(graph.matrix):
        pattern = sparse.csr_array(cast(Any, graph.matrix) != 0)
    elif isinstance(graph.matrix, np.ndarray) and graph.matrix.size <= MOST_ENTRIES:
        pattern = sparse.csr_array(np.any(graph.matrix.reshape(-1, *graph.matrix.shape[-2:]), axis=0))
    else:
        return False
    if pattern.nnz >= sum(pattern.shape) or isinstance(graph.likelihood, CorrelatedGaussian):
        return False
    return is_forest(
        sparse.vstack([sparse.block_diag([pattern] * frames), edges_of(exchange.factors, frames, columns)])
    )


def doubts_of_factors(
    request: Request, exchange: FactorExchange, heard: Array | None, may_detect: bool = True
) -> Iterator[Doubt]:
    """`heard` is what the rows last said of the request; None if loops cannot matter.

    Without `may_detect` the probes stay among the factors, since a sampler's noise would drown their echo.
    """
    frames = np.prod(exchange.shape[:-1], dtype=int)
    for factor in exchange.given:
        symbols = frames // factor.frames * size_of(factor)
        if factor.is_learned and symbols < FEWEST_TO_LEARN_FROM:
            finding = f"too few symbols ({symbols}) to learn {type(factor).__name__} from"
            yield Doubt(ALL_FRAMES, finding, "state its parameters")
    if heard is None:
        return
    approximate = [factor for factor in exchange.sent.senders if not factor.is_exact]
    for factor in approximate:
        if factor.short_loops > MOST_SHORT_LOOPS:
            finding = f"{OVERCONFIDENT}: {type(factor).__name__} has {factor.short_loops:.3g} for each bit"
            yield Doubt(ALL_FRAMES, finding, f"{TRUST_THE_SIGNS}, or give it sparser checks")
    # A decoder rightly locks on its codeword, and a probe that upsets it says nothing of that answer.
    if not approximate and (echo := EchoTest(request, exchange, heard, may_detect).echo()) > LOUD_ECHO:
        finding = f"{OVERCONFIDENT}: a symbol's own word comes back to it as {echo:.2g} in its LLR"
        yield Doubt(ALL_FRAMES, finding, f"{TRUST_THE_SIGNS}, or join the factors of a loop into one")


class EchoTest:
    def __init__(self, request: Request, exchange: FactorExchange, heard: Array, may_detect: bool) -> None:
        blocks = len(heard)
        self._request = request
        self._exchange = exchange
        self._blocks = np.unique(np.linspace(0, blocks - 1, min(blocks, MOST_BLOCKS)).astype(int))
        self._heard = heard[self._blocks]
        self._rows_echo = may_detect and _rows_may_echo(request)

    def echo(self) -> float:
        """Cheaply where it is faint."""
        if self._exchange.is_forest and not self._rows_echo:
            return 0.0
        try:
            if self._rows_echo and (first := self._mean_echo(FIRST_PROBES, rounds=1)) < AUDIBLE_ECHO:
                return first
            return self._mean_echo(LATER_PROBES, LATER_ROUNDS if self._rows_echo else 1)
        except (ContradictionError, ImpossibleError):  # A probe has met a hard constraint.
            return 0.0

    def _mean_echo(self, probes: int, rounds: int) -> float:
        """Each probe has a copy of its block to itself."""
        exchange = self._exchange
        count = len(self._blocks)
        beliefs = self._by_symbol(self._heard + (exchange.log_priors + exchange.total)[self._blocks])
        ranked = np.argsort(-beliefs, axis=2)[..., :2]
        margins = np.where(self._is_joined(), _lead(beliefs, ranked), np.inf)
        most_telling = np.argsort(np.abs(margins - TELLING_MARGIN), axis=1)
        symbols = most_telling.T[: math.ceil(probes / count)].ravel()
        blocks = np.arange(symbols.size) % count
        two_states = ranked[blocks, symbols]
        at_best, at_second = (
            _lead(self._beliefs_when_held(symbols, held, rounds), two_states) for held in two_states.T
        )
        is_open = (at_second < SURE_MARGIN) & (margins[blocks, symbols] < -RULED_OUT / 2)
        return float(np.mean(np.clip(at_best - at_second, -LARGEST_ECHO, LARGEST_ECHO) * is_open))

    def _beliefs_when_held(self, symbols: Array, states: Array, rounds: int) -> Array:
        """Each probe's own belief, (probes, M), while the factors hear that it is in a given state."""
        exchange = self._exchange
        probes = np.arange(symbols.size)
        blocks = probes % len(self._blocks)
        log_priors = exchange.log_priors[self._blocks][blocks]
        heard = self._heard[blocks]
        # What the factors have learned stays, and their messages start afresh, so that a loop can lock the other way.
        senders = exchange.sent.senders
        sent = FactorMessages.nothing(senders, heard.shape)
        for _ in range(rounds):
            evidence = heard + log_priors
            self._by_symbol(evidence)[probes, symbols] -= HELD * (np.arange(heard.shape[3]) != states[:, None])
            sent = at_rest(senders, evidence, sent, exchange.is_forest)
            if self._rows_echo:
                copies = probes.reshape(-1, len(self._blocks))
                heard = np.concatenate([self._heard_after(sent.of_blocks(copy)) for copy in copies])
        return np.asarray(self._by_symbol(heard + log_priors + sent.total(heard.shape))[probes, symbols])

    def _heard_after(self, sent: FactorMessages) -> Array:
        exchange = attrs.evolve(self._exchange, sent=self._exchange.sent.with_blocks(self._blocks, sent))
        request = attrs.evolve(self._request, graph=with_prior(self._request.graph, exchange.prior_for_rows()))
        is_probed = np.isin(np.arange(len(exchange.log_priors)), self._blocks) | request.pool
        frames = is_probed.repeat(exchange.log_priors.shape[1])
        solution = solve(PolicyTable(request), Runner(keeps_beliefs=False), frames)
        heard = solution.log_likelihoods()
        return np.asarray(exchange.by_block(heard)[self._blocks])

    def _is_joined(self) -> Array:
        is_joined = np.zeros(self._heard.shape[1:3], bool)
        for factor in self._exchange.factors:
            is_joined[:, factor.variables] = True
        return is_joined.ravel()

    @staticmethod
    def _by_symbol(table: Array) -> Array:
        return table.reshape(len(table), -1, table.shape[3])


def _lead(table: Array, two_states: Array) -> Array:
    """Of the first of two states over the second."""
    both = np.maximum(np.take_along_axis(table, two_states, axis=-1), RULED_OUT)
    return np.asarray(both[..., 0] - both[..., 1])


def _rows_may_echo(request: Request) -> bool:
    """In a large matrix of unrelated columns, the paths back to a symbol are many, weak and of either sign."""
    if not request.graph.shape[0]:
        return False
    summary = Summary(request.graph, request.settings)
    return (summary.is_small and not is_large_in_real_terms(summary)) or bool(summary.is_coherent.any())
