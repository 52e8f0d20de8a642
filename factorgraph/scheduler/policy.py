"""The one policy: it picks a backend, checks the answer and falls back, for `infer`, `Scheduler` and sweeps alike."""

from typing import NamedTuple

import attrs
import numpy as np

from ..ansatz import Ansatz
from ..ansatz.replicas import default_ansatz
from ..backends import BACKENDS, Backend
from ..backends.exact import ImpossibleError, vector_count
from ..channels import input_channel, output_channel
from ..graph import Flooding, Schedule
from ..graph.factor_graph import frames_of, has_own_nodes, with_likelihood
from ..likelihoods import Gaussian
from ..numerics.arrays import Array
from . import structure
from .failures import gone_wrong, leaves_signal
from .noise_tests import FALSE_ALARM, too_noisy
from .request import BackendChoice, Request
from .run import Run
from .solution import Block, Solution, Stepper, in_frames, starts

#: Raise it when a default run's results change, so that stores start new rows for it.
REVISION = 2
#: The dense iteration rests on the central limit theorem over rows and over columns.
LEAST_DENSE_ROWS, LEAST_DENSE_COLUMNS = 100, 24
#: Above this load it needs more rows still, or, to be more honest than the others, as many columns.
LIGHT_LOAD, LEAST_LOADED_ROWS = 0.3, 200
#: Enumeration is the cheapest up to this many vectors of symbols, or this many vectors times rows. Under other noise
#: than Gaussian its rival is far slower.
FEW_VECTORS, CHEAP_ENUMERATION, CHEAP_UNDER_OTHER_NOISE = 2**10, 2**15, 2**21
#: Neither is chosen unasked beyond this many real columns, where a frame takes about a second.
MOST_AUTOMATIC_COLUMNS = {"search": 512, "covariance": 2500}
#: The share of sound frames that fail the check of their answer, and so are solved a second time. Beyond this many
#: real columns it falls as fast as the cost of that rises.
NEEDLESS_RETRIES, CHEAP_SEARCH_COLUMNS = 1e-3, 64
#: Up to this many real columns, a frame that stalls is solved a second time without proof that the matrix is at fault.
CHEAP_RETRY_COLUMNS = 200
#: Up to this share of a pool's frames can fail without spoiling its noise level.
FEW_OF_A_POOL = 0.01


class Choice(NamedTuple):
    backend: Backend
    reason: str
    #: Whether any backend may answer, and not only one that passes messages.
    is_free: bool = False
    #: For dense: which frames have a matrix that does not suit it, (B,) or (1,).
    unsuited: Array | bool = False


def is_free(ansatz: Ansatz | None, schedule: Schedule) -> bool:
    """Whether no way of passing messages was named, so that any backend may answer."""
    return ansatz is None and schedule == Flooding()


def candidates(free: bool) -> list[str]:
    """The backends that "auto" may run."""
    return ["nodes", "edges", "dense", "covariance", *["exact", "search"] * free]


def choose(request: Request, must_iterate: bool = False) -> Choice:
    """The first backend to try. A `Scheduler` exists to be stepped, so it `must_iterate`."""
    graph, schedule = request.graph, request.schedule
    own_nodes, floods = has_own_nodes(graph), type(schedule).turns is Schedule.turns
    if request.backend != "auto":
        choice = Choice(_build(request, request.backend), "it was asked for")
    elif own_nodes:
        choice = Choice(_build(request, "nodes"), "the graph has nodes with rules of their own")
    elif not floods:
        choice = Choice(_build(request, "edges"), f"{type(schedule).__name__} sends on chosen edges")
    else:
        free = is_free(request.ansatz, schedule) and not must_iterate
        choice = (free and _enumeration(request)) or _by_matrix(request, free)
    backend, name = choice.backend, choice.backend.name
    if own_nodes and not backend.uses_nodes:
        raise ValueError(f"the graph's own node classes would be ignored by the {name} backend; use backend='nodes'")
    if not floods and not backend.takes_turns:
        raise ValueError(f"the {name} backend only floods; {type(schedule).__name__} needs backend 'edges' or 'nodes'")
    if request.ansatz is not None and not backend.uses_ansatz:
        raise ValueError(f"the {name} backend uses no ansatz; leave ansatz out")
    if (obstacle := backend.obstacle()) is not None:
        mend = f"it is needed because {choice.reason}" if request.backend == "auto" else "use backend='auto'"
        raise ValueError(f"{obstacle}; {mend}")
    return choice


def solve(
    request: Request, choice: Choice, stepper: Stepper, history: bool = True, kept: Run | None = None
) -> Solution:
    """Run every frame, from the start or from a `kept` run. Those that dense does not suit go to another backend."""

    def finish(backend: Backend, frames: Array) -> list[Block]:
        runs = [kept] if kept is not None and backend is first else starts(backend, np.flatnonzero(frames), history)
        return [Block.finish(backend, run, stepper, request.tolerance) for run in runs]

    first, reason, free, unsuited = choice
    again = np.zeros(first.numbers.size, bool) | unsuited
    second = _for_any_matrix(request, free) if again.any() else None
    try:
        blocks = finish(first, ~again | (second is None))
    except ImpossibleError:
        if not free:
            raise
        # Message passing smooths a hard likelihood, and so still finds the symbols that come nearest.
        choice = _by_matrix(request, free)._replace(reason="no vector of symbols fits the observations exactly")
        return solve(request, choice, stepper, history)
    for block in blocks if request.backend == "auto" and first.name == "dense" else ():
        again[_failed_frames(request, block, free)] = True
    if again.any() and (second := second or _for_any_matrix(request, free)):
        if free and first.output.pools_gaussian_level:
            second, again = _keeping_the_pool(request, second, blocks, again)
        blocks += finish(second, again)
        reason = f"the dense iteration did not suit the matrix{in_frames(again)}, so {second.name} took over"
    least_iterations = request.max_iterations if free and request.tolerance == 0 else 0
    solution = Solution(first, blocks, reason, again if free else None, least_iterations)
    broken = solution.gather(lambda _, part: ~np.isfinite(part.change))
    if broken.any():
        raise ValueError(f"the iteration overflowed{in_frames(broken)}; try damping, or float64")
    return solution


