"""Who sends when."""

from collections.abc import Iterable, Sequence
from typing import Literal, NamedTuple, Protocol, get_args

import attrs
import numpy as np

from ..numerics import checks
from ..numerics.arrays import Array, Field, Moments
from ..numerics.foreign import as_array


class Turn(NamedTuple):
    """One half-step: one side sends on every edge between some factors and some variables.

    Attributes
    ----------
    sender : {"factors", "variables", "symbol factors"}
        The side that sends. The last is a graph's `factors`, which send after each iteration, whatever the schedule.
    factors, variables : sequence of int or None
        The indices of the nodes that take part; None is all.

    Examples
    --------
    >>> print(Turn("factors", variables=[2]))
    all factors → variable 2
    """

    sender: Literal["factors", "variables", "symbol factors"]
    factors: Sequence[int] | None = None
    variables: Sequence[int] | None = None

    def __str__(self) -> str:
        if self.sender == SYMBOL_FACTORS.sender:
            return "symbol factors → their variables"
        factors = _named("factor", self.factors)
        variables = _named("variable", self.variables)
        return f"{factors} → {variables}" if self.sender == "factors" else f"{variables} → {factors}"


def _named(kind: str, nodes: Sequence[int] | None) -> str:
    if nodes is None:
        return f"all {kind}s"
    noun = kind if len(nodes) == 1 else f"{kind}s"
    return f"{noun} {', '.join(map(str, nodes))}"


FLOODING = (Turn("factors"), Turn("variables"))
SYMBOL_FACTORS = Turn("symbol factors")


class Moment(Protocol):
    """What a schedule is most likely to want of the `State` that it is shown."""

    @property
    def turn(self) -> Turn | None: ...
    @property
    def mean(self) -> Array: ...
    @property
    def to_factors(self) -> Moments: ...
    @property
    def to_variables(self) -> Field: ...
    def after(self, turn: Turn) -> "Moment": ...


@attrs.frozen
class Schedule:
    """The order of the half-steps in an iteration.

    A subclass supplies `turns`, and `next_turn` if it chooses by the messages. The base class floods.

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
            In the order in which they are taken. A generator may yield them instead.
        """
        return FLOODING

    def next_turn(self, state: Moment, planned: Turn) -> Turn:
        """The half-step to take now, in place of the one that `turns` planned. By default it is that one.

        Parameters
        ----------
        state : State
            The run so far, with all its frames, which take their turns together. ``state.after(turn)`` looks ahead.
        planned : Turn
            From `turns`, which also fixes how many half-steps make an iteration.

        Returns
        -------
        Turn
        """
        return planned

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


@attrs.frozen
class Residual(Sequential):
    """Residual belief propagation: the variable whose messages would change most updates next.

    An iteration is as many updates as there are variables, of which some may go often and others not at all. Finding
    the next one computes every edge's message, so it saves messages and not time.

    It follows G. Elidan, I. McGraw and D. Koller, "Residual belief propagation: informed scheduling for asynchronous
    message passing", UAI 2006.

    Parameters
    ----------
    damping : float, optional
        The weight of the old message, as for `Schedule`.

    Examples
    --------
    >>> graph = fg.FactorGraph([[1, 0.2], [0.1, 1], [0.3, 1]], [0.1, 1.9, 2.2], likelihood=fg.Gaussian(1.0))
    >>> print(next(fg.Scheduler(graph, schedule=Residual()).steps()).turn)
    all factors → variable 1
    """

    def next_turn(self, state: Moment, planned: Turn) -> Turn:
        """The factors send to the variable with the largest residual, and then that variable answers."""
        if planned.sender == "variables" and state.turn is not None:
            return planned._replace(variables=state.turn.variables)
        now = state.to_factors
        flooded = state.after(Turn("factors")).after(Turn("variables")).to_factors
        of_means = np.square(flooded.mean - now.mean)
        of_deviations = np.square(np.sqrt(flooded.variance) - np.sqrt(now.variance))
        changes = of_means + of_deviations
        # A complex symbol has two columns.
        variables = state.mean.shape[-1]
        residuals = changes.reshape(-1, variables, changes.shape[-1] // variables).sum(axis=(0, 2))
        return planned._replace(variables=[int(residuals.argmax())])


def planned_turns(schedule: Schedule, factors: int, variables: int, iteration: int) -> Sequence[Turn]:
    """What `turns` returns or yields, checked."""
    turns = schedule.turns(factors, variables, iteration)
    if turns is FLOODING:
        return turns
    name = f"{type(schedule).__name__}.turns"
    if isinstance(turns, Turn) or not isinstance(turns, Iterable):
        raise ValueError(f"{name} must return a list of turns, or yield them, not {turns!r}")
    return [checked_turn(f"each of {name}", turn) for turn in turns]


def checked_turn(name: str, turn: Turn) -> Turn:
    """With nodes that can be read more than once."""
    checks.check_instance(name, turn, Turn, 'Turn("factors", variables=[2])')
    if turn.sender not in get_args(Turn.__annotations__["sender"]):
        raise ValueError(f'a turn\'s sender must be "factors" or "variables", not {turn.sender!r}')
    return Turn(turn.sender, _listed(turn.factors), _listed(turn.variables))


def _listed(nodes: Iterable[int] | None) -> Sequence[int] | None:
    if nodes is None or isinstance(nodes, Sequence):
        return nodes
    if not np.iterable(nodes):
        raise ValueError(f"a turn names its nodes in a list; pass [{nodes}]")
    indices = as_array(iter(nodes))
    if indices.dtype.kind not in "iu":
        raise ValueError(f"a turn names its nodes by their indices, not {indices!r}; for a mask use np.flatnonzero")
    return list(indices.tolist())


def sees_state(schedule: Schedule) -> bool:
    return type(schedule).next_turn is not Schedule.next_turn


def floods(schedule: Schedule) -> bool:
    """Whether all factors send and then all variables, whatever its class."""
    return type(schedule).turns is Schedule.turns and not sees_state(schedule)
