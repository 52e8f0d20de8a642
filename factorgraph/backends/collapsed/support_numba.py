"""Moves of the support S, with the values of all its effects integrated out.

With ridge_j the noise over column j's slab variance, Q = (A_SᵀA_S + diag ridge)⁻¹ is the effects' covariance over the
noise. Given S, column j would have the precision c_j = a_jᵀ(I − A_S·Q·A_Sᵀ)·a_j + ridge_j and the mean u_j/c_j, where
u_j = a_jᵀ(I − A_S·Q·A_Sᵀ)·y. One column's entry or exit changes all of these by a term of rank one.
"""

import math
from typing import NamedTuple

import numpy as np

from ...numerics.arrays import Array
from ...numerics.compiled import inner_loop, negative_exp, part_of_kernel
from .records import Regression

EMPTY = -1
#: One sweep can double the support, and add this many real columns more.
SPARE_SLOTS = 32
#: The scan and the swaps each estimate every moment, and count equally.
HALF = 0.5


class Support(NamedTuple):
    """Each real column of S has a slot."""

    #: The column in each slot, and the slot of each column.
    members: Array
    slots: Array
    #: By slot: the row of AᵀA, Q, and the effect's mean. The last two are zero for an empty slot.
    rows: Array
    covariance: Array
    means: Array
    #: By column: ridge, c − ridge, and u.
    ridges: Array
    energies: Array
    matched: Array
    #: Room for a vector over the slots, and for one over the columns.
    by_slot: Array
    by_column: Array


@inner_loop
def dot(left: Array, right: Array) -> float:
    total = 0.0
    for index in range(left.size):
        total += left[index] * right[index]
    return total


@inner_loop
def add_multiple(target: Array, factor: float, source: Array) -> None:
    for index in range(target.size):
        target[index] += factor * source[index]


@inner_loop
def _copy(target: Array, source: Array) -> None:
    """Assigning to a slice is slower, and takes seconds to compile."""
    for index in range(target.size):
        target[index] = source[index]


@inner_loop
def chance_of_effect(log_odds: float, shrinkage: float, squares: float, parts: int) -> float:
    """From the prior's odds, ridge/c, and Σ u²/(c·noise) over the symbol's parts."""
    factor = shrinkage if parts == 2 else math.sqrt(shrinkage)
    return factor / (factor + math.exp(-log_odds - squares / 2))


@inner_loop
def count(moments: Array, column: int, weight: float, mean: float, variance: float) -> None:
    moments[0, column] += weight
    moments[1, column] += weight * mean
    moments[2, column] += weight * (mean * mean + variance)


@inner_loop
def _place_in_gram(data: Regression, column: int) -> int:
    """The row that holds this column's, or else the one that has been unused for longest."""
    uses = data.gram_uses
    if uses.size == data.energies.size:
        return column
    own = EMPTY
    oldest = 0
    latest = 0
    for place in range(uses.size):
        own = place if data.gram_owners[place] == column else own
        oldest = place if uses[place] < uses[oldest] else oldest
        latest = max(latest, uses[place])
    chosen = oldest if own == EMPTY else own
    uses[chosen] = latest + 1
    return chosen


@part_of_kernel
def _gram_row(data: Regression, column: int) -> Array:
    place = _place_in_gram(data, column)
    row: Array = data.gram_rows[place]
    if data.gram_owners[place] != column:
        entering = data.columns[column]
        for other in range(row.size):
            row[other] = data.lengths[other] * dot(data.directions[other], entering)
        data.gram_owners[place] = column
    return row


@part_of_kernel
def _update(support: Support, weight: float, pull: float) -> None:
    """Q gains weight·w·wᵀ, where w is `by_slot`, and the rest follows."""
    direction = support.by_slot
    overlaps = support.by_column
    overlaps[:] = 0
    for slot in range(direction.size):
        if direction[slot] != 0:
            add_multiple(overlaps, direction[slot], support.rows[slot])
            add_multiple(support.covariance[slot], weight * direction[slot], direction)
    add_multiple(support.means, weight * pull, direction)
    add_multiple(support.matched, -weight * pull, overlaps)
    energies = support.energies
    for column in range(overlaps.size):
        energies[column] -= weight * overlaps[column] ** 2


@inner_loop
def _precision(support: Support, column: int) -> float:
    """c, of a column outside S."""
    precision: float = max(support.energies[column], 0.0) + support.ridges[column]
    return precision


@part_of_kernel
def _enter(data: Regression, support: Support, symbol: int) -> None:
    for column in range(symbol * data.parts, (symbol + 1) * data.parts):
        own = 0
        while support.members[own] != EMPTY:
            own += 1
        row = _gram_row(data, column)
        _copy(support.rows[own], row)
        direction = support.by_slot
        direction[:] = 0
        for slot in range(direction.size):
            if support.members[slot] != EMPTY:
                add_multiple(direction, -row[support.members[slot]], support.covariance[slot])
        direction[own] = 1
        _update(support, 1 / _precision(support, column), support.matched[column])
        support.members[own] = column
        support.slots[column] = own


