"""The one policy: it picks a backend, checks the answer and falls back, for `infer`, `Scheduler` and sweeps alike."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..ansatz import Ansatz
from ..ansatz.replicas import default_ansatz
from ..backends import BACKENDS, Backend
from ..backends.exact import vector_count
from ..channels import input_channel, output_channel
from ..graph import Flooding, Schedule
from ..graph.factor_graph import frames_of, has_own_nodes
from ..likelihoods import Gaussian
from ..numerics.arrays import Array
from .diagnostics import check_finite, in_frames
from .request import BackendChoice, Request
from .run import Run
from .solution import Block, Solution, Stepper, starts
from .structure import gone_wrong, looks_structured

#: The dense iteration rests on the central limit theorem over rows and over columns.
LEAST_DENSE_ROWS, LEAST_DENSE_COLUMNS = 100, 24
#: Above this load it needs more rows still to match expectation propagation.
LIGHT_LOAD, LEAST_LOADED_ROWS = 0.3, 200
#: Enumeration is cheaper than iterating up to this many vectors of symbols times rows.
CHEAP_ENUMERATION = 2**15
#: Covariance is not chosen unasked beyond this many real columns, where a step takes a second.
MOST_AUTOMATIC_COLUMNS = 2500
#: Raise it when a default run's results change, so that stores start new rows for it.
REVISION = 2


class Choice(NamedTuple):
    backend: Backend
    reason: str
    #: For dense: which frames have a matrix that does not suit it, (B,) or (1,).
    unsuited: Array | bool = False


def is_free(ansatz: Ansatz | None, schedule: Schedule) -> bool:
    """Whether no way of passing messages was named, so that any backend may answer."""
    return ansatz is None and schedule == Flooding()


def candidates(free: bool) -> list[str]:
    """The backends that "auto" may run."""
    return ["nodes", "edges", "dense", "covariance", *["exact"] * free]


def choose(request: Request, must_iterate: bool = False) -> Choice:
    """The first backend to try. A `Scheduler` exists to be stepped, so it `must_iterate`."""
    graph, schedule = request.graph, request.schedule
    own_nodes, floods = has_own_nodes(graph), type(schedule).turns is Schedule.turns
    if request.backend != "auto":
        backend = _build(request, request.backend)
        choice = Choice(backend, "it was asked for", request.backend == "dense" and looks_structured(backend.operator))
    elif own_nodes:
        choice = Choice(_build(request, "nodes"), "the graph has nodes with rules of their own")
    elif not floods:
        choice = Choice(_build(request, "edges"), f"{type(schedule).__name__} sends on chosen edges")
    else:
        choice = (None if must_iterate else _enumeration(request)) or _by_matrix(request)
    backend, name = choice.backend, choice.backend.name
    if own_nodes and not backend.uses_nodes:
        raise ValueError(f"the graph's own node classes would be ignored by the {name} backend; use backend='nodes'")
    if not floods and not backend.takes_turns:
        raise ValueError(f"the {name} backend only floods; {type(schedule).__name__} needs backend 'edges' or 'nodes'")
    if request.ansatz is not None and not backend.uses_ansatz:
        raise ValueError(f"the {name} baseline uses no ansatz; leave ansatz out")
    if (obstacle := backend.obstacle()) is not None:
        mend = f"it is needed because {choice.reason}" if request.backend == "auto" else "use backend='auto'"
        raise ValueError(f"{obstacle}; {mend}")
    return choice


def solve(
    request: Request, choice: Choice, stepper: Stepper, history: bool = True, kept: Run | None = None
) -> Solution:
    """Run every frame, from the start or from a `kept` run; those on which dense goes wrong run again."""

    def finish(runs: Sequence[Run] | None, backend: Backend, frames: Array) -> list[Block]:
        return [Block.finish(run, stepper, request.tolerance) for run in runs or starts(backend, frames, history)]

    first, name, reason = choice.backend, choice.backend.name, choice.reason
    blocks = finish(kept and [kept], first, first.numbers)
    unsuited = np.zeros(first.numbers.size, bool) | choice.unsuited
    if request.backend == "auto" and name == "dense":
        again = unsuited.copy()
        for block in blocks:
            again[gone_wrong(first, block, request.tolerance)] = True
        if again.any() and (second := _affordable_covariance(request)):
            blocks += finish(None, second, np.flatnonzero(again))
            name, unsuited = "covariance" if again.all() else "dense+covariance", np.zeros_like(again)
            reason = f"the dense iteration did not suit the matrix{in_frames(again)}, so covariance took over"
    return check_finite(Solution(first, blocks, name, reason, unsuited))


def _enumeration(request: Request) -> Choice | None:
    graph = request.graph
    may = is_free(request.ansatz, request.schedule) and request.tolerance != 0 and not request.pool
    if may and type(graph.likelihood) is Gaussian and vector_count(graph) * graph.shape[0] <= CHEAP_ENUMERATION:
        exact = _build(request, "exact")
        return None if exact.obstacle() else Choice(exact, "the frames are small enough to enumerate")
    return None


def _by_matrix(request: Request) -> Choice:
    rows, columns = request.graph.matrix.shape[-2:]
    least_rows = LEAST_DENSE_ROWS if columns <= LIGHT_LOAD * rows else LEAST_LOADED_ROWS
    if (rows < least_rows or columns < LEAST_DENSE_COLUMNS) and (covariance := _affordable_covariance(request)):
        return Choice(covariance, f"a {rows}×{columns} matrix is too small for the dense iteration")
    structured = looks_structured(frames_of(request.graph).operator)
    if not structured.all():
        return Choice(_build(request, "dense"), "the matrix is large and its columns look independent", structured)
    if covariance := _affordable_covariance(request):
        return Choice(covariance, "the matrix's columns overlap more than random ones would")
    return Choice(_build(request, "dense"), "the matrix is too large for the covariance backend", structured)


def _affordable_covariance(request: Request) -> Backend | None:
    covariance = _build(request, "covariance")
    return covariance if covariance.operator.shape[1] <= MOST_AUTOMATIC_COLUMNS and not covariance.obstacle() else None


def _build(request: Request, asked: BackendChoice) -> Backend:
    """The fastest backend of a name that can run the problem, or else its most general one."""
    graph, kinds = request.graph, BACKENDS[asked] if isinstance(asked, str) else (asked,)
    (operator, observed, log_weights), general = frames_of(graph), kinds[-1]
    likelihood = Gaussian() if general.is_linear and type(graph.likelihood) is not Gaussian else graph.likelihood
    ansatz = default_ansatz(likelihood) if request.ansatz is None else request.ansatz
    output = output_channel(observed, likelihood, ansatz, request.pool)
    symbols = input_channel(graph.prior, ansatz, log_weights, graph.shape[1])
    damping = general.default_damping if request.schedule.damping is None else float(request.schedule.damping)
    backends = (kind(graph, operator, output, symbols, damping, np.arange(len(observed.values))) for kind in kinds)
    return next(backend for backend in backends if type(backend) is general or backend.obstacle() is None)
