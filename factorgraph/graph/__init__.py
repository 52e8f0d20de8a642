"""Factor graphs, their nodes and schedules, and the models that make them."""

from .factor_graph import FactorGraph
from .model import Model, Sample, parameter
from .nodes import FactorNode, VariableNode
from .plugins import installed_models
from .schedule import Flooding, RandomOrder, Residual, Schedule, Sequential, Turn

__all__ = [
    "FactorGraph",
    "FactorNode",
    "Flooding",
    "Model",
    "RandomOrder",
    "Residual",
    "Sample",
    "Schedule",
    "Sequential",
    "Turn",
    "VariableNode",
    "installed_models",
    "parameter",
]
