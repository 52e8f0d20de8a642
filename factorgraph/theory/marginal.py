"""Quadrature nodes for an observation whose field is Gaussian about zero."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import special

from ..likelihoods import Likelihood
from ..numerics.arrays import Array
from ..numerics.atoms import find_atoms, is_discrete
from ..numerics.quadrature import quadrature_nodes

DRAWS = 4096
DISCRETE_DRAWS = 2**16
#: Draws may be discrete if under this share of them differ.
MOST_DISTINCT = 0.6
#: Each value of a discrete y costs a quadrature over u. Beyond this many, those rarer than that are merged.
MOST_VALUES = 100
RARE = 0.01
#: The log-probability of a larger count is a small difference of large terms, and too rough to integrate.
LARGEST_COUNT = 1e7
#: The nodes for y must hold all of its probability but this much.
LARGEST_LOSS = 0.02
#: Between these quantiles of the draws stand so many Gauss-Legendre nodes.
QUANTILES = (0, 1 / 256, 1 / 16, 1 / 4, 1 / 2, 3 / 4, 15 / 16, 255 / 256, 1)
NODES_A_PIECE = 8

LogDensity: TypeAlias = Callable[[Array], Array]


class Nodes(NamedTuple):
    y: Array
    weights: Array


def marginal_nodes(likelihood: Likelihood, variance: float, is_additive: bool, pieces: int = 1) -> Nodes:
    """`variance` is the field's. If `is_additive`, no quadrature over u follows, so nodes are cheap."""

    def log_density(y: Array) -> Array:
        return likelihood.smoothed(y, 0.0, variance).log_value

    def sorted_draws(normal: Array) -> Array:
        y = likelihood.observe(np.sqrt(variance) * normal, np.random.default_rng(1))
        return np.sort(y).astype(float)

    if is_additive:
        return _over_the_line(sorted_draws(_normal_draws(DRAWS)), log_density, pieces)
    draws = sorted_draws(_with_far_fields(DRAWS))
    are_counts = np.all(draws % 1 == 0)
    if are_counts or (np.unique(draws).size < MOST_DISTINCT * DRAWS and is_discrete(draws, log_density)):
        nodes = _discrete_nodes(sorted_draws(_with_far_fields(DISCRETE_DRAWS)), log_density)
    else:
        atoms = find_atoms(draws, lambda y: likelihood.log_probability(y, np.zeros(1)))
        continuous = _among_the_draws(draws[~np.isin(draws, atoms)], log_density)
        nodes = _joined(continuous, _at_atoms(atoms, log_density))
    total = nodes.weights.sum()
    if abs(total - 1) > LARGEST_LOSS:
        raise ValueError(
            f"density evolution cannot integrate over {type(likelihood).__name__}'s observations: their "
            f"probabilities add up to {total:.3g}; see check_likelihood"
        )
    return nodes


def _over_the_line(draws: Array, log_density: LogDensity, pieces: int) -> Nodes:
    """Far into both tails. The weights are not normalised."""
    span = draws[-1] - draws[0]
    tails = span * np.geomspace(0.1, 1e3, 7)
    inner_cuts = draws[DRAWS // 16 :: DRAWS // 8]
    cuts = np.concatenate([draws[0] - tails, inner_cuts, draws[[0, -1]], draws[-1] + tails])
    wide_variance = np.array([(1e9 * span) ** 2])  # A Gaussian this wide is a constant.
    _, y, weights = quadrature_nodes(lambda _, y: log_density(y), np.zeros(1), wide_variance, cuts[None], pieces)
    return Nodes(y, weights)


def _among_the_draws(draws: Array, log_density: LogDensity) -> Nodes:
    """Each y costs a quadrature over u, and may be impossible beyond the draws, so these nodes stay among them."""
    if np.unique(draws).size < 2:
        return Nodes(np.zeros(0), np.zeros(0))
    cuts = np.quantile(draws, QUANTILES)
    places, weights = np.polynomial.legendre.leggauss(NODES_A_PIECE)
    half_widths = np.diff(cuts)[:, None] / 2
    y = (cuts[:-1, None] + half_widths * (places + 1)).ravel()
    return Nodes(y, (half_widths * weights).ravel() * np.exp(log_density(y)))


def _discrete_nodes(draws: Array, log_density: LogDensity) -> Nodes:
    """Of many values, as of large counts, the rare ones are cut into strata, and each one's median stands for it."""
    values, counts = np.unique(draws, return_counts=True)
    if values.size <= MOST_VALUES:
        return _at_atoms(values, log_density)
    if np.abs(values).max() > LARGEST_COUNT:
        raise ValueError(f"density evolution takes counts up to {LARGEST_COUNT:g}, and these reach {values[-1]:.2g}")
    common = _at_atoms(values[counts > RARE * draws.size], log_density)
    rare = draws[~np.isin(draws, common.y)]
    quantiles = special.ndtr(np.linspace(-5, 5, 41))
    cuts = np.unique(np.round(rare.size * quantiles).astype(int))
    medians = rare[(cuts[:-1] + cuts[1:]) // 2]
    shares = np.diff(cuts) / rare.size
    return _joined(common, Nodes(medians, shares * (1 - common.weights.sum())))


def _at_atoms(atoms: Array, log_density: LogDensity) -> Nodes:
    return Nodes(atoms, np.exp(log_density(atoms)) if atoms.size else np.zeros(0))


def _joined(first: Nodes, second: Nodes) -> Nodes:
    return Nodes(np.append(first.y, second.y), np.append(first.weights, second.weights))


def _with_far_fields(count: int) -> Array:
    return np.append(_normal_draws(count), np.linspace(-6, 6, 49))


@cache
def _normal_draws(count: int) -> Array:
    return np.random.default_rng(0).standard_normal(count)
