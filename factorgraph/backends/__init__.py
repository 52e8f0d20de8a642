"""Ways of computing the messages."""

from .base import Backend
from .baselines import LinearMMSE, MatchedFilter
from .covariance import Covariance
from .dense import Dense
from .edges import Edges
from .exact import Exact
from .nodes import Nodes

#: Detectors to compare with, which use no ansatz.
BASELINES: dict[str, type[Backend]] = {kind.name: kind for kind in (MatchedFilter, LinearMMSE, Exact)}
BACKENDS: dict[str, type[Backend]] = {kind.name: kind for kind in (Nodes, Edges, Dense, Covariance)} | BASELINES
