"""A smoothed density at many points, from its values at the few knots of a lattice that lie beside them."""

from collections.abc import Callable

import numpy as np

from .arrays import Array
from .quadrature import Smoothed
from .tables import hermite, predicted_rise

#: The knots are this many standard deviations of the smoothing apart, or this share of the points' spread if larger.
STEP, SHARE_OF_SPREAD = 0.7, 0.05
#: A lattice pays from this many points, if each of its cells holds this many on average.
LEAST_POINTS, LEAST_A_CELL = 100, 3
#: A cell hides a bend if the derivatives at its ends miss the rise of ln G, or of its slope, by this share.
TOLERANCE = 0.01
#: On a longer lattice, as a far outlier makes it, the places would lose their digits.
LONGEST = 1e9

#: Takes rows, and a place for each.
Exact = Callable[[Array, Array], Smoothed]


def on_lattice(exact: Exact, kinds: Array, x: Array, deviation: float) -> Smoothed:
    """`exact` for every row at its own x. Rows of one kind, which is a small integer, share one function."""
    if x.size < LEAST_POINTS or (result := _interpolated(exact, kinds, x, deviation)) is None:
        return exact(np.arange(x.size), x)
    if (rough := np.flatnonzero(np.isnan(result[0]))).size:
        result[:, rough] = exact(rough, x[rough])
    return Smoothed(*result)


def _interpolated(exact: Exact, kinds: Array, x: Array, deviation: float) -> Array | None:
    """(4, S), with NaN where a cell hides a bend; None if it would not pay. Kinds stand side by side on one axis."""
    ordered = np.sort(x)
    step = max(STEP * deviation, SHARE_OF_SPREAD * (ordered[3 * x.size // 4] - ordered[x.size // 4]))
    start = ordered[0] // step - 1
    length = ordered[-1] // step - start + 3
    if length * (kinds.max() + 1) > LONGEST:
        return None
    places = x / step - start + length * kinds
    cells = np.unique(np.floor(places))
    if LEAST_A_CELL * cells.size > x.size:
        return None
    knots, row_of_kind = np.union1d(cells, cells + 1), np.empty(kinds.max() + 1, int)
    row_of_kind[kinds] = np.arange(x.size)
    units = step ** np.arange(4)[:, None]
    values = units * exact(row_of_kind[(knots // length).astype(int)], step * (knots % length + start))
    rises, (_, slope, bend, twist) = values[:2, 1:] - values[:2, :-1], values
    predicted = [predicted_rise(np.ones(1), values), (bend[:-1] + bend[1:]) / 2 + (twist[:-1] - twist[1:]) / 12]
    size = np.abs(slope)
    curve = hermite(knots, values)
    curve.c[:, np.abs(rises - predicted).max(axis=0) > TOLERANCE * (size[:-1] + size[1:] + np.median(size))] = np.nan
    return np.asarray(curve(places).T / units)
