"""The warnings of a finished run."""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ..backends import Backend
from ..backends.batch import BatchState
from ..backends.mcmc.choice import FEW_TERMS_REASON, has_few_terms
from ..backends.normal_equations import LEAST_NOISE
from ..diagnostics.clipping import MOST_VALUES, clipped_share
from ..diagnostics.doubts import ALL_FRAMES, Doubt
from ..diagnostics.runs import LEAST_STALLED_ITERATIONS
from ..diagnostics.symbol_size import has_wrong_size
from ..likelihoods import AdditiveNoise
from ..likelihoods.gaussian import is_plain_gaussian
from ..numerics.arrays import Array, take_frames
from ..numerics.checks import loose_tolerance
from ..scheduler.blocks import Block
from . import model_checks, remedies
from .colour import GivenFrames, has_coloured_residuals
from .noise_covariance import can_learn_unasked
from .outer_loop import Learner
from .solution import Solution
from .sparse_checks import doubts_of_slab
from .stability import stability

FEWEST_TO_LEARN_FROM = 24
#: Less clipping than this does no harm.
LEAST_CLIPPED_SHARE = 0.01


def warnings_of(solution: Solution, learners: Sequence[Learner]) -> tuple[str, ...]:
    """One sentence for each test that some frame fails."""
    seeks_one = solution.backend.input.ansatz.finds_one_solution
    doubts = _of_one_solution(solution) if seeks_one else _of_marginals(solution)
    if any(learner.learns_noise for learner in learners):
        doubts = (doubt for doubt in doubts if not doubt.blames_stated_noise)
    of_learners = (doubt for learner in learners for doubt in learner.doubts())
    texts = map(str, _merged([*of_learners, *doubts]))
    return (*texts, *loose_tolerance(solution.summary.settings.tolerance))


def _merged(doubts: Sequence[Doubt]) -> list[Doubt]:
    """Those that some frame has, each once, though several runs of one backend may raise it."""
    by_finding: dict[str, Doubt] = {}
    for doubt in doubts:
        if doubt.frames.any():
            earlier = by_finding.get(doubt.finding, doubt)
            by_finding[doubt.finding] = doubt._replace(frames=doubt.frames | earlier.frames)
    return list(by_finding.values())


def _of_marginals(solution: Solution) -> Iterator[Doubt]:
    of_backends = [doubt for backend in solution.backends for doubt in _of_backend(solution, backend)]
    is_unsuited = any(doubt.frames.any() for doubt in of_backends)
    yield from _of_noise(solution, is_unsuited)
    yield from _of_prior(solution)
    yield from doubts_of_slab(solution)
    yield from of_backends
    if solution.summary.settings.tolerance > 0:
        yield from _of_convergence(solution, is_unsuited)


def _of_one_solution(solution: Solution) -> Iterator[Doubt]:
    name = type(solution.backend.input.ansatz).__name__
    finding = f"{name} seeks one solution, so its means and LLRs are not posterior marginals"
    yield Doubt(ALL_FRAMES, finding, "use the estimate alone")
    finding = f"no convergence in {solution.iterations.max()} iterations on an estimate that explains every observation"
    yield Doubt(
        ~solution.converged,
        finding,
        "there may be none; if there is, a slower course may find it, such as a lower rate of Coupled",
    )


def _of_noise(solution: Solution, is_unsuited: bool) -> Iterator[Doubt]:
    """`is_unsuited` says that a backend has doubts of its own."""

    def tested(test: Callable[[Backend, BatchState], Array]) -> Array:
        return solution.gather(lambda block, state: test(block.backend, state))

    # The residuals of a backend that has failed hold signal, which passes for any fault of the noise.
    cause = "the backend may have failed; if not, " if is_unsuited else ""
    mixture = remedies.with_any_backend(solution, "try likelihood=GaussianMixture(), or --noise mixture")
    if not solution.backend.output.likelihood.is_learned:
        guess = remedies.against_wrong_level(solution)
        larger = "the residuals are far larger than the stated noise"
        yield Doubt(
            tested(model_checks.is_too_noisy), larger, f"{cause}{guess}; or check prior", blames_stated_noise=True
        )
        yield Doubt(
            tested(model_checks.is_too_quiet),
            "the residuals are far smaller than the stated noise",
            guess,
            blames_stated_noise=True,
        )
    yield Doubt(
        tested(model_checks.has_offset),
        "the residuals have an offset",
        f"{cause}take it from y, or {mixture}",
        blames_stated_noise=True,
    )
    frozen = "the beliefs are sure of symbols that do not fit the likelihood, so some of them may be wrong"
    yield Doubt(tested(model_checks.is_sure_of_the_unlikely), frozen, "check its parameters, or let it learn them")
    outliers = "some residuals are far too large for Gaussian noise"
    yield Doubt(tested(model_checks.has_outlier), outliers, f"{cause}{mixture}")
    yield from _of_clipping(solution)
    if _shares_a_matrix_under_white_noise(solution) and has_coloured_residuals(
        GivenFrames(solution.backend.graph), solution
    ):
        finding = "the residuals are coloured: the noise is correlated between the rows, or of unequal levels"
        remedy = "to learn its covariance, pass likelihood=CorrelatedGaussian() and pool=True, or --noise correlated"
        yield Doubt(ALL_FRAMES, finding, remedy)


