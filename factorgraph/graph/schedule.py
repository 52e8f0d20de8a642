"""Who sends when."""

from collections.abc import Iterable, Sequence
from typing import Literal, NamedTuple

import attrs
import numpy as np

from ..numerics import checks


class Turn(NamedTuple):
    """One half-step: one side sends on every edge between some factors and some variables.

    Attributes
    ----------
    sender : {"factors", "variables"}
        The side that sends.
    factors, variables : sequence of int or None
        The indices of the nodes that take part; None is all.

    Examples
    --------
    >>> print(Turn("factors", variables=[2]))
    all factors → variable 2
    """

    sender: Literal["factors", "variables"]
    factors: Sequence[int] | None = None
    variables: Sequence[int] | None = None

    def __str__(self) -> str:
        sides = [
            f"all {side}s" if chosen is None else f"{side}{'s' * (len(chosen) != 1)} {', '.join(map(str, chosen))}"
            for side, chosen in (("factor", self.factors), ("variable", self.variables))
        ]
        return " → ".join(sides if self.sender == "factors" else sides[::-1])


FLOODING = (Turn("factors"), Turn("variables"))


@attrs.frozen
class Schedule:
    """The order of the half-steps in an iteration.

    A subclass supplies `turns`; the base class floods.

    Parameters
    ----------
    damping : float, optional
        The weight of the old message, from 0 up to but not including 1. None leaves it to the backend.

    Examples
    --------
    >>> class Backwards(Schedule):
    ...     def turns(self, factors, variables, iteration):
    ...         return self.one_by_one(reversed(range(variables)))
    >>> print(Backwards().turns(4, 3, 0)[1])
    variable 2 → all factors
    """

    damping: float | None = attrs.field(default=None, validator=attrs.validators.optional(checks.within(0, 1, "[)")))

    def turns(self, factors: int, variables: int, iteration: int) -> Sequence[Turn]:
        """The half-steps of one iteration. Equal arguments must give equal turns.

        Parameters
        ----------
        factors, variables : int
            The numbers of nodes of each kind in the graph.
        iteration : int
            How many iterations came before this one.

        Returns
        -------
        sequence of Turn
            In the order in which they are taken.
        """
        return FLOODING

    @staticmethod
    def one_by_one(order: Iterable[int]) -> Sequence[Turn]:
        """Turns in which each variable hears from all factors and answers them before the next one does.

        Parameters
        ----------
        order : iterable of int
            The variables' indices.

        Returns
        -------
        sequence of Turn
            Two for each variable.
        """
        return [turn._replace(variables=[int(variable)]) for variable in order for turn in FLOODING]


@attrs.frozen
class Flooding(Schedule):
    """All factors send, then all variables: the paper's schedule, and the one that the fast backends run.

    Parameters
    ----------
    damping : float, optional
        The weight of the old message, as for `Schedule`.

    Examples
    --------
    >>> [str(turn) for turn in Flooding(damping=0.5).turns(4, 3, 0)]
    ['all factors → all variables', 'all variables → all factors']
    """


@attrs.frozen
class Sequential(Schedule):
    """The variables update one at a time, in order, each seeing what the earlier ones sent.

    Parameters
    ----------
    damping : float, optional
        The weight of the old message, as for `Schedule`.

    Examples
    --------
    >>> len(Sequential().turns(4, 3, 0))
    6
    """

    def turns(self, factors: int, variables: int, iteration: int) -> Sequence[Turn]:
        """Two half-steps for each variable, in the order of their indices."""
        return self.one_by_one(range(variables))


@attrs.frozen
class RandomOrder(Schedule):
    """As `Sequential`, in a new order at each iteration.

    Parameters
    ----------
    damping : float, optional
        The weight of the old message, as for `Schedule`.
    seed : int
        The seed from which the orders are drawn.

    Examples
    --------
    >>> RandomOrder(seed=1).turns(4, 3, 0) == RandomOrder(seed=1).turns(4, 3, 0)
    True
    """

    seed: int = attrs.field(default=0, validator=checks.count(0), kw_only=True)

    def turns(self, factors: int, variables: int, iteration: int) -> Sequence[Turn]:
        """Two half-steps for each variable, in an order that the seed and the iteration fix."""
        return self.one_by_one(np.random.default_rng([self.seed, iteration]).permutation(variables))
