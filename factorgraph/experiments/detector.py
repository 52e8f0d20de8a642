"""One contestant in a sweep."""

from collections.abc import Iterable, Mapping
from typing import Any

import attrs

from ..ansatz import Ansatz
from ..ansatz.replicas import default_ansatz
from ..backends import BACKENDS, BASELINES
from ..graph import FactorGraph, Flooding, Model, Schedule
from ..likelihoods import Likelihood
from ..numerics import checks
from ..scheduler import Scheduler
from ..theory import DensityEvolution


@attrs.frozen
class Detector:
    """A way of solving a model's samples. What is left out comes from the model, or is chosen as in `fg.infer`.

    Where a detector is wanted, an `Ansatz`, a `Likelihood`, or the name of an ansatz or a baseline will do too.

    >>> Detector(likelihood=fg.GaussianMixture(), backend="covariance", name="mixture").name
    'mixture'
    """

    ansatz: Ansatz | None = None
    likelihood: Likelihood | None = None
    backend: str = attrs.field(default="auto", kw_only=True, validator=checks.one_of("auto", *BACKENDS))
    schedule: Schedule = attrs.field(default=Flooding(), kw_only=True)
    #: Whether the frames that share a matrix share their estimate of the noise.
    pool: bool = attrs.field(default=False, kw_only=True)
    name: str = attrs.field(default="", kw_only=True)

    def _scheduler(self, graph: FactorGraph, iterations: int, tolerance: float) -> Scheduler:
        if self.likelihood is not None:
            graph = graph._with_likelihood(self.likelihood)
        options: dict[str, Any] = {"max_iterations": iterations, "tolerance": tolerance, "pool": self.pool}
        return Scheduler(graph, self.ansatz, self.schedule, backend=self.backend, **options)

    def _theory(self, model: Model, load: float | None = None) -> DensityEvolution:
        return attrs.evolve(DensityEvolution.of(model, self.ansatz, load=load), assumed=self.likelihood)


def resolve(model: Model, choices: Iterable[Any] | Mapping[str, Any] | Any) -> tuple[Detector, ...]:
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


def _complete(model: Model, choice: Any) -> Detector:
    if isinstance(choice, str):
        named = {name: Detector(ansatz, name=name) for name, ansatz in model.ansatze().items()}
        named |= {name: Detector(backend=name) for name in BASELINES}
        if choice not in named:
            raise ValueError(f"ansatz must be one of {', '.join(named)}, not {choice!r}")
        choice = named[choice]
    elif isinstance(choice, Ansatz):
        choice = Detector(choice)
    elif isinstance(choice, Likelihood):
        choice = Detector(likelihood=choice)
    checks.check_instance("each of ansatze", choice, Detector, "RS(), 'lmmse' or Detector(...)")
    detector: Detector = choice
    likelihood = model.likelihood_for(detector.ansatz) if detector.likelihood is None else detector.likelihood
    name = detector.backend if detector.backend in BASELINES else (detector.ansatz or default_ansatz(likelihood)).name
    name += "" if detector.likelihood is None else f" {type(likelihood).__name__}"
    return attrs.evolve(detector, likelihood=likelihood, name=detector.name or name)
