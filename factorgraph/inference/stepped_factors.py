"""The start and the end of a stepped run that has factors beside its rows."""

from collections.abc import Iterator

import attrs
import numpy as np

from ..backends import Backend
from ..backends.batch import FinishedRun
from ..backends.convergence import DEFAULT_TOLERANCE, settled
from ..backends.state_tables import is_sampler, log_likelihoods
from ..channels import InputChannel
from ..diagnostics.doubts import Doubt
from ..factors.exchange import FactorExchange
from ..graph import FactorGraph
from ..scheduler.blocks import Block
from ..scheduler.factor_turns import FactorTurns, check_follows_bayes, with_fresh_belief
from ..scheduler.request import Request
from ..scheduler.run import Run
from .building import Builder
from .factor_doubts import doubts_of_factors, whole_graph_is_forest
from .outer_loop import FactorsLearned, Learner
from .solution import Solution
from .table import PolicyTable


def first_turns(request: Request, backend: Backend, exchange: FactorExchange) -> FactorTurns:
    check_follows_bayes(backend)
    if is_sampler(backend):
        raise ValueError(f"the {backend.name} backend has no messages to step beside the factors; use fg.infer")

    def channel_of(graph: FactorGraph) -> InputChannel:
        return Builder(attrs.evolve(request, graph=graph)).build(backend).input

    return FactorTurns(exchange, channel_of)


def solution_of(run: Run, table: PolicyTable) -> Solution:
    """No other backend takes over, so frames that fail their check bring a warning."""
    backend = run.whole
    state = with_fresh_belief(backend, run.running._replace(messages=backend.finish(run.running.messages)))
    finished = FinishedRun((state,), run.history, settled(backend, run.running, table.request.tolerance))
    failed = np.zeros(backend.numbers.size, bool)
    for failure in backend.failures(finished, table.summary) if run.history else ():
        failed[failure.numbers] = True
    solution = Solution(backend, [Block(backend, finished)], table.summary, (table.reason,), failed)
    solution.check_finite()
    return solution


class SteppedFactors(Learner):
    """Speaks for the factors of a run that has ended."""

    def __init__(self, request: Request, run: Run) -> None:
        assert run.factors is not None
        self._request = attrs.evolve(request, graph=run.whole.graph)
        self._exchange = run.factors.exchange
        self._heard = self._exchange.by_block(log_likelihoods(run.whole, run.running))
        self._has_settled = run.factors.has_settled(request.tolerance or DEFAULT_TOLERANCE)

    def update(self, request: Request, solution: Solution) -> Request:
        return request

    def doubts(self) -> Iterator[Doubt]:
        is_forest = whole_graph_is_forest(self._request, self._exchange)
        yield from doubts_of_factors(self._request, self._exchange, None if is_forest else self._heard)
        if self._request.tolerance > 0:
            yield Doubt(~self._has_settled, "the factors' messages had not settled", "allow more with max_iterations")

    def factors_learned(self) -> FactorsLearned:
        return FactorsLearned(self._exchange.learned_factors, self._exchange, self._has_settled)