@part_of_kernel
def _leave(data: Regression, support: Support, symbol: int) -> None:
    for column in range(symbol * data.parts, (symbol + 1) * data.parts):
        own = support.slots[column]
        _copy(support.by_slot, support.covariance[own])
        _update(support, -1 / support.covariance[own, own], support.means[own])
        support.covariance[own] = 0
        support.covariance[:, own] = 0
        support.means[own] = 0
        support.members[own] = EMPTY
        support.slots[column] = EMPTY


@inner_loop
def _given_the_rest(support: Support, column: int) -> tuple[float, float]:
    """A column's mean and precision if it is in S."""
    slot = support.slots[column]
    if slot == EMPTY:
        precision = _precision(support, column)
        return support.matched[column] / precision, precision
    return support.means[slot], 1 / support.covariance[slot, slot]


@part_of_kernel
def _scan(
    data: Regression,
    support: Support,
    is_active: Array,
    log_odds: Array,
    noise: float,
    moments: Array,
    rng: np.random.Generator,
) -> None:
    """Each symbol in turn is drawn in or out."""
    parts = data.parts
    size = int(is_active.sum())
    for symbol in range(is_active.size):
        first = symbol * parts
        squares = 0.0
        for column in range(first, first + parts):
            mean, precision = _given_the_rest(support, column)
            squares += mean * mean * precision / noise
        chance = chance_of_effect(log_odds[first], support.ridges[first] / precision, squares, parts)
        for column in range(first, first + parts):
            mean, precision = _given_the_rest(support, column)
            count(moments, column, HALF * chance, mean, noise / precision)
        is_drawn = rng.random() < chance
        if is_active[symbol] and not is_drawn:
            _leave(data, support, symbol)
            is_active[symbol] = False
            size -= 1
        elif is_drawn and not is_active[symbol] and (size + 1) * parts <= support.members.size:
            _enter(data, support, symbol)
            is_active[symbol] = True
            size += 1


@part_of_kernel
def _weigh(support: Support, log_odds: Array, noise: float, parts: int, inverses: Array, weights: Array) -> None:
    """For each real column: 1/c, and the chance that its symbol is the one to join S. Each loop runs on vectors."""
    matched = support.matched
    for column in range(weights.size):
        inverses[column] = 1 / _precision(support, column)
    for column in range(weights.size):
        weights[column] = log_odds[column] / parts + matched[column] ** 2 * inverses[column] / (2 * noise)
    if parts == 2:
        for first in range(0, weights.size, 2):
            weights[first] = weights[first + 1] = weights[first] + weights[first + 1]
    for column in support.members:
        if column != EMPTY:
            weights[column] = -np.inf
    top = -np.inf
    for weight in weights:
        top = weight if weight > top else top
    for column in range(weights.size):
        weights[column] = negative_exp(weights[column] - top)
    ridges = support.ridges
    for _ in range(parts):
        for column in range(weights.size):
            weights[column] *= math.sqrt(ridges[column] * inverses[column])
    for column in support.members:
        if column != EMPTY:
            weights[column] = 0
    total = 0.0
    for column in range(weights.size):
        total += weights[column]
    for column in range(weights.size):
        weights[column] *= parts / total


@part_of_kernel
def _swap(
    data: Regression,
    support: Support,
    is_active: Array,
    log_odds: Array,
    noise: float,
    moments: Array,
    rng: np.random.Generator,
) -> None:
    """Each effect, in random order, is placed afresh among all the columns. So belief moves between twins."""
    parts = data.parts
    matched = support.matched
    inverses = np.zeros(matched.size)
    weights = np.zeros(matched.size)
    waiting = np.flatnonzero(is_active)
    for left in range(waiting.size, 0, -1):
        place = int(rng.random() * left)
        chosen = waiting[place]
        waiting[place] = waiting[left - 1]
        _leave(data, support, chosen)
        is_active[chosen] = False
        _weigh(support, log_odds, noise, parts, inverses, weights)
        for column in range(weights.size):
            count(moments, column, HALF * weights[column], matched[column] * inverses[column], noise * inverses[column])
        chance = rng.random()
        for symbol in range(is_active.size):
            chance -= weights[symbol * parts]
            if chance < 0:
                chosen = symbol
                break
        _enter(data, support, chosen)
        is_active[chosen] = True


@part_of_kernel
def collapsed_sweep(
    data: Regression,
    is_active: Array,
    log_odds: Array,
    ridges: Array,
    noise: float,
    moments: Array,
    rng: np.random.Generator,
) -> None:
    """The prior's odds are by real column. Q is built afresh, so that rounding errors do not add up."""
    columns = ridges.size
    slots = min(2 * data.parts * int(is_active.sum()) + SPARE_SLOTS, columns)
    support = Support(
        np.full(slots, EMPTY),
        np.full(columns, EMPTY),
        np.empty((slots, columns)),
        np.zeros((slots, slots)),
        np.zeros(slots),
        ridges,
        data.energies.copy(),
        data.matched.copy(),
        np.zeros(slots),
        np.zeros(columns),
    )
    for symbol in range(is_active.size):
        if is_active[symbol]:
            _enter(data, support, symbol)
    _scan(data, support, is_active, log_odds, noise, moments, rng)
    _swap(data, support, is_active, log_odds, noise, moments, rng)
