"""Where chunks of trials run: in this process, in joblib's workers, or on Dask."""

import os
import signal
import threading
import time
import warnings
from collections.abc import Generator, Iterator
from contextlib import ExitStack
from functools import cache
from itertools import islice
from typing import Any, NamedTuple

from ..numerics import checks
from .tally import Tally
from .trials import Job


class Task(NamedTuple):
    point: int
    job: Job
    start: int
    stop: int


Finished = tuple[tuple[int, int, int], list[Tally]]


def run_tasks(tasks: Iterator[Task], workers: int, client: object) -> Generator[Finished, None, None]:
    """Each task's point, start and stop with its tallies, in any order. Tasks are drawn only a few ahead."""
    if client is not None:
        yield from _on_dask(tasks, client)
    elif workers == 1:
        yield from map(_run, tasks)
    else:
        yield from _on_joblib(tasks, workers)


def _run(task: Task, parent: int | None = None) -> Finished:
    if parent is not None and parent == os.getppid():
        _serve(parent)
    return (task.point, task.start, task.stop), task.job.run(task.start, task.stop)


@cache
def _serve(parent: int) -> None:
    """Leave Ctrl-C to the parent, and do not outlive it if it is killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


def _on_joblib(tasks: Iterator[Task], workers: int) -> Iterator[Finished]:
    import joblib

    threads = max(joblib.cpu_count() // workers, 1)
    with joblib.parallel_config("loky", inner_max_num_threads=threads):
        parallel = joblib.Parallel(workers, return_as="generator_unordered", batch_size=1)
    results = parallel(joblib.delayed(_run)(task, os.getpid()) for task in tasks)
    try:
        for finished in results:  # noqa: UP028 - `yield from` would close it before the filter below is in place.
            yield finished
    finally:
        with warnings.catch_warnings(action="ignore"):  # joblib warns of the tasks that Ctrl-C cancels.
            results.close()


def _on_dask(tasks: Iterator[Task], client: Any) -> Iterator[Finished]:
    distributed = checks.import_extra("distributed", "cluster")
    with ExitStack() as stack:
        if isinstance(client, str):
            try:
                client = stack.enter_context(distributed.Client(client, timeout=10, set_as_default=False))
            except (OSError, ValueError) as error:
                raise ValueError(f"no Dask scheduler answers at {client}; start one with `dask scheduler`") from error
        running = distributed.as_completed(loop=client.loop)
        stack.callback(lambda: client.cancel(list(running.futures)))
        while True:
            # Workers may come and go; Dask runs again what a lost one held.
            room = 2 * max(sum(client.nthreads().values()), 1) - running.count()
            running.update([client.submit(_run, task, pure=False) for task in islice(tasks, max(room, 0))])
            if running.is_empty():
                return
            yield next(running).result()
