"""Monte Carlo sweeps over a model's parameters."""

import os
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, closing
from typing import Any

import numpy as np
import numpy.typing as npt

from ..graph import Flooding
from ..likelihoods.gaussian import is_plain_gaussian
from ..model import Model
from ..numerics import checks
from ..numerics.progress import Progress, progress_bar
from ..scheduler.request import AUTO, enough_iterations
from .configuration import Json, describe
from .detector import RECEIVERS, Detectors, has_white_noise, is_default, label_of, resolve
from .estimates import Difference, Estimate, differences, estimate
from .ledger import Ledger, StoppingRule
from .points import Grid, Point, points
from .size import check_size
from .store import Store, open_store
from .study import Study
from .tally import Tally, add_each
from .trials import Job
from .workers import Task, WorkersLostError, run_tasks


def simulate(
    model: Model,
    ansatze: Detectors = None,
    *,
    over: Grid | None = None,
    trials: int = 1000,
    errors: int | None = None,
    precision: float | None = None,
    iterations: int | None = None,
    tolerance: float = 0.0,
    frames: int = 1,
    seed: int = 0,
    dtype: npt.DTypeLike = np.float32,
    workers: int = 1,
    client: object = None,
    store: str | os.PathLike[str] | None = None,
    progress: bool = False,
) -> Study:
    """Estimate error rates and information by Monte Carlo, with every detector on the same samples.

    The counts depend on `seed`, and not on where the trials run.

    Parameters
    ----------
    model : Model
        The problem to draw.
    ansatze : Detector, Ansatz, Likelihood or str, or a list or a dictionary by name of them, optional
        The detectors; by default the model's, or the one that `infer` would choose.
    over : dict, optional
        The model's parameters, or "load", each with a list of values. Every combination is a point.
    trials : int
        The most trials at a point. A trial is one fresh matrix.
    errors : int, optional
        A point stops once every detector has made this many bit errors.
    precision : float, optional
        A point stops once every interval is within ± this share of its error rate.
    iterations : int, optional
        The steps that a frame takes; by default the model's, or as many as an ansatz needs.
    tolerance : float
        A frame stops sooner once D is below this.
    frames : int
        How many frames share each trial's matrix.
    seed : int
        Trial t is ``model.sample(SeedSequence(seed, spawn_key=(t,)))`` at every point.
    dtype : float32 or float64
        The precision of the samples.
    workers : int
        How many processes run the trials.
    client : distributed.Client, cluster or str, optional
        A Dask client, a cluster such as a `LocalCluster`, or a scheduler's address, to run them instead.
    store : path, optional
        A file that keeps finished trials, so that a rerun resumes or extends them.
    progress : bool
        Whether to show a progress bar on standard error.

    Returns
    -------
    Study

    Raises
    ------
    ChildProcessError
        If workers keep dying. Its `study` holds the trials that had finished.

    Examples
    --------
    >>> from factorgraph_models import CDMA
    >>> row = simulate(CDMA(users=100, chips=400), trials=100)["auto"]
    >>> row.bits, row.ber_interval[0] < 0.0273 < row.ber_interval[1]
    (10000, True)
    """
    checks.check_instance("model", model, Model, "CDMA()")
    ansatze = list(ansatze) if isinstance(ansatze, Iterator | np.ndarray) else ansatze
    cases = []
    for point, varied in points(model, {} if over is None else over):
        check_size(varied)
        cases.append((point, varied, resolve(varied, ansatze)))
    if iterations is None:
        iterations = enough_iterations((detector.ansatz for detector in cases[0][2]), model.default_iterations)
    for name, count in {"trials": trials, "iterations": iterations, "frames": frames, "workers": workers}.items():
        checks.check_count(name, count)
    checks.check_count("seed", seed, 0)
    checks.check_number("tolerance", tolerance, 0)
    for text in checks.loose_tolerance(tolerance):
        warnings.warn(text, checks.InferenceWarning, stacklevel=2)
    if np.dtype(dtype).name not in ("float32", "float64"):
        raise ValueError(f"dtype must be float32 or float64, not {np.dtype(dtype)}")
    rule = StoppingRule(errors, precision)
    settings: dict[str, Any] = {"iterations": iterations, "tolerance": tolerance, "frames": frames, "seed": seed}
    jobs = [
        (point, Job(model=varied, detectors=detectors, dtype=np.dtype(dtype).name, **settings))
        for point, varied, detectors in cases
    ]
    for _, job in jobs:
        job.check()
    with ExitStack() as stack:
        kept = None if store is None else stack.enter_context(open_store(store, create=True))
        ledgers = [Ledger(job, trials, rule, kept) for _, job in jobs]
        show = stack.enter_context(progress_bar(trials * len(jobs), "trials", transient=True)) if progress else None
        places = [point for point, _ in jobs]
        try:
            study = _study(places, ledgers, interrupted=_fill(ledgers, workers, client, show))
        except WorkersLostError as error:
            error.study = _study(places, ledgers, interrupted=True)
            raise
    for row in study.results:
        if row.failed:
            text = f"{row.failed} of {row.trials} trials failed for {row.label}; first, {row.failures[0]}"
            warnings.warn(text, checks.InferenceWarning, stacklevel=2)
    return study


