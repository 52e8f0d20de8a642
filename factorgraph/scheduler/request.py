"""A problem, and all that is asked of the way to solve it."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import ClassVar, TypeAlias

import attrs

from ..ansatz import Ansatz
from ..ansatz.named import as_ansatz
from ..backends import BACKENDS, Backend
from ..backends.convergence import DEFAULT_TOLERANCE
from ..backends.summary import RunSettings
from ..graph import FactorGraph, Flooding, Schedule
from ..graph.schedule import floods
from ..numerics import checks

DEFAULT_ITERATIONS = 100
AUTO = "auto"

#: A name, a class, or an instance that holds options.
OneBackend: TypeAlias = str | type[Backend] | Backend
#: One backend, or several for the policy to choose among.
BackendChoice: TypeAlias = OneBackend | Sequence[OneBackend]


def as_backend_choice(choice: BackendChoice) -> BackendChoice:
    """Checked, and with a list made a tuple."""
    if isinstance(choice, Iterator):
        choice = list(choice)
    if not isinstance(choice, list | tuple):
        _check_backend(choice)
        return choice
    if not choice:
        raise ValueError('backend is an empty list; name some backends, or "auto"')
    for backend in choice:
        _check_backend(backend)
    return tuple(choice)


def _check_backend(backend: object) -> None:
    if isinstance(backend, Backend):
        if getattr(backend, "graph", True) is not None:
            raise ValueError(
                f"{type(backend).__name__} must take its options by keyword, as attrs fields with defaults; "
                "decorate it with @attrs.frozen(kw_only=True), and write no __init__"
            )
        return
    is_name = isinstance(backend, str) and backend in (AUTO, *BACKENDS)
    if not is_name and not (isinstance(backend, type) and issubclass(backend, Backend)):
        raise ValueError(
            f"backend must be one of auto, {', '.join(BACKENDS)}, a subclass of Backend, an instance of one, "
            f"or a list of these, not {backend!r}"
        )


def is_automatic(backend: BackendChoice) -> bool:
    """Whether the policy chooses."""
    return isinstance(backend, tuple) or backend == AUTO


def is_default_run(ansatz: Ansatz | None, schedule: Schedule, backend: BackendChoice) -> bool:
    """Whether the policy chooses, and no way of passing messages was named, so that any backend may answer."""
    return is_automatic(backend) and ansatz is None and floods(schedule) and schedule.damping is None


def enough_iterations(ansatze: Iterable[Ansatz | None], usual: int = DEFAULT_ITERATIONS) -> int:
    return max([usual, *(ansatz.default_iterations or 0 for ansatz in ansatze if ansatz is not None)])


@attrs.frozen(eq=False, slots=False)
class Request:
    _must_iterate: ClassVar[bool] = False

    graph: FactorGraph
    ansatz: Ansatz | None = attrs.field(default=None, converter=as_ansatz)
    schedule: Schedule = Flooding()
    backend: BackendChoice = attrs.field(default=AUTO, kw_only=True, converter=as_backend_choice)
    max_iterations: int = attrs.field(
        default=attrs.Factory(lambda self: enough_iterations([self.ansatz]), takes_self=True),
        kw_only=True,
        validator=checks.count(),
    )
    tolerance: float = attrs.field(default=DEFAULT_TOLERANCE, kw_only=True, validator=checks.non_negative)
    pool: bool = attrs.field(default=False, kw_only=True)

    def __attrs_post_init__(self) -> None:
        checks.check_instance("graph", self.graph, FactorGraph, "FactorGraph(matrix, observations)")
        checks.check_instance("schedule", self.schedule, Schedule, "Flooding()")

    def as_kind(self, kind: "type[Request]") -> "Request":
        """The same request in another class.

        :meta private:
        """
        return kind(**{field.name: getattr(self, field.name) for field in attrs.fields(Request)})

    @cached_property
    def settings(self) -> RunSettings:
        """What the backends are told of it.

        :meta private:
        """
        is_default = is_default_run(self.ansatz, self.schedule, self.backend) and not self._must_iterate
        return RunSettings(
            self.schedule, self.max_iterations, self.tolerance, self.pool, is_automatic(self.backend), is_default
        )


class SteppedRequest(Request):
    """A request whose half-steps are to be seen, so that only a backend that passes messages will do."""

    _must_iterate = True
