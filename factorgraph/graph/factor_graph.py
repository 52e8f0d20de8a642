"""The factor graph of y ~ P(y | A·b)."""

import copy
import math
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import attrs
import numpy as np

from ..factors import SymbolFactor
from ..factors.placing import as_factors, placed
from ..likelihoods import Gaussian, Likelihood
from ..matrices import inputs
from ..numerics import checks
from ..numerics.arrays import Array
from ..numerics.labels import labels_of
from ..priors import AnyPrior, Binary, Prior, check_is_prior
from ..priors.spike_and_slab import differs_by_symbol, for_symbols, of_symbol
from . import alignment
from .frames import Frames, leaves_rows_alone, log_weights_of
from .nodes import FactorNode, VariableNode

if TYPE_CHECKING:
    import networkx as nx
    from matplotlib.axes import Axes

#: networkx keeps a dictionary an edge; a million of them take about half a gigabyte.
MOST_NETWORKX_EDGES = 1_000_000


def _as_matrix(matrix: Any) -> Any:
    """One with no rows passes here, since factors may take their place."""
    if isinstance(matrix, np.ndarray) and matrix.ndim == 2 and len(matrix) == 0 and matrix.shape[1]:
        return matrix
    return inputs.as_matrix(matrix)


@attrs.frozen(eq=False, repr=False, slots=False)
class FactorGraph:
    """A problem y ~ P(y | A·b): a matrix, observations, a prior and a likelihood.

    Nodes are made on demand, so a large graph costs no objects.

    Parameters
    ----------
    matrix : array_like, sparse matrix, LinearOperator or PackedMatrix
        A, (…, N, K). Leading axes are frames, and broadcast against those of the observations.
    observations : array_like
        y, (…, N). Those that are masked, in a NumPy masked array, are missing.
    prior : Prior or ContinuousPrior
        The symbols' alphabet and probabilities, or their density; by default ±1, equally likely.
    likelihood : Likelihood
        The noise; by default Gaussian of unknown level.
    factors : sequence of SymbolFactor
        Factors on the symbols, beside the rows. With these the matrix may be (0, K), and the observations (…, 0).
    variable_node : subclass of VariableNode
        The class to make the variable nodes from.
    factor_node : subclass of FactorNode
        The class to make the factor nodes from.

    Examples
    --------
    >>> graph = FactorGraph([[1, 1], [1, -1], [-1, 1]], [0.1, 1.9, -2.2])
    >>> graph
    FactorGraph(3 factors × 2 variables, Binary(), Gaussian(variance=None))
    >>> graph.to_networkx(replicas=3).number_of_edges()
    18
    """

    matrix: Any = attrs.field(converter=_as_matrix)
    observations: Any
    prior: Any = Binary()
    likelihood: Likelihood = Gaussian()
    factors: tuple[SymbolFactor, ...] = attrs.field(default=(), kw_only=True, converter=as_factors)
    variable_node: type[VariableNode] = attrs.field(default=VariableNode, kw_only=True)
    factor_node: type[FactorNode] = attrs.field(default=FactorNode, kw_only=True)
    #: The leading axes that the matrix and the observations broadcast to.
    frame_shape: tuple[int, ...] = attrs.field(init=False)
    _frames: Frames = attrs.field(init=False)
    _placed_factors: tuple[SymbolFactor, ...] = attrs.field(init=False)

    def __attrs_post_init__(self) -> None:
        check_is_prior(self.prior)
        _check_likelihood(self.likelihood)
        has_rows = self.matrix.shape[-2] > 0
        if has_rows:
            observations = inputs.as_observations(self.observations)
            if labels_of(self.matrix) or labels_of(observations):
                alignment.check_aligned(
                    alignment.of_problem(self.matrix, observations, self.prior, self.likelihood, self.factors)
                )
            inputs.check_observed(observations)
            observations, frame_shape = inputs.fit_observations(self.matrix.shape, observations)
        else:
            observations = self._no_observations()
            frame_shape = observations.shape[:-1]
        shape = (*frame_shape, self.matrix.shape[-1])
        if differs_by_symbol(self.prior):
            object.__setattr__(self, "prior", for_symbols(self.prior, shape))
        if has_rows:
            frames = Frames.of(self.matrix, observations, frame_shape, self.prior, self.likelihood)
        else:
            frames = Frames.without_rows(shape, self.prior)
        object.__setattr__(self, "observations", observations)
        object.__setattr__(self, "frame_shape", frame_shape)
        object.__setattr__(self, "_frames", frames)
        object.__setattr__(self, "_placed_factors", placed(self.factors, self.prior, shape) if self.factors else ())

    def _no_observations(self) -> Array:
        if not self.factors:
            raise ValueError(f"matrix has shape {self.matrix.shape}: it has no rows")
        observations = np.asarray(self.observations, float)
        if observations.shape[-1:] != (0,) or 0 in observations.shape[:-1]:
            raise ValueError(f"matrix has no rows, so observations must have shape (…, 0), not {observations.shape}")
        if not isinstance(self.prior, Prior):
            raise ValueError("a graph with no rows needs an alphabet, since nothing else speaks of a symbol's size")
        return observations

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of factor nodes, not counting `factors`, and of variable nodes."""
        rows = self._frames.operator.shape[0] if self.matrix.shape[-2] else 0
        return rows, self.matrix.shape[-1]

    def variable(self, index: int, frame: int = 0) -> VariableNode:
        """The node of one symbol.

        Parameters
        ----------
        index : int
            Which of the K symbols.
        frame : int
            Which frame, counting through them in order.
        """
        index, log_weights = range(self.shape[1])[index], self._log_weights
        if log_weights is not None:
            log_weights = np.broadcast_to(
                log_weights, (math.prod(self.frame_shape), self.shape[1], log_weights.shape[2])
            )
            log_weights = log_weights[frame, index][None]
        prior: Any = of_symbol(self.prior, frame, index) if differs_by_symbol(self.prior) else self.prior
        return self.variable_node(index, range(self.shape[0]), prior, log_weights)

    def factor(self, index: int, frame: int = 0) -> FactorNode:
        """The node of one real observation.

        Parameters
        ----------
        index : int
            Which of the N observations, or of the 2N real ones if they are complex.
        frame : int
            Which frame, counting through them in order.
        """
        index, frames = range(self.shape[0])[index], self._frames
        weights = np.broadcast_to(frames.operator.array, (math.prod(self.frame_shape), *frames.operator.shape))[
            frame, index
        ]
        return self.factor_node(index, range(weights.size), frames.observed.values[frame, index], weights)

    def to_networkx(self, replicas: int = 1) -> "nx.Graph[Any]":
        """The bipartite graph of one frame, with an edge for each matrix entry that is not zero, as its `weight`.

        Parameters
        ----------
        replicas : int
            How many copies of the variables there are, all of which share the factors.

        Returns
        -------
        networkx.Graph
            Rows are named ("y", μ), `factors` ("f", i) and variables ("b", k). In replica a of several, the last two
            are ("f", i, a) and ("b", k, a). `from_networkx` lists the nodes' attributes.

        Raises
        ------
        ValueError
            If the graph holds several frames, or the view would have over a million edges.
        """
        from .networkx_views import view_of

        checks.check_count("replicas", replicas)
        if (frames := math.prod(self.frame_shape)) > 1:
            raise ValueError(f"the graph holds {frames} frames; build a FactorGraph of the one to view")
        edges = self.shape[0] * self.shape[1] * replicas
        if edges > MOST_NETWORKX_EDGES:
            raise ValueError(f"a networkx view holds at most {MOST_NETWORKX_EDGES:,} edges, and this has {edges:,}")
        return view_of(self, self._frames, replicas)

    @classmethod
    def from_networkx(
        cls, graph: "nx.Graph[Any]", prior: AnyPrior | None = None, likelihood: Likelihood | None = None
    ) -> Self:
        """The problem of a bipartite graph, from `to_networkx` or built by hand. It need have no rows.

        Parameters
        ----------
        graph : networkx.Graph
            A node with an `observation` is a row: its edges have a `weight`, by default 1, and it may have a
            `noise_variance`. A node with a `factor` holds a `SymbolFactor`, and one with a `log_weight` holds that
            method as a function. All other nodes are the variables, numbered in the graph's order, which is also the
            order in which a factor gets them. A variable of ±1 may have a prior `llr`.
        prior, likelihood : optional
            In place of `llr` and `noise_variance`. Any but ±1 and Gaussian noise must be given here.

        Examples
        --------
        >>> import networkx as nx
        >>> graph = nx.Graph([("a", "equal"), ("equal", "b")])
        >>> graph.nodes["a"]["llr"] = 2.0
        >>> graph.nodes["equal"]["log_weight"] = lambda b: np.where(b[..., 0] == b[..., 1], 0, -np.inf)
        >>> fg.Scheduler(FactorGraph.from_networkx(graph)).run().llr
        array([2., 2.])
        """
        from .networkx_views import problem_of

        return cls(**problem_of(graph, prior, likelihood))

    def draw(self, replicas: int = 1, axes: "Axes | None" = None) -> "Axes":
        """Draw a small graph. To see its messages, draw a `State` instead.

        Parameters
        ----------
        replicas : int
            How many copies of the variables to draw.
        axes : matplotlib.axes.Axes, optional
            Where to draw; by default in a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes drawn on.
        """
        from ..plotting.drawing import draw_graph

        return draw_graph(drawn_shape(self, replicas), replicas, self.to_networkx, axes)

    @cached_property
    def _log_weights(self) -> Array | None:
        return log_weights_of(self.prior, self.frame_shape, self.shape[1], self._frames.observed.values.dtype)

    def __repr__(self) -> str:
        frames = f"{' × '.join(map(str, self.frame_shape))} frames of " if self.frame_shape else ""
        size = f"{self.shape[0]} factors × {self.shape[1]} variables"
        beside = f", {len(self.factors)} more in factors" if self.factors else ""
        return f"{type(self).__name__}({frames}{size}, {self.prior!r}, {self.likelihood!r}{beside})"


def frames_of(graph: FactorGraph) -> Frames:
    return graph._frames


def placed_factors(graph: FactorGraph) -> tuple[SymbolFactor, ...]:
    return graph._placed_factors


def drawn_shape(graph: FactorGraph, replicas: int = 1) -> tuple[int, int]:
    """The nodes on each side of a drawing, where `factors` stand with the rows."""
    return graph.shape[0] + replicas * len(graph.factors), graph.shape[1]


def has_own_nodes(graph: FactorGraph) -> bool:
    stock = (VariableNode, FactorNode, FactorGraph.variable, FactorGraph.factor)
    return (graph.variable_node, graph.factor_node, type(graph).variable, type(graph).factor) != stock


def with_likelihood(graph: FactorGraph, likelihood: Likelihood) -> FactorGraph:
    """The same problem under another likelihood, if possible without another pass over the matrix."""
    _check_likelihood(likelihood)
    if leaves_rows_alone(likelihood) and leaves_rows_alone(graph.likelihood):
        frames = graph._frames._replace(likelihood=likelihood)
    elif likelihood is graph.likelihood:
        return graph
    else:
        frames = Frames.of(graph.matrix, graph.observations, graph.frame_shape, graph.prior, likelihood)
    graph = copy.copy(graph)
    object.__setattr__(graph, "likelihood", likelihood)
    object.__setattr__(graph, "_frames", frames)
    return graph


def with_prior(graph: FactorGraph, prior: AnyPrior) -> FactorGraph:
    """The same problem with other weights on the same symbols, without another pass over the matrix."""
    if prior is graph.prior:
        return graph
    frames = graph._frames.with_prior(prior, graph.frame_shape, graph.shape[1])
    graph = copy.copy(graph)
    vars(graph).pop("_log_weights", None)
    object.__setattr__(graph, "prior", prior)
    object.__setattr__(graph, "_frames", frames)
    return graph


def _check_likelihood(likelihood: Likelihood) -> None:
    checks.check_instance("likelihood", likelihood, Likelihood, "Gaussian(0.25)")
