"""Replica structures, and their tuning to the data."""

from .base import Ansatz, Belief
from .coupled import Coupled
from .replicas import BP, RS, OneRSB, Resummed
from .replicated_variable import ReplicatedVariable
from .smoother import Smoother
from .survey import Survey

__all__ = ["BP", "RS", "Ansatz", "Belief", "Coupled", "OneRSB", "ReplicatedVariable", "Resummed", "Smoother", "Survey"]
