"""The search's kernel: it fixes the symbols one by one, and keeps the weight of what it prunes.

Gaussian sites stand in for the priors, which makes the posterior a Gaussian q times Π prior/site. A *node* of the tree
is one real coordinate, or both of a symbol, so `points` is (M, span) with a span of 1 or 2.
"""

import math
from collections.abc import Callable

import numba
import numpy as np

from ...numerics.arrays import Array
from ...numerics.compiled import compiled_aloud, inner_loop, part_of_kernel, read_only_array
from .factorisation_numba import covariance_root, factorise, tail_dot
from .tree_numba import ascend, bounded_exp, descend, empty_children, empty_tree

#: How many figures the kernel reports of each frame.
FIGURES = 4


@inner_loop
def _inverse_sites(points: Array, site_mean: Array, precision: Array, log_ratio: Array) -> None:
    """Fills `log_ratio` with −ln site at each point of each node."""
    options, span = points.shape
    for i in range(len(precision)):
        node = i // span
        axis = i % span
        for point in range(options):
            of_first_axis = log_ratio[node, point] if axis > 0 else 0.0
            log_ratio[node, point] = of_first_axis + precision[i] * (points[point, axis] - site_mean[i]) ** 2 / 2


@inner_loop
def _gaussian_mean(
    factor: Array,
    order: Array,
    matched: Array,
    noise: float,
    site_mean: Array,
    precision: Array,
    field: Array,
    mean: Array,
) -> float:
    """Fills `mean` with q's, Σ·(Aᵀy/σ² + λ·site mean), in the search's order. Returns ln of q's normaliser."""
    size = len(order)
    for i in range(size):
        coordinate = order[i]
        field[i] = matched[coordinate] / noise + precision[coordinate] * site_mean[coordinate]
        mean[i] = 0.0
    log_normaliser = 0.0
    for i in range(size):
        whitened = tail_dot(factor, i, field, i)
        for j in range(size):
            mean[j] += whitened * factor[i, j]
        log_normaliser += (whitened**2 - precision[i] * site_mean[i] ** 2) / 2 + math.log(factor[i, i])
    return log_normaliser


@inner_loop
def _node_covariance(factor: Array, first: int, span: int) -> tuple[float, float, float]:
    """Under q: the variance of a node's first coordinate, the second's slope on it, and the second's variance given it.

    With a span of 1 that last variance is 1, which leaves the determinant alone.
    """
    last = first + span - 1
    variance = covariance = 0.0
    for depth in range(last + 1):
        variance += factor[depth, first] ** 2
        covariance += factor[depth, first] * factor[depth, last]
    slope = covariance / variance
    if span == 1:
        return variance, slope, 1.0
    second_variance = 0.0
    for depth in range(last + 1):
        second_variance += (factor[depth, last] - slope * factor[depth, first]) ** 2
    return variance, slope, second_variance


@part_of_kernel
def _linear_marginals(
    factor: Array,
    order: Array,
    mean: Array,
    points: Array,
    prior: Array,
    log_prior: Array,
    log_ratio: Array,
    linear: Array,
) -> float:
    """Each node's likelihood under q alone, over its sum Z, into `linear`. Returns Σ ln Z.

    `log_ratio` comes as −ln site, and leaves as −ln (site·Z).
    """
    options, span = points.shape
    total = 0.0
    for first in range(0, len(order), span):
        node = order[first] // span
        variance, slope, second_variance = _node_covariance(factor, first, span)
        largest = -np.inf
        for point in range(options):
            gap = points[point, 0] - mean[first]
            square = gap**2 / variance
            if span == 2:
                square += (points[point, 1] - mean[first + 1] - slope * gap) ** 2 / second_variance
            linear[node, point] = log_ratio[node, point] - square / 2
            largest = max(largest, linear[node, point] + log_prior[node, point])
        mass = 0.0
        for point in range(options):
            linear[node, point] = bounded_exp(linear[node, point] - largest)
            mass += linear[node, point] * prior[node, point]
        log_z = largest + math.log(mass / math.sqrt(variance * second_variance))
        for point in range(options):
            linear[node, point] /= mass
            log_ratio[node, point] -= log_z
        total += log_z
    return total


