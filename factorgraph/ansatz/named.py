"""The ansätze that have names, and the one that runs when none is named."""

from collections.abc import Mapping

from ..likelihoods import AdditiveNoise, Gaussian, Likelihood
from .base import Ansatz
from .coupled import Coupled
from .replicas import BP, RS, OneRSB, Resummed
from .survey import Survey

NAMED_ANSATZE: Mapping[str, Ansatz] = {
    ansatz.name: ansatz for ansatz in (BP(), RS(), OneRSB(), Resummed(), RS("paper"), Survey(), Coupled())
}


def default_ansatz(likelihood: Likelihood, doubts_x: bool = False) -> Ansatz:
    """RS estimates an unknown Gaussian level; a stated likelihood is trusted, and a learned one tunes itself.

    While a prior is being learned X is in doubt, and the residuals' width must be measured, or the two swing.
    """
    if doubts_x and isinstance(likelihood, AdditiveNoise) and not likelihood.is_learned:
        return Resummed()
    return RS() if isinstance(likelihood, Gaussian) and likelihood.is_learned else BP()


def as_ansatz(choice: Ansatz | str | None) -> Ansatz | None:
    if isinstance(choice, str) and choice.lower() in NAMED_ANSATZE:
        return NAMED_ANSATZE[choice.lower()]
    if choice is None or isinstance(choice, Ansatz):
        return choice
    raise ValueError(f"ansatz must be one of {', '.join(NAMED_ANSATZE)}, or an instance such as RS(), not {choice!r}")
