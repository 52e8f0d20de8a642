"""The nodes of a factor graph, and the message that each sends along an edge."""

from collections.abc import Callable

import attrs
import numpy as np

from ..ansatz.base import Score
from ..numerics.arrays import Array, Field, Moments
from ..priors import Prior


@attrs.frozen(eq=False)
class VariableNode:
    """One symbol. It multiplies its prior by what its factors tell it.

    `incoming` holds a field and a precision from each of the N factors: arrays (N,), or (N, 2) for a complex symbol.
    Override `combine` or `message` for another rule, and pass the class as `FactorGraph(variable_node=…)`.

    >>> node = fg.FactorGraph([[1.0], [1.0]], [0.3, 0.4]).variable(0)
    >>> float(node.message(0, fg.Field(np.array([5.0, 0.0]), np.ones(2))).mean)
    0.0
    """

    index: int
    #: The indices of its factors; the graph is dense, so all of them.
    neighbours: range
    prior: Prior
    #: This symbol's own log-weights, (1, M), or None when all points are equally likely.
    log_weights: Array | None = attrs.field(repr=False)

    def combine(self, incoming: Field) -> Field:
        """The product of some factors' messages."""
        return Field(incoming.field.sum(axis=0), incoming.precision.sum(axis=0))

    def message(self, factor: int, incoming: Field) -> Moments:
        """The symbol's mean and variance given every factor but `factor`: the paper's m_μk."""
        field, precision = self.combine(Field(*(np.delete(part, factor, axis=0) for part in incoming)))
        belief = self.prior.belief(Field(np.atleast_1d(field), np.atleast_1d(precision)), self.log_weights)
        return Moments(belief.mean.reshape(np.shape(field)), belief.variance.reshape(np.shape(field)))


@attrs.frozen(eq=False)
class FactorNode:
    """One real observation y with its row of the matrix, `weights` (K,). A complex observation makes two nodes.

    `incoming` holds a mean and a variance from each of the K variables, (K,) each. Override `cavity` or `message`
    for another rule, and pass the class as `FactorGraph(factor_node=…)`.

    >>> node = fg.FactorGraph([[1.0, 2.0]], [0.3]).factor(0)
    >>> [float(part) for part in node.cavity(0, fg.Moments(np.array([0.9, 0.5]), np.array([0.19, 0.75])))]
    [1.0, 3.0]
    """

    index: int
    #: The indices of its variables; a complex symbol counts as two, its real and its imaginary part.
    neighbours: range
    observation: float
    weights: Array = attrs.field(repr=False)

    def cavity(self, variable: int, incoming: Moments) -> Moments:
        """u and X: the mean and the variance of the field without `variable`."""
        weights, mean, variance = (np.delete(part, variable) for part in (self.weights, *incoming))
        return Moments(weights @ mean, weights**2 @ variance)

    def message(self, variable: int, incoming: Moments, rule: Callable[[float, Moments], Score]) -> Field:
        """What y says of `variable`: the paper's m̂_μk = A·g. `rule(y, cavity)` is this step's tuned g and its slope."""
        return along_edge(self.weights[variable], rule(self.observation, self.cavity(variable, incoming)))


def along_edge(weight: Array, score: Score) -> Field:
    """A factor's message through the matrix entry `weight`."""
    return Field(weight * score.value, weight**2 * score.slope)
