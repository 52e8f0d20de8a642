"""Where a density on the line has its mass, its peaks and its ends."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .arrays import Array

MAX_PEAKS = 12
#: Each zoom narrows a bracket at least 64 times, so eight take it to rounding.
ZOOMS = 8
ZOOM_GRID = np.linspace(0, 1, 129)


class Landmarks(NamedTuple):
    """`features` are peaks and ends of the support, `bulk` a few quantiles, `width` the scale of the densest part."""

    features: Array
    bulk: Array
    width: float


def survey(log_density: Callable[[Array], Array], draws: Array) -> Landmarks:
    """Find the landmarks of a density of unknown scale; draws from it say where to look."""
    draws = np.sort(draws)
    tenth = draws.size // 10
    width = 4 * float(np.min(draws[tenth:] - draws[:-tenth]))
    if not width > 0:
        raise ValueError("its draws repeat, so it has no density")
    reach = (draws[-1] - draws[0]) * np.geomspace(1e-3, 10, 12)
    grid = np.unique(np.concatenate([draws[0] - reach, draws, draws[-1] + reach]))
    values = log_density(grid)
    inside = np.isfinite(values)
    ends = np.flatnonzero(inside[1:] != inside[:-1])[:MAX_PEAKS]
    peaks = np.flatnonzero((values[1:-1] > values[:-2]) & (values[1:-1] >= values[2:]) & inside[:-2] & inside[2:])
    peaks = peaks[np.argsort(-values[peaks + 1])[:MAX_PEAKS]]
    features = [_zoom_on_peak(log_density, grid[i], grid[i + 2]) for i in peaks]
    features += [side for i in ends for side in _zoom_on_end(log_density, grid[i], grid[i + 1])]
    bulk = draws[[0, tenth, -tenth, -1]]
    return Landmarks(np.array(features or [draws[draws.size // 2]]), bulk, width)


def _zoom_on_peak(log_density: Callable[[Array], Array], low: float, high: float) -> float:
    for _ in range(ZOOMS):
        grid = low + (high - low) * ZOOM_GRID
        best = int(np.argmax(log_density(grid)[1:-1]))
        low, high = grid[best], grid[best + 2]
    return (low + high) / 2


def _zoom_on_end(log_density: Callable[[Array], Array], low: float, high: float) -> tuple[float, float]:
    """Two neighbouring points, one on each side, so that no quadrature panel straddles the jump."""
    for _ in range(ZOOMS):
        grid = np.append(low + (high - low) * ZOOM_GRID[:-1], high)
        inside = np.isfinite(log_density(grid))
        step = int(np.argmax(inside[1:] != inside[:-1]))
        low, high = grid[step], grid[step + 1]
    return low, high
