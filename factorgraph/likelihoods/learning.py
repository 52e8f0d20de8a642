"""Learning any likelihood's parameters by maximising Σ ln G."""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import attrs
import numpy as np
from scipy.optimize import minimize

from ..numerics import checks
from ..numerics.arrays import Array, centre_and_spread
from ..numerics.quadrature import Smoothed
from .cavity import Cavity

L = TypeVar("L")

#: One step moves a positive parameter by at most e³. Early residuals say little of the noise, and a scale that
#: fell to zero would have no gradient to come back by.
LARGEST_MOVE = 3.0
#: A rough ln G needs long differences, and repays no long search. It still ends well within the sampling error.
EXACT_CLIMB = {"options": {"maxiter": 8, "eps": 1e-4, "gtol": 1e-3}}
ROUGH_CLIMB = {"jac": "3-point", "options": {"maxiter": 3, "maxls": 3, "finite_diff_rel_step": 0.04, "gtol": 5e-3}}


def learned(start: float, *, positive: bool = True) -> Any:
    """Mark an attrs field of a likelihood, or of a continuous prior, as learned from the data.

    Parameters
    ----------
    start : float
        The field's default, from which the learning starts.
    positive : bool
        Whether it must stay above 0, as a scale must. Otherwise it is any finite number.

    Returns
    -------
    attrs field
        To assign in the class's body.

    Examples
    --------
    >>> @attrs.frozen
    ... class Logistic(fg.AdditiveNoise):
    ...     scale: float = learned(1.0)
    ...     def log_density(self, noise):
    ...         return -2 * np.logaddexp(noise / self.scale / 2, -noise / self.scale / 2) - np.log(self.scale)
    ...     def sample(self, rng, shape):
    ...         return rng.logistic(0, self.scale, shape)
    >>> Logistic().is_learned
    True
    """
    validator = checks.positive if positive else checks.finite
    return attrs.field(default=start, validator=validator, metadata={"learned_is_positive": positive})


def residual_scale(cavity: Cavity) -> float:
    """A positive scale in the units of y, to start a search from."""
    return centre_and_spread(cavity.residual, cavity.weights)[1] + float(np.sqrt(cavity.variance.mean())) * 1e-3


def fit(
    start: L,
    cavity: Cavity,
    fields: Mapping[str, bool],
    previous: L | None = None,
    smoothed: Callable[[Any, Cavity, Array], Smoothed] | None = None,
) -> L:
    """Climb Σ ln G in `fields`, from the better of `start` and the previous step's likelihood.

    `smoothed` is a quicker way to ln G than the likelihood's own.
    """

    def loss(likelihood: Any) -> float:
        if smoothed is not None:
            return -cavity.average(smoothed(likelihood, cavity, cavity.variance).log_value)
        return -cavity.average(likelihood.smoothed(cavity.observation, cavity.mean, cavity.variance).log_value)

    candidates: list[Any] = [start, previous] if type(previous) is type(start) else [start]
    at_origin, origin = min(((loss(one), one) for one in candidates), key=lambda pair: pair[0])
    unit = residual_scale(cavity)

    def moved(steps: Array) -> Any:
        values = {
            name: float(getattr(origin, name) * np.exp(step) if positive else getattr(origin, name) + unit * step)
            for (name, positive), step in zip(fields.items(), steps, strict=True)
        }
        return attrs.evolve(origin, **values)

    def objective(steps: Array) -> float:
        return loss(moved(steps)) - at_origin if steps.any() else 0.0

    bounds = [(-LARGEST_MOVE, LARGEST_MOVE)] * len(fields)
    way: Any = EXACT_CLIMB if smoothed is None else ROUGH_CLIMB
    best = minimize(objective, np.zeros(len(fields)), method="L-BFGS-B", bounds=bounds, **way)
    fitted: L = moved(best.x)
    return fitted
