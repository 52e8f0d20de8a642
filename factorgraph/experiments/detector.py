"""One contestant in a sweep."""

from collections.abc import Iterable, Mapping
from typing import TypeAlias

import attrs

from ..ansatz import Ansatz
from ..ansatz.named import as_ansatz, default_ansatz
from ..backends import BASELINES
from ..graph import FactorGraph, Flooding, Model, Schedule
from ..graph.factor_graph import with_likelihood
from ..likelihoods import Likelihood
from ..numerics import checks
from ..scheduler.request import BackendChoice, Request, check_backend
from ..theory import DensityEvolution


@attrs.frozen
class Detector:
    """A way of solving a model's samples. What is left out comes from the model, or is chosen as in `infer`.

    Where a detector is wanted, an `Ansatz`, a `Likelihood`, or the name of an ansatz or a baseline will do too.

    Parameters
    ----------
    ansatz, likelihood, backend, schedule
        As for `infer`. The likelihood is by default the one that the model assumes.
    pool : bool
        Whether the frames that share a matrix share their estimate of the noise.
    name : str
        What tables and plots call it; by default its ansatz, likelihood and backend.

    Examples
    --------
    >>> Detector(likelihood=fg.GaussianMixture(), backend="covariance", name="mixture").name
    'mixture'
    """

    ansatz: Ansatz | None = attrs.field(default=None, converter=as_ansatz)
    likelihood: Likelihood | None = None
    backend: BackendChoice = attrs.field(default="auto", kw_only=True, validator=check_backend)
    schedule: Schedule = attrs.field(default=Flooding(), kw_only=True)
    pool: bool = attrs.field(default=False, kw_only=True)
    name: str = attrs.field(default="", kw_only=True)


DetectorLike: TypeAlias = Detector | Ansatz | Likelihood | str
Detectors: TypeAlias = DetectorLike | Iterable[DetectorLike] | Mapping[str, DetectorLike] | None


def request_of(detector: Detector, graph: FactorGraph, iterations: int, tolerance: float) -> Request:
    graph = graph if detector.likelihood is None else with_likelihood(graph, detector.likelihood)
    ansatz, schedule, backend, pool = detector.ansatz, detector.schedule, detector.backend, detector.pool
    return Request(graph, ansatz, schedule, backend=backend, max_iterations=iterations, tolerance=tolerance, pool=pool)


def theory_of(detector: Detector, model: Model, load: float | None = None) -> DensityEvolution:
    return attrs.evolve(DensityEvolution.of(model, detector.ansatz, load=load), assumed=detector.likelihood)


def resolve(model: Model, choices: Detectors) -> tuple[Detector, ...]:
    """Detectors with their likelihoods and names filled in."""
    if isinstance(choices, Mapping):
        return tuple(attrs.evolve(_complete(model, choice), name=str(name)) for name, choice in choices.items())
    if isinstance(choices, str | Ansatz | Likelihood | Detector):
        choices = [choices]
    detectors = tuple(_complete(model, choice) for choice in (choices or model.default_ansatze or [Detector()]))
    names = [detector.name for detector in detectors]
    if len(set(names)) < len(names):
        raise ValueError(f"ansatze has the names {names}, which repeat; pass a dictionary from your own names")
    return detectors


def _complete(model: Model, choice: DetectorLike) -> Detector:
    if isinstance(choice, str):
        named = {name: Detector(ansatz, name=name) for name, ansatz in model.ansatze().items()}
        named |= {name: Detector(backend=name) for name in BASELINES} | {"auto": Detector(name="auto")}
        if choice not in named:
            raise ValueError(f"ansatz must be one of {', '.join(named)}, not {choice!r}")
        choice = named[choice]
    elif isinstance(choice, Ansatz):
        choice = Detector(choice)
    elif isinstance(choice, Likelihood):
        choice = Detector(likelihood=choice)
    checks.check_instance("each of ansatze", choice, Detector, "RS(), 'lmmse' or Detector(...)")
    likelihood = model.likelihood_for(choice.ansatz) if choice.likelihood is None else choice.likelihood
    if not isinstance(choice.backend, str):
        name = choice.backend.name
    elif choice.backend in BASELINES:
        name = choice.backend
    else:
        name = (choice.ansatz or default_ansatz(likelihood)).name
    name += "" if choice.likelihood is None else f" {type(likelihood).__name__}"
    return attrs.evolve(choice, likelihood=likelihood, name=choice.name or name)
