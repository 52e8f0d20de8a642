"""Progress on standard error."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeAlias

#: Takes how much is done, and a few words on what is running.
Progress: TypeAlias = Callable[[int, str], None]
#: Seconds until a heartbeat first speaks, and from then on between its lines.
FIRST_BEAT, LATER_BEATS = 3.0, 5.0


@contextmanager
def progress_bar(total: int, unit: str, transient: bool = False) -> Iterator[Progress]:
    from rich import progress
    from rich.console import Console

    counts = (progress.BarColumn(), progress.MofNCompleteColumn(), unit, progress.TimeRemainingColumn())
    console = Console(stderr=True)
    with progress.Progress(
        *counts, "{task.description}", console=console, transient=transient, redirect_stdout=False
    ) as bar:
        task = bar.add_task("", total=total)
        yield lambda done, running: bar.update(task, completed=done, description=running)


class Heartbeat:
    """Says on standard error how far a calculation has come, once it has taken some seconds, and then now and again."""

    def __init__(self, what: str) -> None:
        self._what, self._began, self._due = what, time.monotonic(), FIRST_BEAT

    def __call__(self, reached: str) -> None:
        if (seconds := time.monotonic() - self._began) > self._due:
            print(f"factorgraph: {self._what}, {seconds:.0f} s: {reached}", file=sys.stderr, flush=True)
            self._due = seconds + LATER_BEATS
