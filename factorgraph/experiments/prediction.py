"""The theory over the same points as a sweep."""

from functools import partial
from typing import Any

import attrs

from ..ansatz.replicas import is_two_sided
from ..graph import Model
from ..likelihoods import Gaussian, Likelihood
from ..theory import CriticalPoint, Thresholds, Trajectory
from .detector import resolve, theory_of
from .points import NOISE_LEVELS, Grid, Point, points


@attrs.frozen(eq=False)
class Prediction:
    point: Point
    ansatz: str
    load: float
    noise_variance: float
    trajectory: Trajectory
    thresholds: Thresholds
    critical_point: CriticalPoint | None
    #: Whose thresholds these are: the "detector"'s own, or those of a "matched" one.
    thresholds_for: str

    def to_dict(self) -> dict[str, Any]:
        run, end = self.trajectory, self.critical_point
        return attrs.asdict(self, recurse=False, filter=attrs.filters.exclude("trajectory")) | {
            "ber": run.ber,
            "ser": run.ser,
            "iterations": run.iterations,
            **attrs.asdict(run, recurse=False),
            "thresholds": self.thresholds._asdict(),
            "critical_point": end and end._asdict(),
        }


def predict(model: Model, ansatze: list[str], over: Grid, **run: Any) -> list[Prediction]:
    """A load in `over` is taken exactly, where a sweep must round it to a whole number of rows."""
    lists = dict(over)
    loads = lists.pop("load") if "load" in lists and "load" not in attrs.fields_dict(type(model)) else [None]
    predictions: list[Prediction] = []
    thresholds: dict[str, Thresholds] = {}
    ends: dict[str, CriticalPoint | None] = {}
    for point, varied in points(model, lists):
        for detector in resolve(varied, ansatze):
            if detector.backend != "auto":
                raise ValueError(f"density evolution describes ansätze, and {detector.name} is a baseline")
            for load in loads:
                theory = theory_of(detector, varied, load)
                matched = attrs.evolve(theory, assumed=None, ansatz=None)
                # Under any other mismatch, each point of the search would be a long iteration of its own.
                is_plain = detector.ansatz is None or not is_two_sided(detector.ansatz)
                own = theory.is_matched or (is_plain and type(theory.true) is type(theory.assumed) is Gaussian)
                subject = theory if own else matched
                key = repr([point, subject.true, None if subject.is_matched else detector.name])
                if key not in thresholds:
                    thresholds[key] = subject.thresholds()
                family = repr({name: value for name, value in point.items() if name not in NOISE_LEVELS})
                if family not in ends:
                    ends[family] = matched.critical_point(partial(_true_likelihood, varied))
                place = point if load is None else {**point, "load": load}
                level = _noise_level(theory.true, varied)
                trajectory, whose = theory.run(**run), "detector" if own else "matched"
                found = (trajectory, thresholds[key], ends[family], whose)
                predictions.append(Prediction(place, detector.name, theory.load, level, *found))
    return predictions


def _noise_level(true: Any, model: Model) -> float:
    has_field = attrs.has(type(true)) and "variance" in attrs.fields_dict(type(true))
    return float(true.variance if has_field else model.true_noise_variance())


def _true_likelihood(model: Model, level: float) -> Likelihood:
    return attrs.evolve(model, noise_variance=level, snr_db=None, ebn0_db=None).true_likelihood()
