"""Telling, from a law's draws, which values have a probability of their own and not a density."""

from collections.abc import Callable

import numpy as np

from .arrays import Array

LogDensity = Callable[[Array], Array]


def is_discrete(draws: Array, log_density: LogDensity) -> bool:
    """Whether the values drawn hold about as much mass as Good and Turing's count of those drawn once implies."""
    values, counts = np.unique(draws, return_counts=True)
    seen = 1 - np.sum(counts == 1) / draws.size
    return bool(seen > 0.5 and abs(np.exp(log_density(values)).sum() - seen) < 0.03)


def find_atoms(draws: Array, log_density: LogDensity) -> Array:
    """The values that recur, and at which `log_density` stands apart from both sides: a marker, or a clipping level.

    A sampler that merely rounds, or replays a recording, has values that recur under a continuous density.
    """
    values, counts = np.unique(draws, return_counts=True)
    values = values[counts > 1].astype(float)
    if not values.size:
        return values
    nudge = 1e-9 * (np.abs(values) + np.abs(draws).mean()) + 1e-100
    below, at, above = log_density((values + nudge * np.array([[-1], [0], [1]])).ravel()).reshape(3, -1)
    return np.asarray(values[~np.isclose(at, below, 0, 1e-4) & ~np.isclose(at, above, 0, 1e-4)])
