"""The linear algebra between the two channels."""

from .base import Backend, Messages
from .baselines import LinearMMSE, MatchedFilter
from .covariance import Covariance, GaussianCovariance
from .dense import Dense
from .edges import Edges
from .exact import Exact
from .gram import Gram
from .nodes import Nodes

#: Each name's backends. They give the same answer, and the first with no obstacle is the fastest.
BACKENDS: dict[str, tuple[type[Backend], ...]] = {
    "nodes": (Nodes,),
    "edges": (Edges,),
    "dense": (Gram, Dense),
    "covariance": (GaussianCovariance, Covariance),
    "matched": (MatchedFilter,),
    "lmmse": (LinearMMSE,),
    "exact": (Exact,),
}
#: Detectors to compare with, which use no ansatz.
BASELINES = tuple(name for name, kinds in BACKENDS.items() if not kinds[0].uses_ansatz)

__all__ = ["BACKENDS", "BASELINES", "Backend", "Messages"]
