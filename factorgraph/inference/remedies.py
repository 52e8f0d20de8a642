"""What to advise a run. Each remedy is one that its likelihood, prior, ansatz and backend allow."""

from ..ansatz import Survey
from ..ansatz.replicas import is_two_sided
from ..diagnostics.doubts import LEAVE_THE_CHOICE
from ..likelihoods.gaussian import is_plain_gaussian
from ..likelihoods.rows import side_of
from .solution import Solution

#: The weight of the old message that is advised where there was less.
ADVISED_DAMPING = 0.5


def with_any_backend(solution: Solution, remedy: str) -> str:
    """For another likelihood, which a backend that was named may refuse or ignore."""
    return remedy if solution.summary.settings.is_automatic else f"{remedy}, and name no backend"


def against_wrong_level(solution: Solution) -> str:
    likelihood = solution.summary.graph.likelihood
    if is_plain_gaussian(likelihood) and not side_of(likelihood):
        return "leave the level out, with likelihood=Gaussian()"
    remedy = "correct the level, or name ansatz=RS() to take it as a guess"
    return remedy if solution.backend.uses_ansatz else with_any_backend(solution, remedy)


def against_slowness(solution: Solution, is_too_noisy: bool) -> str:
    """`is_too_noisy` is of the residuals against a stated noise."""
    if is_too_noisy:
        return f"first {against_wrong_level(solution)}"
    return f"allow more with max_iterations, or try {_more_damping(solution)}"


def against_instability(solution: Solution, is_too_noisy: bool, is_unsuited: bool) -> str:
    """`is_unsuited` says that a backend has doubts of its own."""
    backend = solution.backend
    ansatz = backend.output.ansatz
    if is_unsuited and not solution.summary.settings.is_default_run:
        return LEAVE_THE_CHOICE
    if is_two_sided(ansatz):
        other = "a lower parisi" if isinstance(ansatz, Survey) else "other parameters of the ansatz"
        return f"try {other}, or ansatz=RS() to mend the noise level"
    if is_too_noisy:
        keeping_it = ", or keep it and name ansatz=Survey()" if _can_survey(solution) else ""
        return f"more iterations will not help; {against_wrong_level(solution)}{keeping_it}"
    return f"check the likelihood and the prior, or try {_more_damping(solution)}"


def _more_damping(solution: Solution) -> str:
    damping = max(backend.damping for backend in solution.backends)
    return f"damping={max(ADVISED_DAMPING, (1 + damping) / 2):g}"


def _can_survey(solution: Solution) -> bool:
    """It runs on dense alone, on the points of an alphabet, and settles there under Gaussian noise."""
    backend = solution.backend
    has_plain_points = not backend.input.is_continuous and backend.input.is_bayesian
    return backend.name == "dense" and backend.output.is_gaussian and has_plain_points and not backend.graph.factors
