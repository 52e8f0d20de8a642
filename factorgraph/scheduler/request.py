"""A problem, and all that is asked of the way to solve it."""

from collections.abc import Iterable
from typing import TypeAlias

import attrs

from ..ansatz import Ansatz
from ..ansatz.named import as_ansatz
from ..backends import BACKENDS, Backend
from ..graph import FactorGraph, Flooding, Schedule
from ..numerics import checks

DEFAULT_ITERATIONS, DEFAULT_TOLERANCE = 100, 1e-6

BackendChoice: TypeAlias = str | type[Backend]


def check_backend(instance: object, attribute: object, value: object) -> None:
    if not (issubclass(value, Backend) if isinstance(value, type) else value in ("auto", *BACKENDS)):
        raise ValueError(f"backend must be one of auto, {', '.join(BACKENDS)}, or a subclass of Backend, not {value!r}")


def enough_iterations(ansatze: Iterable[Ansatz | None], usual: int = DEFAULT_ITERATIONS) -> int:
    return max([usual, *(ansatz.default_iterations or 0 for ansatz in ansatze if ansatz is not None)])


@attrs.frozen(eq=False, slots=False)
class Request:
    graph: FactorGraph
    ansatz: Ansatz | None = attrs.field(default=None, converter=as_ansatz)
    schedule: Schedule = Flooding()
    backend: BackendChoice = attrs.field(default="auto", kw_only=True, validator=check_backend)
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