@part_of_kernel
def _add_neighbours(
    gram: Array,
    matched: Array,
    noise: float,
    points: Array,
    log_prior: Array,
    best_leaf: Array,
    log_share: float,
    likelihood: Array,
) -> float:
    """Gives each point at least the weight of the best leaf with that point put in. Returns its |y − A·x|² − |y|².

    Such a neighbour may have been pruned early, before it was clear how well its other nodes would fit.
    """
    size = len(gram)
    options, span = points.shape
    x = np.empty(size)
    for i in range(size):
        x[i] = points[best_leaf[i // span], i % span]
    gradient = np.empty(size)  # AᵀA·x − Aᵀy
    misfit = 0.0
    for i in range(size):
        gradient[i] = tail_dot(gram, i, x, 0) - matched[i]
        misfit += (gradient[i] - matched[i]) * x[i]
    for node in range(len(likelihood)):
        first = span * node
        last = first + span - 1
        for point in range(options):
            step = points[point, 0] - x[first]
            step_last = points[point, 1] - x[last] if span == 2 else 0.0
            # How much that step adds to |y − A·x|².
            rise = step * (2 * gradient[first] + gram[first, first] * step + 2 * gram[first, last] * step_last)
            rise += step_last * (2 * gradient[last] + gram[last, last] * step_last)
            log_weight = log_share - log_prior[node, best_leaf[node]] - rise / (2 * noise)
            likelihood[node, point] = max(likelihood[node, point], bounded_exp(log_weight))
    return misfit


def _search(
    grams: Array,
    matched: Array,
    priors: Array,
    log_priors: Array,
    points: Array,
    noises: Array,
    site_means: Array,
    site_precisions: Array,
    width: int,
    reach: float,
    likelihoods: Array,
    figures: Array,
) -> None:
    """Search each frame. A leading axis of length 1 is shared by all.

    Each row of `figures` gets ln P(y) under q less the terms that only y and the noise decide, then ln T, the leaves'
    share, and the best leaf's misfit.
    """
    size = matched.shape[1]
    nodes = likelihoods.shape[1]
    options, span = points.shape
    root = np.empty((size, size))
    factor = np.empty((size, size))
    order = np.empty(size, np.int64)
    field = np.empty(size)
    means = np.empty((2, width, size))
    mean = means[0, 0]  # That of the tree's root.
    log_ratio = np.empty((nodes, options))
    linear = np.empty((nodes, options))
    best_leaf = np.empty(nodes, np.int64)
    tree = empty_tree(nodes, width)
    children = empty_children(options, width)
    may_share_factor = len(grams) == 1 and len(site_precisions) == 1
    for frame in range(len(noises)):
        noise = noises[frame]
        likelihood = likelihoods[frame]
        gram = grams[frame % len(grams)]
        prior = priors[frame % len(priors)]
        log_prior = log_priors[frame % len(priors)]
        site_mean = site_means[frame % len(site_means)]
        precision = site_precisions[frame % len(site_precisions)]

        if frame == 0 or not may_share_factor or noise != noises[frame - 1]:
            covariance_root(gram, noise, precision, factor, root)
            factorise(root, precision, span, order, factor)
        _inverse_sites(points, site_mean, precision, log_ratio)
        log_gaussian = _gaussian_mean(factor, order, matched[frame], noise, site_mean, precision, field, mean)
        log_gaussian += _linear_marginals(factor, order, mean, points, prior, log_prior, log_ratio, linear)
        descend(factor, order, points, prior, log_prior, log_ratio, reach, means, tree, children, likelihood)
        log_total, share = ascend(order, prior, linear, tree, likelihood, best_leaf)
        log_share = float(tree.offsets[nodes]) - log_total
        misfit = _add_neighbours(gram, matched[frame], noise, points, log_prior, best_leaf, log_share, likelihood)

        figures[frame, 0] = log_gaussian
        figures[frame, 1] = log_total
        figures[frame, 2] = share
        figures[frame, 3] = misfit


#: The types of the arguments from `grams` to `site_precisions`, and of the last two.
_PROBLEM = [read_only_array(dimensions) for dimensions in (3, 2, 3, 3, 2, 1, 2, 2)]
_RESULTS = (numba.float64[:, :, ::1], numba.float64[:, ::1])
search: Callable[..., None] = compiled_aloud(_search, (*_PROBLEM, numba.int64, numba.float64, *_RESULTS), "the search")
