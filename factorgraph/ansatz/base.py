"""An ansatz: the rule that turns a smoothed likelihood into the message g."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cache, lru_cache
from typing import Any, ClassVar, NamedTuple, TypeAlias

import numpy as np
from scipy.optimize import brentq

from ..likelihoods import AdditiveNoise, Cavity
from ..numerics import checks
from ..numerics.arrays import Array, Field
from ..priors import Prior
from .smoother import Smoother

Parameters: TypeAlias = Mapping[str, float]

#: E and F this close count as equal. At the first step of a sign likelihood they are equal for every W.
BALANCED = 1e-6
#: The search for W quadruples its bracket at most this often.
MAX_WIDENINGS = 20
#: Additive noise is widened by at most this many times the residuals' power. A root beyond that comes of the 1/n term
#: at a hard edge, and would wipe out the beliefs.
WIDEST = 16
#: The search ends within this share of W. Its last step lands far closer than that.
THEORY_TOLERANCE, RUN_TOLERANCE = 1e-5, 2e-3


class Score(NamedTuple):
    """The message g and its slope, −∂g/∂u."""

    value: Array
    slope: Array


class Belief(NamedTuple):
    """What `Ansatz.variable_side` returns for the K symbols of B frames.

    Attributes
    ----------
    log_belief : array
        ln of the belief in each of the M points, (B, K, M), not normalised.
    between : array, optional
        The part of the belief's variance that lies between states, shaped as the field. The factors get its sum through
        A² as `Cavity.between`.
    response : array, optional
        ∂m/∂h, shaped as the field, for the Onsager term. By default it is found by a central difference, which
        calls `variable_side` twice more for each coordinate of a point.

    Examples
    --------
    >>> Belief(np.zeros((1, 3, 2))).between is None
    True
    """

    log_belief: Array
    between: Array | None = None
    response: Array | None = None


class Ansatz(ABC):
    """A replica structure: its message, the tuning of its free parameters, and its covariance matrix.

    A subclass supplies `message`. It then gets its slope by a central difference and its width W from the paper's
    condition E = F, on every backend and in the theory.

    One that overrides `variable_side` or `controls`, or finds one solution, is *two-sided*, and runs on `dense` alone.

    Attributes
    ----------
    trusts_likelihood : bool
        Whether it never mends the stated noise. A model then tells it a level, as it does `BP`.
    finds_one_solution : bool
        Whether it seeks one vector of symbols and not the marginals. A run then stops as soon as its estimate explains
        every observation, and warns that its beliefs are not the posterior's.
    default_iterations : int or None
        The iterations that it needs, if that is more than a run or a sweep would allow.
    default_damping : float or None
        The damping that it needs, if not the backend's.

    Examples
    --------
    >>> class Clipped(Ansatz):
    ...     def message(self, smoother, cavity, parameters):
    ...         return np.clip(smoother.at(cavity, parameters["W"]).first, -3, 3)
    >>> Clipped().name
    'clipped'
    """

    __slots__ = ()
    trusts_likelihood: ClassVar[bool] = False
    finds_one_solution: ClassVar[bool] = False
    default_iterations: ClassVar[int | None] = None
    default_damping: ClassVar[float | None] = None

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

    def score(self, smoother: Smoother, cavity: Cavity, parameters: Parameters) -> tuple[Array, ...]:
        """The message and its slope, by default from a central difference.

        Parameters
        ----------
        smoother, cavity, parameters
            As for `message`.

        Returns
        -------
        value, slope : array
            g and −∂g/∂u, (S,) each, as a named tuple. A two-sided ansatz may return a third array, the variance of g
            between states. Its `variable_side` gets the sum of that through A².
        """
        step = smoother.difference_step
        shifted = _with_both_sides(cavity, step)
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
            value, slope, *_ = self.score(smoother, sample, self.parameters(smoother, width))
            power = sample.average(value**2)
            return sample.average(slope) / power - 1 if power > 0 else 0.0

        low, high = 0.0, smoother.spread**2
        if imbalance(low) < -BALANCED:
            tried, is_additive = [low], isinstance(smoother.likelihood, AdditiveNoise)
            widest = WIDEST * max(high, sample.average(sample.residual**2)) if is_additive else np.inf
            while len(tried) <= MAX_WIDENINGS and high <= widest:
                if imbalance(high) >= 0:
                    share = THEORY_TOLERANCE if sample.weights is not None else RUN_TOLERANCE
                    width = brentq(imbalance, low, high, xtol=share * high / 100, rtol=share, disp=False)
                    return {**self.parameters(smoother, float(width)), "scale": 1.0}
                tried.append(high)
                low, high = high, 4 * high
            low = max(tried, key=imbalance)
        return {**self.parameters(smoother, low), "scale": 1 + imbalance(low) if imbalance(low) > -1 else 1.0}

    def log_belief(self, prior: Prior, field: Field, log_weights: Array | None) -> Array:
        """ln of the belief in each point, given the cavity field alone. By default it is the prior's.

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

    def variable_side(
        self,
        prior: Prior,
        field: Field,
        log_weights: Array | None,
        between: Array | None,
        controls: Mapping[str, Array],
    ) -> Belief:
        """The belief, for an ansatz that needs more than `log_belief` is given, or sends more than it returns.

        Parameters
        ----------
        prior, field, log_weights
            As for `log_belief`, for B frames, in double precision.
        between : array or None
            Γ_b, the sum through A² of the third array from `score`; it broadcasts against the field. None at the start,
            or if there is no such array.
        controls : mapping of str to array
            From `controls`, (B, 1) each.

        Returns
        -------
        Belief
        """
        return Belief(self.log_belief(prior, field, log_weights))

    def controls(self, previous: Mapping[str, Array] | None, stability: Array) -> Mapping[str, Any]:
        """Parameters that follow a course from one iteration to the next. No run converges while they change.

        `message` and `score` find them among their `parameters`, and so does a result.

        Parameters
        ----------
        previous : mapping of str to array, or None
            Those of the last iteration, (B, 1) each; None at the start.
        stability : array
            λ of the last iteration, (B, 1); 0 before there is one.

        Returns
        -------
        mapping of str to float or array
            Numbers, or arrays (B, 1). By default there are none.
        """
        return {}

    def replica_covariance(self, size: int, variance: float, parameters: Parameters) -> Array:
        """The paper's Υ, the covariance of the field among replicas.

        Its entries hold to leading order in one over the number of replicas, which the paper takes to infinity. For
        few replicas it is only formal, and has a negative eigenvalue if an entry off the diagonal exceeds X. The
        messages never use the matrix, only the variances X, V and W that it is made from.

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


@lru_cache(maxsize=1)
def _with_both_sides(cavity: Cavity, step: float) -> Cavity:
    """Remembered, since every W that the tuning tries asks for the same."""
    return cavity.shifted(np.array([[0], [-step], [step]]))
