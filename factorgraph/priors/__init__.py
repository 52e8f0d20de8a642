"""Alphabets and densities, and their beliefs."""

from typing import TypeAlias

from ..numerics.checks import check_instance
from .base import Prior
from .binary import Binary
from .constellation import Constellation
from .continuous import ContinuousPrior, Posterior
from .spike_and_slab import SpikeAndSlab

AnyPrior: TypeAlias = Prior | ContinuousPrior


def check_is_prior(prior: object) -> None:
    if not isinstance(prior, ContinuousPrior):
        check_instance("prior", prior, Prior, "Binary() or Constellation.qam(16), or a ContinuousPrior")


__all__ = [
    "AnyPrior",
    "Binary",
    "Constellation",
    "ContinuousPrior",
    "Posterior",
    "Prior",
    "SpikeAndSlab",
    "check_is_prior",
]