def _keeping_the_pool(request: Request, second: Backend, blocks: list[Block], again: Array) -> tuple[Backend, Array]:
    """A few frames are told the level that the others found. More, or one that diverged, may have spoilt it."""
    (pool,) = blocks[0].parts
    assert pool.messages.tuning is not None
    if again.mean() > FEW_OF_A_POOL or not np.all(pool.change < second.input.power):
        return second, np.ones_like(again)
    graph = with_likelihood(request.graph, Gaussian(np.asarray(pool.messages.tuning.noise_variance).item()))
    return _build(attrs.evolve(request, graph=graph), second.name), again


def _failed_frames(request: Request, block: Block, free: bool) -> Array:
    """The numbers of the frames whose dense run is not to be trusted."""
    if not free:
        # With no tolerance, a named ansatz is to take just its steps, stalled or not.
        return gone_wrong(block, request.tolerance > 0, CHEAP_RETRY_COLUMNS)
    # Under a heavy load, beliefs that grow sure too soon swing about, or leave residuals beyond the stated noise.
    dense, columns, most = block.backend, block.backend.operator.shape[1], MOST_AUTOMATIC_COLUMNS["search"]
    is_fragile = is_loaded(*request.graph.matrix.shape[-2:]) and dense.output.is_gaussian and columns <= most
    failed = [gone_wrong(block, True, most if is_fragile else CHEAP_RETRY_COLUMNS)]
    false_alarm = max(NEEDLESS_RETRIES * min(CHEAP_SEARCH_COLUMNS / columns, 1) ** 3, FALSE_ALARM)
    for part in block.parts:
        fails = leaves_signal(dense, part, false_alarm) | (is_fragile & too_noisy(dense, part))
        failed.append(part.numbers[fails])
    return np.concatenate(failed)


def is_loaded(rows: int, columns: int) -> bool:
    return columns > LIGHT_LOAD * rows


def is_small(rows: int, columns: int, free: bool = True) -> bool:
    """Whether a matrix is too small for the dense iteration."""
    size = max(rows, columns) if free else rows
    is_enough = not is_loaded(rows, columns) or size >= LEAST_LOADED_ROWS
    return rows < LEAST_DENSE_ROWS or columns < LEAST_DENSE_COLUMNS or not is_enough


def _enumeration(request: Request) -> Choice | None:
    vectors, is_gaussian = vector_count(request.graph), type(request.graph.likelihood) is Gaussian
    most = CHEAP_ENUMERATION if is_gaussian else CHEAP_UNDER_OTHER_NOISE
    if vectors * request.graph.shape[0] > most and not (is_gaussian and vectors <= FEW_VECTORS):
        return None
    exact = _build(request, "exact")
    return None if exact.obstacle() else Choice(exact, "the frames are small enough to enumerate", True)


def _by_matrix(request: Request, free: bool) -> Choice:
    rows, columns = request.graph.matrix.shape[-2:]
    if is_small(rows, columns, free) and (backend := _for_any_matrix(request, free)):
        return Choice(backend, f"a {rows}×{columns} matrix is too small for the dense iteration", free)
    structured = (structure.look if free else structure.glance)(frames_of(request.graph).operator)
    if not structured.all():
        return Choice(
            _build(request, "dense"), "the matrix is large and its columns look independent", free, structured
        )
    if backend := _for_any_matrix(request, free):
        return Choice(backend, "the matrix's columns overlap more than random ones would", free)
    return Choice(_build(request, "dense"), "the matrix is too large for any other backend", free, structured)


def _for_any_matrix(request: Request, free: bool) -> Backend | None:
    """The best backend that assumes nothing of the matrix, if one is affordable."""
    columns, names = frames_of(request.graph).operator.shape[1], ["search", "covariance"] if free else ["covariance"]
    backends = (_build(request, name) for name in names if columns <= MOST_AUTOMATIC_COLUMNS[name])
    return next((backend for backend in backends if backend.obstacle() is None), None)


def _build(request: Request, asked: BackendChoice) -> Backend:
    """The fastest backend of a name that can run the problem, or else its most general one."""
    graph, kinds = request.graph, BACKENDS[asked] if isinstance(asked, str) else (asked,)
    (operator, observed, alphabet, log_weights), general = frames_of(graph), kinds[-1]
    likelihood = Gaussian() if general.is_linear and type(graph.likelihood) is not Gaussian else graph.likelihood
    ansatz = default_ansatz(likelihood) if request.ansatz is None else request.ansatz
    output = output_channel(observed, likelihood, ansatz, request.pool)
    symbols = input_channel(graph.prior, ansatz, alphabet, log_weights, graph.shape[1])
    damping = general.default_damping if request.schedule.damping is None else float(request.schedule.damping)
    backends = (kind(graph, operator, output, symbols, damping, np.arange(len(observed.values))) for kind in kinds)
    return next(backend for backend in backends if type(backend) is general or backend.obstacle() is None)
