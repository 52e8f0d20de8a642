"""A progress bar on standard error."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeAlias

#: Takes how much is done, and a few words on what is running.
Progress: TypeAlias = Callable[[int, str], None]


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
