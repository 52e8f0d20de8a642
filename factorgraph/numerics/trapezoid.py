"""Gaussian smoothing on a short, even grid: the quick way for a density that is smooth at the Gaussian's scale.

The rule converges so fast there that every other node gives nearly the same answer. Where it does not, the row is left
for adaptive quadrature.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from .arrays import Array

#: A grid that has missed its integrand moves on to it at most this often.
MOST_ZOOMS = 3
#: Rows are worked on in blocks of about this many nodes, which stay in the cache.
BLOCK = 2**15


class Rule(NamedTuple):
    """A grid in standard deviations; how far the answer of every other node may be off; what its ends may weigh."""

    step: float
    reach: float
    tolerance: float
    at_ends: float


#: The first is good to 1e-7. The second is as good for a smooth density, and to about 1% of g beside a kink.
FINE, ROUGH = Rule(0.3, 8.4, 1e-7, 1e-10), Rule(0.5, 6.0, 0.03, 1e-5)


def smooth_on_grid(
    log_density: Callable[[Array, Array], Array], centre: Array, deviation: Array, suspect: Array, rule: Rule
) -> Array:
    """The four derivatives of `quadrature.smooth`, (4, S), with NaN in the rows that the rule cannot vouch for.

    A narrow peak could hide between the nodes, so the density is also looked at in each row's `suspect` place.
    """
    result, size = np.full((4, centre.size), np.nan), BLOCK // len(_nodes(rule)[0])
    with np.errstate(all="ignore"):
        for first in range(0, centre.size, size):
            rows, middle, width = np.arange(first, min(first + size, centre.size)), np.zeros(1), np.ones(1)
            for _ in range(MOST_ZOOMS + 1):
                place = (suspect[rows] - centre[rows]) / deviation[rows]
                found = _one_pass(log_density, rows, centre[rows], deviation[rows], middle, width, place, rule)
                log_value, mean, variance, skew, is_good, is_misplaced = found
                good, scale = rows[is_good], deviation[rows]
                derivatives = np.array([log_value, mean / scale, (variance - 1) / scale**2, skew / scale**3])
                result[:, good] = derivatives[:, is_good]
                if not (again := is_misplaced & ~is_good).any():
                    break
                narrowest = np.broadcast_to(width, rows.shape) * rule.step / 2
                rows, middle, width = rows[again], mean[again], np.fmax(np.sqrt(variance), narrowest)[again]
    return result


def _one_pass(
    log_density: Callable[[Array, Array], Array],
    rows: Array,
    centre: Array,
    deviation: Array,
    middle: Array,
    width: Array,
    suspect: Array,
    rule: Rule,
) -> tuple[Array, ...]:
    """ln of the mass and three cumulants; where they are good; where another grid might do. Places are z-scores."""
    nodes, sums = _nodes(rule)
    places = np.empty((nodes.size + 1, rows.size))
    places[:-1] = middle + width * nodes[:, None]
    places[-1] = np.clip(suspect, places[0], places[-2])
    values = np.array(log_density(rows, centre + deviation * places), float)
    hides_peak = values[-1] > values[:-1].max(axis=0) + 0.25
    values = values[:-1]
    values -= np.square(places[:-1] if width.size > 1 else places[:-1, :1]) / 2
    top = values.max(axis=0)
    values -= top
    mass, *moments = sums @ np.exp(np.maximum(values, -300, out=values), out=values)
    first, second, third, half_mass, half_first, half_second, ends = np.array(moments) / mass
    variance, skew = second - first**2, third - first * (3 * second - 2 * first**2)
    mean = middle + width * first
    # With little smoothing the density hardly bends the Gaussian, and errors count against that small bend.
    bend = np.abs(mean) + np.sqrt(np.abs(width**2 * variance - 1)) + 1e-6
    misses = np.abs(half_first - first * half_mass) / np.minimum(bend, 1)
    misses += np.abs(half_mass - 1) + np.abs(half_second - second * half_mass) / 8
    is_placed = (ends < rule.at_ends) & (variance > rule.step**2)
    is_good = is_placed & (misses < rule.tolerance) & ~hides_peak
    log_value = top + np.log(mass * width * rule.step / np.sqrt(2 * np.pi))
    is_misplaced = np.isfinite(mean) & (~is_placed | (variance < 0.8))
    return log_value, mean, width**2 * variance, width**3 * skew, is_good, is_misplaced


@cache
def _nodes(rule: Rule) -> tuple[Array, Array]:
    """The grid, and the map from values to four moments, three from every other node, and the two ends' sum."""
    count = round(rule.reach / rule.step)
    nodes = rule.step * np.arange(-count, count + 1)
    powers, halves = nodes ** np.arange(4)[:, None], 2 * (np.arange(nodes.size) % 2 == 0)
    # Cutting the Gaussian off would bias the variance, which the second derivative divides by a small X.
    normal = np.exp(-(nodes**2) / 2)
    powers[2] *= normal.sum() / (normal @ powers[2])
    return nodes, np.vstack([powers, powers[:3] * halves, np.abs(nodes) == nodes[-1]])
