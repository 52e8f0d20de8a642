"""Monte Carlo sweeps and comparisons, and the paper's figures."""

from .detector import Detector
from .study import Study
from .sweep import compare, load_store, simulate

__all__ = ["Detector", "Study", "compare", "load_store", "simulate"]
