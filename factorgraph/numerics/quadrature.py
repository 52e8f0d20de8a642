"""Gaussian smoothing of any density, by adaptive quadrature in the log domain."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import numpy.typing as npt
from numpy.polynomial import legendre

from .arrays import Array

#: Panel ends about the centre, in standard deviations. Each panel resolves a bare Gaussian to rounding.
GAUSSIAN_BREAKS = np.array([-9, -5.5, -2.5, 0, 2.5, 5.5, 9])
#: A panel is split while its error exceeds this share of its row's largest panel.
TOLERANCE = 1e-7
#: Enough quarterings to go from the widest panel down to rounding.
MAX_ROUNDS = 28
#: Stops a density that is rough everywhere from filling memory.
MAX_PANELS_A_ROW = 400
ROWS_A_BLOCK = 2048
#: A panel this far below the largest, in the logarithm, adds nothing.
NEGLIGIBLE = 45


class Smoothed(NamedTuple):
    """ln G, the log of the smoothed likelihood, and its first three derivatives in the field.

    Attributes
    ----------
    log_value : array
        ln G.
    first, second, third : array
        The paper's P₀, P₁ and P₂, each shaped as `log_value`.

    Examples
    --------
    >>> float(fg.Gaussian(1.0).smoothed(y=0.0, field=0.0, variance=1.0).second)
    -0.5
    """

    log_value: Array
    first: Array
    second: Array
    third: Array


def _lobatto_rule(order: int = 16) -> tuple[Array, Array]:
    """Nodes on [−1, 1], and the map from values to four moments and the last two Legendre coefficients.

    The nodes include both ends, so mass that is pressed against an end cannot go unseen.
    """
    top = legendre.Legendre.basis(order - 1)
    nodes = np.concatenate([[-1.0], np.sort(top.deriv().roots().real), [1.0]])
    weights = 2 / (order * (order - 1) * top(nodes) ** 2)
    moments = weights[:, None] * nodes[:, None] ** np.arange(4)
    tail = np.linalg.inv(legendre.legvander(nodes, order - 1))[-2:].T
    return nodes, np.hstack([moments, tail])


NODES, RULE = _lobatto_rule()
LogDensity = Callable[[Array, Array], Array]


class _Panels(NamedTuple):
    row: Array
    lower: Array
    upper: Array
    log_scale: Array
    sums: Array


def smooth(
    log_density: LogDensity, centre: Array, variance: Array, breaks: Array, tolerance: float = TOLERANCE
) -> Smoothed:
    """Derivatives in `centre` of ln ∫ N(x; centre, variance) exp(log_density(row, x)) dx, for each row.

    `centre` and `variance` are (S,). `breaks` is (S, P): where the density peaks, bends or ends. The integral runs
    over the breaks and nine standard deviations. A row with no mass has `log_value` −inf.
    """
    blocks = [np.empty((4, 0))]
    with np.errstate(all="ignore"):
        for start in range(0, centre.size, ROWS_A_BLOCK):
            rows = np.arange(start, min(start + ROWS_A_BLOCK, centre.size))
            deviation = np.sqrt(variance[rows])
            panels = _refine(log_density, start, centre[rows], deviation, breaks[rows], tolerance)
            blocks.append(np.array(_derivatives(panels, centre[rows], deviation)))
    return Smoothed(*np.hstack(blocks))


def quadrature_nodes(
    log_density: LogDensity, centre: Array, variance: Array, breaks: Array, pieces: int = 1
) -> tuple[Array, Array, Array]:
    """Rows, points and weights that integrate against the same integrand as `smooth`.

    Each panel is cut into `pieces`, for a function that is rougher than the density.
    """
    with np.errstate(all="ignore"):
        panels = _refine(log_density, 0, centre, np.sqrt(variance), breaks, TOLERANCE)
        kept = panels.log_scale > _peaks(panels, centre.size)[panels.row] - NEGLIGIBLE
    row, lower, half = panels.row[kept], panels.lower[kept], (panels.upper - panels.lower)[kept] / (2 * pieces)
    x = lower + half * (NODES + 1 + 2 * np.arange(pieces)[:, None]).reshape(-1, 1)
    log_values = log_density(row, x) + log_normal(x - centre[row], variance[row])
    weights = np.exp(log_values) * half * np.tile(RULE[:, 0], pieces)[:, None]
    return np.broadcast_to(row, x.shape).ravel(), x.ravel(), weights.ravel()


def log_normal(deviation: npt.ArrayLike, variance: npt.ArrayLike) -> Array:
    """ln N(deviation; 0, variance)."""
    return np.asarray(-(np.square(deviation) / variance + np.log(np.multiply(2 * np.pi, variance))) / 2)


def _refine(
    log_density: LogDensity, first_row: int, centre: Array, deviation: Array, breaks: Array, tolerance: float
) -> _Panels:
    def integrate(row: Array, lower: Array, upper: Array) -> _Panels:
        half = (upper - lower) / 2
        x = lower + half * (NODES[:, None] + 1)
        x[-1] = upper
        log_values = log_density(first_row + row, x) - ((x - centre[row]) / deviation[row]) ** 2 / 2
        top = log_values.max(axis=0)
        values = np.exp(log_values - np.where(np.isfinite(top), top, 0))
        return _Panels(row, lower, upper, top + np.log(half), RULE.T @ values)

    ends = np.sort(np.hstack([centre[:, None] + deviation[:, None] * GAUSSIAN_BREAKS, breaks]), axis=1)
    row, column = np.nonzero(np.diff(ends, axis=1) > 0)
    panels = integrate(row, ends[row, column], ends[row, column + 1])
    for _ in range(MAX_ROUNDS):
        peak = _peaks(panels, centre.size)[panels.row]
        error = np.abs(panels.sums[4:]).sum(axis=0) * np.exp(panels.log_scale - peak)
        # A logarithm of 1e12 carries rounding that no splitting removes.
        rough = error > tolerance + 1e-14 * np.abs(peak)
        rough &= panels.upper - panels.lower > 1e-14 * np.abs(panels.upper)
        if not rough.any() or panels.row.size > MAX_PANELS_A_ROW * centre.size:
            break
        lower, upper = panels.lower[rough], panels.upper[rough]
        cuts = lower + (upper - lower) * np.arange(5)[:, None] / 4
        cuts[-1] = upper
        quarters = integrate(np.tile(panels.row[rough], 4), cuts[:-1].ravel(), cuts[1:].ravel())
        pairs = zip(panels, quarters, strict=True)
        panels = _Panels(*(np.concatenate([old[..., ~rough], new], axis=-1) for old, new in pairs))
    return panels


def _peaks(panels: _Panels, rows: int) -> Array:
    peak = np.full(rows, -np.inf)
    np.maximum.at(peak, panels.row, panels.log_scale)
    return np.where(np.isfinite(peak), peak, 0)


def _derivatives(panels: _Panels, centre: Array, deviation: Array) -> Smoothed:
    """The derivatives of ln G are the cumulants of the integrand, less those of the bare Gaussian."""
    row = panels.row
    peak = _peaks(panels, centre.size)
    half = (panels.upper - panels.lower) / (2 * deviation[row])
    middle = (panels.lower - centre[row]) / deviation[row] + half
    zeroth, first, second, third = panels.sums[:4] * np.exp(panels.log_scale - peak[row])
    first, second, third = first * half, second * half**2, third * half * half**2
    mass = np.bincount(row, zeroth, centre.size)
    mean = np.bincount(row, middle * zeroth + first, centre.size) / mass
    shift = middle - mean[row]
    variance = np.bincount(row, second + shift * (2 * first + shift * zeroth), centre.size) / mass
    skew = np.bincount(row, third + shift * (3 * second + shift * (3 * first + shift * zeroth)), centre.size) / mass
    log_value = peak + np.log(mass / (deviation * np.sqrt(2 * np.pi)))
    return Smoothed(log_value, mean / deviation, (variance - 1) / deviation**2, skew / deviation**3)
