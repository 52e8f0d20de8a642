"""Taking a run through its schedule."""

from collections.abc import Iterator

import numpy as np

from ..backends.convergence import settled, solved
from ..graph.schedule import SYMBOL_FACTORS, checked_turn, planned_turns, sees_state
from ..numerics.arrays import Array
from .request import Request
from .run import Run
from .state import state_of


def half_steps(request: Request, run: Run) -> Iterator[Run]:
    """The run after each half-step, until all its frames have stopped. Frames that pool stop together."""
    if run.factors is not None:
        yield from _with_symbol_factors(request, run)
        return
    while run.running.iteration < request.max_iterations:
        done = _frames_done(run, request.tolerance)
        if done is not None and done.all():
            return
        if done is not None and done.any() and not request.pool:
            run = run.without(done)
        for run in _rest_of_iteration(request, run):  # noqa: B020
            yield run


def _rest_of_iteration(request: Request, run: Run) -> Iterator[Run]:
    turns = planned_turns(request.schedule, *request.graph.shape, run.running.iteration)
    if run.position >= len(turns):
        raise ValueError(f"{type(request.schedule).__name__}.turns gave {len(turns)} half-steps, too few to go on")
    for turn in turns[run.position :]:
        if sees_state(request.schedule):
            turn = checked_turn("what next_turn returns", request.schedule.next_turn(state_of(run), turn))
        run = run.after(turn, ends_iteration=run.position + 1 == len(turns))
        yield run


def _with_symbol_factors(request: Request, run: Run) -> Iterator[Run]:
    """They send after each iteration of the rows. Where there are no rows, theirs are the only turns to be seen."""
    while True:
        if run.position == 0 and run.turn not in (None, SYMBOL_FACTORS):
            run = run.after(SYMBOL_FACTORS, ends_iteration=False)
            yield run
        assert run.factors is not None
        done = _frames_done(run, request.tolerance)
        has_settled = done is not None and done.all() and run.factors.has_settled(request.tolerance).all()
        if has_settled or run.running.iteration >= request.max_iterations:
            return
        for run in _rest_of_iteration(request, run):  # noqa: B020
            if request.graph.shape[0]:
                yield run


def to_the_end(request: Request, run: Run) -> Iterator[Run]:
    """For a caller that needs only the last of `half_steps`, which a kernel may then give in one stride."""
    if run.whole.compiled_frames(request.settings) < run.backend.numbers.size:
        return half_steps(request, run)
    (*stopped, last), history = run.backend.run_compiled(request.settings, run.keeps_beliefs)
    backend = run.backend.take(np.searchsorted(run.backend.numbers, last.numbers))
    return iter([run._replace(backend=backend, before=last, running=last, stopped=tuple(stopped), history=history)])


def _frames_done(run: Run, tolerance: float) -> Array | None:
    """None if no frame can stop here."""
    if run.position > 0:
        return None
    if tolerance > 0 or run.backend.is_direct:
        return settled(run.backend, run.running, tolerance)
    return solved(run.running) if run.backend.runs_two_sides else None
