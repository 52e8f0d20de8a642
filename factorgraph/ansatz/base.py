"""An ansatz: the rule that turns a smoothed likelihood into the message g."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cache
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.optimize import brentq

from ..likelihoods import Cavity
from ..numerics import checks
from ..numerics.arrays import Array, Field
from ..priors import Prior
from .smoother import Smoother

Parameters: TypeAlias = Mapping[str, float]

#: E and F this close count as equal. At the first step of a sign likelihood they are equal for every W.
BALANCED = 1e-6
#: The search for W quadruples its bracket at most this often.
MAX_WIDENINGS = 20


class Score(NamedTuple):
    """The message g and its slope, −∂g/∂u."""

    value: Array
    slope: Array


class Ansatz(ABC):
    """A replica structure: its message, the tuning of its free parameters, and its covariance matrix.

    A subclass supplies `message`. It then gets its slope by a central difference and its width W from the paper's
    condition E = F, on every backend and in the theory.

    Examples
    --------
    >>> class Clipped(Ansatz):
    ...     def message(self, smoother, cavity, parameters):
    ...         return np.clip(smoother.at(cavity, parameters["W"]).first, -3, 3)
    >>> Clipped().name
    'clipped'
    """

    __slots__ = ()

    def __init_subclass__(cls, **kwargs: object) -> None:
        super().__init_subclass__(**kwargs)
        # An inherited slope in closed form belongs to the parent's message, not to the new one.
        if "message" in vars(cls) and "score" not in vars(cls):
            cls.score = Ansatz.score  # type: ignore[method-assign]

    @property
    def name(self) -> str:
        """What tables, plots and the command line call it."""
        return type(self).__name__.lower()

    @abstractmethod
    def message(self, smoother: Smoother, cavity: Cavity, parameters: Parameters) -> Array:
        """The message g that the output channel sends. It must be elementwise: put averages in `parameters`.

        Parameters
        ----------
        smoother : Smoother
            This step's smoothed likelihood.
        cavity : Cavity
            The S observations to answer, which need not be those of `smoother.sample`.
        parameters : mapping of str to float
            From `parameters` or `tune`.

        Returns
        -------
        array
            g, (S,).
        """

    def parameters(self, smoother: Smoother, width: float) -> Parameters:
        """All that `message` needs for a given W.

        Parameters
        ----------
        smoother : Smoother
            This step's smoothed likelihood. Averages come from its `sample`.
        width : float
            W, at least 0.

        Returns
        -------
        mapping of str to float
            By default only "W".
        """
        return {"W": width}

    def score(self, smoother: Smoother, cavity: Cavity, parameters: Parameters) -> Score:
        """The message and its slope, by default from a central difference.

        Parameters
        ----------
        smoother, cavity, parameters
            As for `message`.

        Returns
        -------
        value, slope : array
            g and −∂g/∂u, (S,) each, as a named tuple.
        """
        step = smoother.difference_step
        shifted = Cavity(
            np.tile(cavity.observation, 3),
            (cavity.mean + np.array([[0], [-step], [step]])).ravel(),
            cavity.variance if cavity.variance.size == 1 else np.tile(cavity.variance, 3),
        )
        values = checks.checked_return(self, "message", self.message(smoother, shifted, parameters), shifted.mean.shape)
        value, below, above = values.reshape(3, -1)
        return Score(value, (below - above) / (2 * step))

    def tune(self, smoother: Smoother) -> Parameters:
        """This step's parameters: W solves E = F, or, where no W ≥ 0 does, g is multiplied by `scale` = E/F.

        Parameters
        ----------
        smoother : Smoother
            This step's smoothed likelihood, with the `sample` to tune on.

        Returns
        -------
        mapping of str to float
            What `parameters` gives at that W, and "scale". An override may leave "scale" out, for 1.
        """
        sample = smoother.ordered

        @cache
        def imbalance(width: float) -> float:
            value, slope = self.score(smoother, sample, self.parameters(smoother, width))
            power = sample.average(value**2)
            return sample.average(slope) / power - 1 if power > 0 else 0.0

        low, high = 0.0, smoother.spread**2
        if imbalance(low) < -BALANCED:
            tried = [low]
            for _ in range(MAX_WIDENINGS):
                if imbalance(high) >= 0:
                    width = brentq(imbalance, low, high, xtol=1e-7 * high, rtol=1e-5, disp=False)
                    return {**self.parameters(smoother, float(width)), "scale": 1.0}
                tried.append(high)
                low, high = high, 4 * high
            low = max(tried, key=imbalance)
        return {**self.parameters(smoother, low), "scale": 1 + imbalance(low) if imbalance(low) > -1 else 1.0}

    def log_belief(self, prior: Prior, field: Field, log_weights: Array | None) -> Array:
        """The variable side: ln of the belief in each point, given the cavity field. By default it is the prior's.

        Parameters
        ----------
        prior : Prior
            The alphabet of M points.
        field : Field
            The cavity field h and its precision Γ, (…, K), or (…, 2K) for a complex alphabet.
        log_weights : array or None
            ln of the points' prior weights, broadcasting to (…, K, M); None when all are equally likely.

        Returns
        -------
        array
            (…, K, M), not normalised.
        """
        return prior.log_belief(field, log_weights)

    def replica_covariance(self, size: int, variance: float, parameters: Parameters) -> Array:
        """The covariance of the field among replicas.

        Parameters
        ----------
        size : int
            The number of replicas.
        variance : float
            X, the cavity variance.
        parameters : mapping of str to float
            From `tune`.

        Returns
        -------
        array
            (size, size): X on the diagonal and W/size elsewhere.
        """
        checks.check_count("size", size)
        return np.where(np.eye(size, dtype=bool), variance, parameters.get("W", 0.0) / size)
