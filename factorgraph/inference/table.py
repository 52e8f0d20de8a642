"""The policy's table: the backends that may run a request, and which of them takes which frames next."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..backends import BACKENDS, Backend
from ..backends.summary import Summary
from ..backends.table import AUTOMATIC, COSTS
from ..diagnostics.doubts import ALL_FRAMES, NO_FRAMES
from ..graph.schedule import floods
from ..numerics.arrays import Array
from ..scheduler.request import AUTO, BackendChoice, OneBackend, Request
from .building import Builder, Forms, obstacle_of, what_it_would_ignore


class PolicyRow:
    """What one backend says of a problem. Each thing is asked only when it matters."""

    def __init__(self, forms: Forms, is_named: bool, builder: Builder, summary: Summary) -> None:
        self.forms = forms
        #: The frames that it has been given.
        self.tried = NO_FRAMES
        self._is_named = is_named
        self._builder = builder
        self._summary = summary

    @cached_property
    def _general(self) -> Backend:
        return self._builder.build(self.forms[-1])

    @cached_property
    def backend(self) -> Backend:
        return self._general if len(self.forms) == 1 else self._builder.fastest(self.forms)

    def cost(self) -> float:
        return self._general.cost() if self._is_named else COSTS[self.forms]

    @cached_property
    def is_candidate(self) -> bool:
        if self._is_named:
            return what_it_would_ignore(self._general, self._builder.request) is None
        if not (self._general.uses_ansatz or self._summary.settings.is_default_run):
            return False
        if not self._general.is_candidate(self._summary):
            return False
        return what_it_would_ignore(self._general, self._builder.request) is None

    @cached_property
    def can_run(self) -> bool:
        return self.is_candidate and obstacle_of(self.backend) is None

    @cached_property
    def suited(self) -> Array:
        """The frames that it can run and suits."""
        if not self.can_run:
            return NO_FRAMES
        suited = np.atleast_1d(self.backend.suits(self._summary))
        if suited.dtype != bool or suited.shape not in ((1,), self.backend.numbers.shape):
            raise ValueError(f"{type(self.backend).__name__}.suits must return True, False, or one of them per frame")
        return suited


class Assignment(NamedTuple):
    backend: Backend
    #: A mask, (B,).
    frames: Array
    #: None for a remedy, whose answer is final.
    row: PolicyRow | None


class PolicyTable:
    """An `earlier` table spares testing the same matrix again.

    For a trial, the backend that came first there keeps the frames that it suited, so that only the model differs.
    """

    def __init__(self, request: Request, earlier: "PolicyTable | None" = None, is_trial: bool = False) -> None:
        self.request = request
        if earlier is None:
            self.summary = Summary(request.graph, request.settings)
        else:
            self.summary = earlier.summary.for_problem(request.graph, request.settings)
        builder = Builder(request)
        self._rows = [PolicyRow(forms, is_named, builder, self.summary) for forms, is_named in rows_of(request.backend)]
        self._remedies: list[Assignment] = []
        # A lone backend was not chosen, and is asked nothing.
        self._cheapest_first = sorted(self._rows, key=PolicyRow.cost) if request.settings.is_automatic else []
        if earlier is not None and is_trial:
            self._keep(earlier.first_row)
        first = self._choose(ALL_FRAMES)
        if first is None:
            raise ValueError(self._why_none_can())
        #: The backend that gets the first frames.
        self.first = first.backend
        assert first.row is not None
        self.first_row: PolicyRow = first.row

    @property
    def reason(self) -> str:
        """Why that one."""
        return self.first.why_chosen(self.summary) if self.request.settings.is_automatic else "it was asked for"

    def assign(self, waiting: Array) -> Assignment | None:
        """Some of the frames that wait, with their backend; None if no backend is left for any of them."""
        if self._remedies:
            return self._remedies.pop()
        found = self._choose(waiting)
        if found is None:
            return None
        # A row that would get the other frames too, as their last resort, takes them in the same run.
        others = self._choose(waiting & ~found.frames)
        if others is not None and others.row is found.row:
            found = found._replace(frames=found.frames | others.frames)
        assert found.row is not None
        found.row.tried = found.row.tried | found.frames
        return found

    def add_remedy(self, backend: Backend, frames: Array) -> None:
        """One more row, for these frames alone, which comes before all others."""
        self._remedies.append(Assignment(backend, frames, None))

    def hand_to(self, name: str, frames: Array) -> bool:
        """Whether the row of this name can take these frames. If so, they are its next."""
        row = next((row for row in self._cheapest_first if row.forms[-1].name == name), None)
        if row is None or not row.can_run or np.any(row.tried & frames):
            return False
        self._remedies.append(Assignment(row.backend, frames, row))
        return True

    def _choose(self, waiting: Array) -> Assignment | None:
        """The cheapest row that suits some of the frames, or else the first that can run them."""
        if not waiting.any():
            return None
        for row in self._cheapest_first:
            if row.can_run and (frames := waiting & ~row.tried & row.suited).any():
                return Assignment(row.backend, frames, row)
        for row in self._rows:
            if row.can_run and (frames := waiting & ~row.tried).any():
                return Assignment(row.backend, frames, row)
        return None

    def _keep(self, earlier: PolicyRow) -> None:
        row = next((row for row in self._cheapest_first if row.forms == earlier.forms), None)
        if row is not None and row.can_run and earlier.suited.any():
            row.suited = earlier.suited
            self._cheapest_first.insert(0, row)

    def _why_none_can(self) -> str:
        row = next((row for row in self._rows if row.is_candidate), self._rows[0])
        if (ignored := what_it_would_ignore(row.backend, self.request)) is not None:
            return ignored
        if self.request.backend == AUTO:
            return f"{obstacle_of(row.backend)}; it is needed because {row.backend.why_chosen(self.summary)}"
        no_schedule = "" if floods(self.request.schedule) else " and no schedule"
        return f"{obstacle_of(row.backend)}; use backend='auto'{no_schedule}"


def rows_of(choice: BackendChoice) -> list[tuple[Forms, bool]]:
    """The rows that are asked for, each with whether it was named, in their order as last resorts.

    Those of "auto" come first, since what they do on a matrix that does not suit them is known.
    """
    asked: tuple[OneBackend, ...] = choice if isinstance(choice, tuple) else (choice,)
    rows: list[tuple[Forms, bool]] = [(forms, False) for forms in AUTOMATIC] if AUTO in asked else []
    for backend in asked:
        if not isinstance(backend, str):
            rows.append(((backend,), True))
        elif backend != AUTO:
            rows.append((BACKENDS[backend], True))
    return rows
