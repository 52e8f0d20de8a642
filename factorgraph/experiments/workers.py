"""Where chunks of trials run: in this process, in joblib's workers, or on Dask."""

import os
import signal
import threading
import time
import warnings
from collections import Counter
from collections.abc import Generator, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, closing
from functools import cache
from itertools import chain, islice
from typing import Any, NamedTuple

from ..numerics import checks
from .study import Study
from .tally import Tally
from .trials import Job

#: A chunk is given up once it has been lost with this many workers, as it is by default on Dask.
MOST_LOSSES = 4
#: A worker checks this often, in seconds, that its parent is alive.
PARENT_CHECK_INTERVAL = 0.5
#: A Dask scheduler has this many seconds to answer.
CONNECT_TIMEOUT = 10
#: Dask gets this many tasks for each thread: enough to keep it busy, and few to waste when a sweep stops.
TASKS_A_THREAD = 2

#: A task's point, start and stop.
Key = tuple[int, int, int]


class WorkersLostError(ChildProcessError):
    """Workers keep dying, so a sweep cannot finish."""

    #: The trials that had finished.
    study: Study

    @classmethod
    def because(cls, cause: str) -> "WorkersLostError":
        return cls(f"{cause}. The finished trials are kept, and with a store the same sweep resumes from them")


class Task(NamedTuple):
    point: int
    job: Job
    start: int
    stop: int

    @property
    def key(self) -> Key:
        return self.point, self.start, self.stop


Finished = tuple[Key, list[Tally]]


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
        _tie_to_parent(parent)
    return task.key, task.job.run(task.start, task.stop)


@cache
def _tie_to_parent(parent: int) -> None:
    """Leave Ctrl-C to the parent, and do not outlive it if it is killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(PARENT_CHECK_INTERVAL)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


def _kept_dying(task: Task) -> WorkersLostError:
    return WorkersLostError.because(
        f"workers kept dying while trials {task.start} to {task.stop - 1} were due; they may lack memory, so try fewer "
        "workers, or the model's own code may crash"
    )


def _on_joblib(tasks: Iterator[Task], workers: int) -> Iterator[Finished]:
    """One worker's death ends the whole pool, so a new one takes over all that was handed out and not finished."""
    from joblib.externals.loky.process_executor import TerminatedWorkerError

    unfinished: dict[Key, Task] = {}
    losses: Counter[Key] = Counter()

    def noted(task: Task) -> Task:
        unfinished[task.key] = task
        return task

    while True:
        pending = chain(list(unfinished.values()), map(noted, tasks))
        try:
            with closing(_on_one_pool(pending, workers)) as pool:
                for key, tallies in pool:
                    del unfinished[key]
                    yield key, tallies
            if not unfinished:  # A pool that is breaking down may still have drawn a task.
                return
        except TerminatedWorkerError as error:
            losses.update(list(unfinished))
            for key, task in list(unfinished.items()):
                if losses[key] >= MOST_LOSSES:
                    raise _kept_dying(task) from error


def _on_one_pool(tasks: Iterator[Task], workers: int) -> Generator[Finished, None, None]:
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
    """`client` is a Dask client, a cluster, or a scheduler's address."""
    distributed = checks.import_extra("distributed", "cluster")
    with ExitStack() as stack:
        client = getattr(client, "scheduler_address", client)
        if not isinstance(client, str | distributed.Client):
            raise ValueError(
                f"client must be a Dask client, cluster or address, not {client!r}; for local processes pass workers="
            )
        if isinstance(client, str):
            try:
                client = stack.enter_context(distributed.Client(client, timeout=CONNECT_TIMEOUT, set_as_default=False))
            except (OSError, ValueError) as error:
                raise ValueError(f"no Dask scheduler answers at {client}; start one with `dask scheduler`") from error
        running = distributed.as_completed(loop=client.loop)
        stack.callback(lambda: client.cancel(list(running.futures)))
        submitted: dict[str, Task] = {}
        # Dask runs again what a lost worker held. Once it gives up, the tasks that are running still finish.
        failure: WorkersLostError | None = None
        while True:
            if failure is None:
                for task in islice(tasks, _room_for_tasks(client, running.count())):
                    future = client.submit(_run, task, pure=False)
                    submitted[future.key] = task
                    running.add(future)
            if running.is_empty():
                break
            future = next(running)
            task = submitted.pop(future.key)
            try:
                finished = future.result()
            except distributed.KilledWorker:
                failure = failure or _kept_dying(task)
            except CancelledError:
                cause = "the Dask scheduler was lost, or cancelled the sweep's tasks"
                failure = failure or WorkersLostError.because(cause)
            else:
                yield finished
        if failure is not None:
            raise failure


def _room_for_tasks(client: Any, running: int) -> int:
    """The threads are counted each time, since workers may come and go."""
    threads: int = max(sum(client.nthreads().values()), 1)
    return max(TASKS_A_THREAD * threads - running, 0)
