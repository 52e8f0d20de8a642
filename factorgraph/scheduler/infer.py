"""The front door."""

from typing import Any

import attrs
import numpy.typing as npt

from ..ansatz import Ansatz
from ..graph import FactorGraph, Flooding, Schedule
from ..likelihoods import Gaussian, Likelihood
from ..priors import Binary, Constellation, Prior
from ..priors.binary import FAIR_SIGNS
from .choice import enumeration_is_cheap
from .convergence import DEFAULT_TOLERANCE
from .result import Result
from .scheduler import DEFAULT_ITERATIONS, Scheduler, warn_of

UNKNOWN_GAUSSIAN, FLOODING = Gaussian(), Flooding()


def infer(
    matrix: Any,
    observations: npt.ArrayLike,
    *,
    prior: Prior | None = None,
    likelihood: Likelihood | None = None,
    ansatz: Ansatz | None = None,
    schedule: Schedule | None = None,
    damping: float | None = None,
    max_iterations: int = DEFAULT_ITERATIONS,
    tolerance: float = DEFAULT_TOLERANCE,
    backend: str = "auto",
    pool: bool = False,
) -> Result:
    """Recover the symbols b from a `matrix` A (…, N, K) and noisy `observations` of A·b (…, N).

    By default the symbols are ±1 and the noise is Gaussian of unknown level. A stated `likelihood` is trusted
    unless an `ansatz` is named, which takes it as a guess. `damping` is the weight of the old message. With `pool`,
    all frames share one estimate of the noise. See `Scheduler` for `backend` and `tolerance`; beyond its choices,
    "auto" here solves a frame exactly when that is cheapest and no way of iterating was asked for.

    >>> rng = np.random.default_rng(0)
    >>> matrix, bits = rng.choice([-1, 1], (400, 100)) / 20, rng.choice([-1, 1], 100)
    >>> result = infer(matrix, matrix @ bits + rng.normal(0, 0.2, 400))
    >>> np.array_equal(result.estimate, bits), round(result.noise_variance, 2)
    (True, 0.04)
    """
    prior = FAIR_SIGNS if prior is None else prior
    graph = FactorGraph(matrix, observations, prior, UNKNOWN_GAUSSIAN if likelihood is None else likelihood)
    order = FLOODING if schedule is None else schedule
    if damping is not None and isinstance(order, Schedule):
        order = attrs.evolve(order, damping=damping)
    plain = type(prior) in (Binary, Constellation) and type(graph.likelihood) is Gaussian and ansatz is None
    free = backend == "auto" and order is FLOODING and tolerance != 0 and not pool
    exactly = plain and free and enumeration_is_cheap(graph)
    result = Scheduler(
        graph,
        ansatz,
        order,
        backend="exact" if exactly else backend,
        max_iterations=max_iterations,
        tolerance=tolerance,
        pool=pool,
    )._run()
    return warn_of(attrs.evolve(result, reason="the frames are small enough to enumerate") if exactly else result)
