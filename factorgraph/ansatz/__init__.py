"""Replica structures, and their tuning to the data."""

from .base import Ansatz
from .replicas import BP, RS, OneRSB, Resummed
from .replicated_variable import ReplicatedVariable
from .smoother import Smoother

__all__ = ["BP", "RS", "Ansatz", "OneRSB", "ReplicatedVariable", "Resummed", "Smoother"]
