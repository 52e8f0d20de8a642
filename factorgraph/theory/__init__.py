"""Density evolution: what message passing does on an infinitely large random matrix."""

from .evolution import DensityEvolution
from .records import CriticalPoint, FixedPoint, PhaseDiagram, Thresholds, Trajectory

__all__ = ["CriticalPoint", "DensityEvolution", "FixedPoint", "PhaseDiagram", "Thresholds", "Trajectory"]
