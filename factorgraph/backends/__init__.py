"""The linear algebra between the two channels."""

from .base import Backend, Messages
from .baselines import LinearMMSE, MatchedFilter
from .blockwise import Blockwise
from .covariance import Covariance, GaussianCovariance
from .dense import Dense
from .edges import Edges
from .exact import Exact
from .gram import Gram
from .nodes import Nodes
from .search import Search
from .sparse import Sparse
from .trellis import Trellis
from .two_sided import TwoSidedDense
from .vamp import VAMP, GaussianVAMP

#: Each name's backends. The first with no obstacle is the fastest, and answers at least as well as the others.
BACKENDS: dict[str, tuple[type[Backend], ...]] = {
    "nodes": (Nodes,),
    "edges": (Edges,),
    "dense": (TwoSidedDense, Blockwise, Gram, Dense),
    "covariance": (GaussianCovariance, Covariance),
    "vamp": (GaussianVAMP, VAMP),
    "matched": (MatchedFilter,),
    "lmmse": (LinearMMSE,),
    "exact": (Exact,),
    "search": (Search,),
    "sparse": (Trellis, Sparse),
}
#: Those that use no ansatz, and so are detectors in their own right.
BASELINES = tuple(name for name, kinds in BACKENDS.items() if not kinds[0].uses_ansatz)

__all__ = ["BACKENDS", "BASELINES", "Backend", "Messages", "Sparse", "Trellis"]