def compare(model: Model, ansatze: Detectors = None, *, trials: int = 200, **options: Any) -> Study:
    """Run several ansätze and baselines on the same samples.

    Parameters
    ----------
    model, trials, **options
        As for `simulate`.
    ansatze : optional
        As for `simulate`; by default the paper's four ansätze and the two linear baselines. If they all take as white
        and Gaussian a noise that is not, the default detector and one that is told the truth join them. A model
        with pilots has the joint receiver, least squares and a known matrix.

    Returns
    -------
    Study
        Its paired differences have intervals far narrower than those of the rates.

    Examples
    --------
    >>> from factorgraph_models import CDMA
    >>> gap = compare(CDMA(users=100, chips=400), [fg.RS(), "matched"], trials=20).differences[0]
    >>> gap.ansatz, gap.reference, gap.interval[0] > 0
    ('matched', 'rs', True)
    """
    everyone = ["bp", "rs", "1rsb", "resummed", "lmmse", "matched"]
    checks.check_instance("model", model, Model, "CDMA()")
    if is_plain_gaussian(model.assumed_likelihood()) and not has_white_noise(model):
        everyone += ["auto", "told"]
    if model.unknown_matrix() is not None:
        everyone = list(RECEIVERS)
    return simulate(model, everyone if ansatze is None else ansatze, trials=trials, **options)


def load_store(path: str | os.PathLike[str]) -> Study:
    """All that a store holds, without running anything.

    Parameters
    ----------
    path : path
        A file that `simulate` was given as its `store`.

    Returns
    -------
    Study
        Each result's `point` is its whole configuration.

    Examples
    --------
    >>> from factorgraph_models import CDMA
    >>> _ = simulate(CDMA(users=50, chips=200), trials=10, store="runs.sqlite")
    >>> [(row.point["users"], row.trials) for row in load_store("runs.sqlite").results]
    [(50, 10)]
    """
    rows: list[Estimate] = []
    pairs: list[Difference] = []
    with open_store(path, create=False) as store:
        for key, settings in store.configurations():
            detectors = settings.pop("detectors")
            point = _stored_point(settings)
            totals = _stored_totals(store, key, len(detectors))
            names = [detector["name"] for detector in detectors]
            labels = [label_of(detector["name"], _was_default(detector)) for detector in detectors]
            for name, label, tally in zip(names, labels, totals, strict=True):
                if tally.trials:
                    rows.append(estimate(point, name, label, tally, None, None))
            pairs += differences(point, names, labels, totals)
    return Study(tuple(rows), tuple(pairs))


def _stored_point(settings: Json) -> Point:
    model = settings.pop("model")
    point = {"model": model.pop("class"), **model, **settings}
    del point["class"]
    if "revisions" in point:
        point["revisions"] = ", ".join(f"{name} {number}" for name, number in point["revisions"].items())
    return point


def _stored_totals(store: Store, key: int, detectors: int) -> list[Tally]:
    totals = [Tally()] * detectors
    reached = 0
    # A short last chunk is superseded by the longer one of a sweep that went further.
    for start, stop in sorted(store.ranges(key), key=lambda chunk: (chunk[0], -chunk[1])):
        if start >= reached:
            totals = add_each(totals, store.read(key, start, stop))
            reached = stop
    return totals


def _was_default(detector: Json) -> bool:
    return bool(
        detector["ansatz"] is None and detector["backend"] == AUTO and detector["schedule"] == describe(Flooding())
    )


def _study(places: list[Point], ledgers: list[Ledger], interrupted: bool) -> Study:
    rows: list[Estimate] = []
    pairs: list[Difference] = []
    for point, ledger in zip(places, ledgers, strict=True):
        job = ledger.job
        totals = ledger.totals_so_far() if interrupted else ledger.totals
        names = [detector.name for detector in job.detectors]
        labels = [label_of(detector.name, is_default(detector)) for detector in job.detectors]
        for detector, label, tally in zip(job.detectors, labels, totals, strict=True):
            if tally.trials:
                rows.append(estimate(point, detector.name, label, tally, job.model, detector))
        pairs += differences(point, names, labels, totals)
    return Study(tuple(rows), tuple(pairs), interrupted)


def _fill(ledgers: list[Ledger], workers: int, client: object, show: Progress | None) -> bool:
    """Run what the ledgers lack; returns whether Ctrl-C cut that short."""
    if all(ledger.trials_done == ledger.trials for ledger in ledgers):
        return False
    tasks = (Task(point, ledger.job, *chunk) for point, ledger in enumerate(ledgers) for chunk in ledger.missing())
    try:
        with closing(run_tasks(tasks, workers, client)) as finished:
            for (point, start, stop), tallies in finished:
                ledgers[point].receive(start, stop, tallies)
                if show is not None:
                    show(sum(ledger.trials_done for ledger in ledgers), "")
    except KeyboardInterrupt:
        return True
    return False
