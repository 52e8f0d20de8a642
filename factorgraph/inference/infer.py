"""The front door."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext

import attrs
import numpy.typing as npt

from ..ansatz import Ansatz
from ..ansatz.named import as_ansatz
from ..backends.convergence import DEFAULT_TOLERANCE
from ..factors import SymbolFactor
from ..graph import FactorGraph, Flooding, Schedule
from ..likelihoods import Gaussian, Likelihood
from ..matrices.inputs import MatrixLike
from ..numerics.progress import progress_bar
from ..numerics.threads import threads_taken_from_blas
from ..pilots import UnknownMatrix
from ..priors import AnyPrior
from ..priors.binary import FAIR_SIGNS
from ..scheduler.blocks import Runner
from ..scheduler.request import BackendChoice, Request, enough_iterations
from ..scheduler.run import Run
from ..scheduler.stepping import to_the_end
from .learners import factor_learners, learners_for
from .outer_loop import Learner, learn
from .result import Result, result_of
from .unknown_matrix import MatrixLearner

UNKNOWN_GAUSSIAN = Gaussian()
FLOODING = Flooding()
#: With so many matrices, of at most that many entries, threads do better to share the frames than the products.
MANY_MATRICES = 256
SMALL_MATRIX = 2**14


def infer(
    matrix: "MatrixLike | UnknownMatrix",
    observations: npt.ArrayLike,
    *,
    prior: AnyPrior | None = None,
    likelihood: Likelihood | None = None,
    factors: Sequence[SymbolFactor] = (),
    ansatz: Ansatz | str | None = None,
    schedule: Schedule | None = None,
    damping: float | None = None,
    max_iterations: int | None = None,
    tolerance: float = DEFAULT_TOLERANCE,
    backend: BackendChoice = "auto",
    pool: bool = False,
    history: bool = True,
    progress: bool = False,
) -> Result:
    """Recover the symbols b from a matrix A and noisy observations of A·b.

    Parameters
    ----------
    matrix : array_like, sparse matrix, LinearOperator, PackedMatrix or UnknownMatrix
        A, (…, N, K), real or complex. Leading axes are frames, and broadcast against those of the observations.
    observations : array_like
        y, (…, N). Those that are masked, in a NumPy masked array, are missing.
    prior : Prior or ContinuousPrior, optional
        The symbols' alphabet and probabilities, or their density; by default ±1, equally likely.
    likelihood : Likelihood, optional
        The noise. A stated one is trusted unless an ansatz is named. By default it is Gaussian of unknown level, and if
        no ansatz is named either, a mixture is learned where the residuals are clearly not Gaussian.
    factors : sequence of SymbolFactor
        Factors on the symbols, beside the rows, such as `ParityChecks`. A small graph is enumerated with them; in any
        other they exchange messages with the backend. With an `UnknownMatrix` they are on the data frames.
    ansatz : Ansatz or {"bp", "rs", "1rsb", "resummed", "rs-paper", "survey", "coupled"}, optional
        The replica structure. "bp", "survey" and "coupled" trust the likelihood; the others take it as a guess, and
        tune its width.
    schedule : Schedule, optional
        The order of the messages; by default `Flooding`.
    damping : float, optional
        The weight of the old message, from 0 up to 1; by default the backend's.
    max_iterations : int, optional
        The most iterations that a frame takes; by default 100, or as many as the ansatz needs.
    tolerance : float
        A frame stops once D, the mean squared change of its beliefs as it would be without damping, is below this.
        With 0 it takes all `max_iterations`.
    backend : str, Backend or list
        "dense", "covariance", "vamp", "sparse", "edges", "nodes", "search", "exact", "mcmc", "collapsed", "lmmse" or
        "matched"; or a class or an instance, such as ``MCMC(sweeps=1000)``. With "auto", each frame gets the cheapest
        backend whose beliefs can be trusted; one that passes messages, if an ansatz, a schedule other than flooding or
        damping is named. A list, such as ``[Mine, "auto"]``, names the backends to choose among.
    pool : bool
        Whether all frames share one estimate of the noise and of the prior, and stop together. With no likelihood
        named, the noise's covariance is then learned if it is not white. With an `UnknownMatrix` the frames of a block
        always share their noise, and this makes all blocks share it.
    history : bool
        Whether to keep the beliefs of every iteration. Without them `Result.history` is empty.
    progress : bool
        Whether to show a progress bar on standard error.

    Returns
    -------
    Result
        Beliefs (…, K), the noise, and how the run went.

    Warns
    -----
    InferenceWarning
        If the answer is in doubt.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> matrix, bits = rng.choice([-1, 1], (400, 100)) / 20, rng.choice([-1, 1], 100)
    >>> result = infer(matrix, matrix @ bits + rng.normal(0, 0.2, 400))
    >>> np.array_equal(result.estimate, bits), round(result.noise_variance, 2)
    (True, 0.04)
    """
    if prior is None:
        prior = FAIR_SIGNS
    learners: list[Learner] = []
    if isinstance(matrix, UnknownMatrix):
        # A named ansatz takes the noise as white and Gaussian, as it does with a given matrix.
        noise = UNKNOWN_GAUSSIAN if likelihood is None and ansatz is not None else likelihood
        link = MatrixLearner(matrix, observations, prior, noise, pool)
        graph = link.graph()
        if factors:
            graph = attrs.evolve(graph, factors=factors)
        learners = [*factor_learners(graph), link]
    else:
        noise = UNKNOWN_GAUSSIAN if likelihood is None else likelihood
        graph = FactorGraph(matrix, observations, prior, noise, factors=factors)
    if schedule is None:
        schedule = FLOODING
    if damping is not None and isinstance(schedule, Schedule):
        schedule = attrs.evolve(schedule, damping=damping)
    if max_iterations is None:
        max_iterations = enough_iterations([as_ansatz(ansatz)])
    request = Request(
        graph, ansatz, schedule, backend=backend, max_iterations=max_iterations, tolerance=tolerance, pool=pool
    )
    if not learners:
        learners = learners_for(request, knows_nothing_of_noise=likelihood is None and ansatz is None)
    runner = Runner(keeps_beliefs=history)
    with threads_taken_from_blas() if _has_many_small_matrices(graph) else nullcontext():
        with _progress_shown(runner, graph) if progress else nullcontext():
            _, solution = learn(request, learners, runner)
        return result_of(solution, history, learners)


def _has_many_small_matrices(graph: FactorGraph) -> bool:
    *frames, rows, columns = graph.matrix.shape
    return math.prod(frames) >= MANY_MATRICES and rows * columns <= SMALL_MATRIX


@contextmanager
def _progress_shown(runner: Runner, graph: FactorGraph) -> Iterator[None]:
    with progress_bar(math.prod(graph.frame_shape), "frames") as show:

        def stepper(request: Request, start: Run) -> Iterator[Run]:
            last_frame = start.running.numbers[-1] + 1
            running = f"round {runner.round + 1}, {start.backend.name}" if runner.round else start.backend.name
            for run in to_the_end(request, start):
                show(last_frame - run.running.numbers.size, f"{running}, iteration {run.running.iteration}")
                yield run
            show(last_frame, running)

        runner.stepper = stepper
        yield