def _of_clipping(solution: Solution) -> Iterator[Doubt]:
    output = solution.backend.output
    observed = output.observed
    if not isinstance(output.likelihood, AdditiveNoise) or solution.backend.is_linear:
        return
    frames = slice(max(MOST_VALUES // observed.values.shape[1], 1))
    values = observed.values[frames]
    if observed.present is not None:
        values = values[np.broadcast_to(take_frames(observed.present, frames), values.shape)]
    share = clipped_share(values.ravel())
    if share < LEAST_CLIPPED_SHARE:
        return

    def has_noise(block: Block, state: BatchState) -> Array:
        """Without it, few symbols give few values, and the largest may well be the commonest."""
        tuning = state.messages.tuning
        if tuning is None or tuning.residual_power is None:
            return np.ones(1, bool)
        least = model_checks.ABOVE_LEAST_NOISE * LEAST_NOISE * take_frames(observed.signal_power, state.numbers)
        return np.asarray(tuning.residual_power > least)[:, 0]

    if solution.gather(has_noise).any():
        finding = f"{share:.0%} of the observations are the largest or the smallest, as if a converter had clipped them"
        converter = remedies.with_any_backend(solution, "state its thresholds with likelihood=Quantised(…)")
        yield Doubt(ALL_FRAMES, finding, f"mask those samples, or {converter}")


def _shares_a_matrix_under_white_noise(solution: Solution) -> bool:
    backend = solution.backend
    graph = backend.graph
    if backend.is_linear or not can_learn_unasked(graph) or math.prod(graph.matrix.shape[:-2]) > 1:
        return False
    is_white = is_plain_gaussian(graph.likelihood) and np.shape(graph.likelihood.variance)[-1:] in ((), (1,))
    return is_white and all(state.iteration for state in solution.states)


def _of_prior(solution: Solution) -> Iterator[Doubt]:
    graph = solution.backend.graph
    is_continuous = solution.backend.input.is_continuous
    projections = solution.gather(lambda block, state: model_checks.size_projection(block.backend, state))
    example = "" if is_continuous else ", as in Constellation([0, 1]),"
    # Only Gaussian noise has been tested on its own, and a wrong level of any other passes for another size.
    also = "" if solution.backend.output.is_gaussian else ", or else the likelihood's parameters"
    yield Doubt(
        has_wrong_size(projections, graph.shape[0]),
        "the observations call for symbols of another size than the prior's",
        f"check prior{example} and the matrix's scale{also}",
    )
    if solution.backend.is_blind_to_sign:
        finding = "neither the likelihood nor the prior tells b from −b, so the symbols are known only up to their sign"
        yield Doubt(ALL_FRAMES, finding, "multiply them by the sign that makes a known symbol right")
    symbols = graph.shape[1] * solution.frames if solution.summary.settings.pool else graph.shape[1]
    if is_continuous and graph.prior.is_learned and symbols < FEWEST_TO_LEARN_FROM:
        finding = f"too few symbols ({symbols}) to learn the prior from"
        is_fitted = solution.gather(lambda block, _: np.array([not block.backend.averages_over_prior]))
        yield Doubt(ALL_FRAMES if is_fitted.all() else is_fitted, finding, "state it, or pool frames that share it")


def _of_backend(solution: Solution, backend: Backend) -> Iterator[Doubt]:
    """What a backend has to say against the answers that it gave."""
    summary = solution.summary.for_graph(backend.graph)
    doubts = list(backend.doubts(summary, solution.failed))
    if backend.uses_ansatz and has_few_terms(backend, summary):
        finding = f"{FEW_TERMS_REASON}, so the {backend.name} backend's variances may be too small"
        doubts.append(Doubt(ALL_FRAMES, finding, "check a few frames with backend='mcmc'"))
    for block in solution.blocks:
        if block.backend is not backend:
            continue
        for state in block.run.states:
            for doubt in backend.doubts_of_batch(summary, state):
                if doubt.frames.any():
                    frames = np.zeros(solution.frames, bool)
                    frames[state.numbers] = doubt.frames
                    doubts.append(doubt._replace(frames=frames))
    for doubt in _merged(doubts):
        yield doubt._replace(frames=doubt.frames & solution.answered_by(backend))


def _of_convergence(solution: Solution, is_unsuited: bool) -> Iterator[Doubt]:
    def growth_of(block: Block, state: BatchState) -> Array:
        growth = np.zeros(state.numbers.size)
        if state is block.run.last and (places := np.flatnonzero(~block.run.settled)).size:
            growth[places] = stability(block.backend, take_frames(state, places))
        return growth

    unsettled = ~solution.converged
    if not unsettled.any():
        return
    finding = f"no convergence in {solution.iterations.max()} iterations"
    growth = solution.gather(growth_of)
    unstable = unsettled & (growth > 1) & (solution.iterations >= LEAST_STALLED_ITERATIONS)
    slow = unsettled & ~unstable
    is_too_noisy = solution.gather(lambda block, state: model_checks.is_too_noisy(block.backend, state))
    # A backend that does not suit the matrix leaves large residuals under any noise.
    is_too_noisy = is_too_noisy & (not is_unsuited)
    yield Doubt(slow, finding, remedies.against_slowness(solution, bool(np.any(is_too_noisy & slow))))
    if unstable.any():
        size = f"λ = {np.median(growth[unstable]):.3g} > 1"
        finding += f", because the fixed point is unstable ({size})"
        remedy = remedies.against_instability(solution, bool(np.any(is_too_noisy & unstable)), is_unsuited)
        yield Doubt(unstable, finding, remedy)
