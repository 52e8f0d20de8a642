"""Taking a run through its schedule."""

from collections.abc import Iterator

from ..graph import Turn
from ..graph.schedule import sees_state
from ..numerics import checks
from .compiled_run import compiled_block, run_compiled
from .convergence import settled, solved
from .request import Request
from .run import Run
from .state import state_of


def half_steps(request: Request, run: Run) -> Iterator[Run]:
    """The run after each half-step, until all its frames have stopped. Frames that pool stop together."""
    while run.running.iteration < request.max_iterations:
        may_settle = request.tolerance > 0 or run.backend.is_direct
        if run.position == 0 and (may_settle or run.backend.runs_two_sides):
            done = settled(run.backend, run.running, request.tolerance) if may_settle else solved(run.running)
            if done.all():
                return
            run = run.without(done) if done.any() and not request.pool else run
        turns = request.schedule.turns(*request.graph.shape, run.running.iteration)
        if run.position >= len(turns):
            raise ValueError(f"{type(request.schedule).__name__}.turns gave {len(turns)} half-steps, too few to go on")
        for turn in turns[run.position :]:
            if sees_state(request.schedule):
                turn = request.schedule.next_turn(state_of(run), turn)
                checks.check_instance("what next_turn returns", turn, Turn, 'Turn("factors", variables=[2])')
            run = run.after(turn, ends_iteration=run.position + 1 == len(turns))
            yield run


def to_the_end(request: Request, run: Run) -> Iterator[Run]:
    """For a caller that needs only the last of `half_steps`, which a kernel may then give in one stride."""
    if compiled_block(request, run.whole) >= run.backend.numbers.size:
        return iter([run_compiled(request, run)])
    return half_steps(request, run)
