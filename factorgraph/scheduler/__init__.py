"""Running a schedule on a backend, and what comes of it."""

from .infer import infer
from .result import Result
from .scheduler import Scheduler
from .snapshot import Snapshot
from .state import State

__all__ = ["Result", "Scheduler", "Snapshot", "State", "infer"]
