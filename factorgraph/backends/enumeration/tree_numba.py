"""The search's tree. The way down keeps or prunes each child, and the way up adds their weights for each point."""

import math
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ...numerics.arrays import Array
from ...numerics.compiled import inner_loop, part_of_kernel, series_exp

#: Children are ranked by a histogram of this many bins, which is much faster than sorting.
BINS = 128
#: Weights are kept within e^±this of the best, which double precision holds.
RANGE = 690.0

#: An unsigned integer, which spares the test for a negative index.
Index: TypeAlias = Any


class Tree(NamedTuple):
    """What the way down leaves for the way up. Depth 0 holds the root, and depth d + 1 the children that fix node d."""

    #: (depths,): how many children were kept, the best one's log-weight, and the pruned weight relative to that.
    kept: Array
    offsets: Array
    pruned: Array
    #: (depths, width): each kept child's parent, point and log-weight, and the weight that lies below it.
    parents: Array
    values: Array
    log_weights: Array
    below: Array


@part_of_kernel
def empty_tree(nodes: int, width: int) -> Tree:
    depths = nodes + 1
    return Tree(
        kept=np.empty(depths, np.int64),
        offsets=np.empty(depths),
        pruned=np.empty(depths),
        parents=np.zeros((depths, width), np.int64),
        values=np.zeros((depths, width), np.int64),
        log_weights=np.empty((depths, width)),
        below=np.empty((depths, width)),
    )


class Children(NamedTuple):
    """Scratch for one depth. Children come point by point, so that the loops over their parents run on vectors."""

    #: Their log-weights without their own priors, and those as weights over the best child's.
    log_likelihoods: Array
    weights: Array
    #: Those that are within reach, and then those that are kept: each one's parent, point and bin.
    parents: Array
    values: Array
    bins: Array
    #: How many are in each bin.
    counts: Array
    #: (2, width): q's mean of the node's two coordinates under each parent.
    centres: Array


@part_of_kernel
def empty_children(options: int, width: int) -> Children:
    most = options * width
    return Children(
        log_likelihoods=np.empty(most),
        weights=np.empty(most),
        parents=np.empty(most, np.uint64),
        values=np.empty(most, np.uint64),
        bins=np.empty(most),
        counts=np.empty(BINS, np.int64),
        centres=np.empty((2, width)),
    )


class Conditional(NamedTuple):
    """q's conditional for a node, in the terms that whiten its two coordinates."""

    inverse: float
    slope: float
    #: 0 for a node of one coordinate.
    inverse_last: float


@inner_loop
def bounded_exp(exponent: float) -> float:
    within = exponent if exponent > -RANGE else -RANGE
    value = series_exp(within if within < RANGE else RANGE)
    return value if exponent > -RANGE else 0.0


@inner_loop
def _whitened(points: Array, point: Index, centres: Array, parent: Index, given: Conditional) -> tuple[float, float]:
    """A point's two coordinates under a parent's conditional."""
    z = (points[point, 0] - centres[0, parent]) * given.inverse
    z_last = (points[point, np.uint64(points.shape[1] - 1)] - centres[1, parent] - given.slope * z) * given.inverse_last
    return z, z_last


@inner_loop
def descend(
    factor: Array,
    order: Array,
    points: Array,
    prior: Array,
    log_prior: Array,
    log_ratio: Array,
    reach: float,
    means: Array,
    tree: Tree,
    children: Children,
    likelihood: Array,
) -> None:
    """A child weighs its parent × q(point | the parent's points) × prior/(site·Z).

    `means[d % 2, i]` is q's mean given the points of child i at depth d. Each pruned child adds its weight, without
    its own prior, to its point's `likelihood`.
    """
    span = points.shape[1]
    width = means.shape[1]
    tree.kept[0] = 1
    tree.log_weights[0, 0] = 0.0
    for depth in range(len(likelihood)):
        old = means[depth % 2]
        new = means[1 - depth % 2]
        parents = np.uint64(tree.kept[depth])
        first = span * depth
        last = first + span - 1
        node = order[first] // span
        inverse_last = 1 / factor[last, last] if span == 2 else 0.0
        given = Conditional(1 / factor[first, first], factor[first, last], inverse_last)
        for parent in range(parents):
            children.centres[0, parent] = old[parent, first]
            children.centres[1, parent] = old[parent, last]

        log_weights = tree.log_weights[depth]
        best = _weigh(points, given, log_weights, parents, log_ratio[node], log_prior[node], children)
        count = _within_reach(children, parents, log_prior[node], best, reach)
        if count > width:
            count = _best_bins(children, count, width)

        for child in range(parents * np.uint64(len(points))):
            children.weights[child] = bounded_exp(children.log_likelihoods[child] - best)
        for kept in range(np.uint64(count)):
            parent = children.parents[kept]
            point = children.values[kept]
            child = point * parents + parent
            children.weights[child] = 0.0
            tree.parents[depth + 1, kept] = parent
            tree.values[depth + 1, kept] = point
            tree.log_weights[depth + 1, kept] = children.log_likelihoods[child] + log_prior[node, point]
            # Condition q on its point.
            z, z_last = _whitened(points, point, children.centres, parent, given)
            for j in range(np.uint64(last + 1), np.uint64(len(factor))):
                new[kept, j] = old[parent, j] + z * factor[first, j] + z_last * factor[last, j]
        tree.kept[depth + 1] = count
        tree.offsets[depth + 1] = best
        tree.pruned[depth + 1] = _add_pruned(
            children.weights, parents, prior[node], likelihood[node], tree.below[depth]
        )


@inner_loop
def _weigh(
    points: Array,
    given: Conditional,
    log_weights: Array,
    parents: Index,
    log_ratio: Array,
    log_prior: Array,
    children: Children,
) -> float:
    """Fills in the children's log-likelihoods. Returns the best child's log-weight."""
    log_norm = math.log(given.inverse * given.inverse_last if given.inverse_last else given.inverse)
    best = -np.inf
    for point in range(np.uint64(len(points))):
        start = point * parents
        of_point = log_norm + log_ratio[point]
        for parent in range(parents):
            z, z_last = _whitened(points, point, children.centres, parent, given)
            children.log_likelihoods[start + parent] = log_weights[parent] + of_point - (z * z + z_last * z_last) / 2
        largest = -np.inf
        for parent in range(parents):
            largest = max(largest, children.log_likelihoods[start + parent])
        best = max(best, largest + log_prior[point])
    return best


@inner_loop
def _within_reach(children: Children, parents: Index, log_prior: Array, best: float, reach: float) -> int:
    """Lists those children, parent by parent, each with a bin by its distance below the best. Returns their number."""
    count = np.uint64(0)
    for parent in range(parents):
        for point in range(np.uint64(len(log_prior))):
            gap = (best - log_prior[point] - children.log_likelihoods[point * parents + parent]) * (BINS / reach)
            # Each is written, and the next overwrites it if it is out of reach. A branch would be mispredicted.
            children.parents[count] = parent
            children.values[count] = point
            children.bins[count] = gap
            count += np.uint64(gap < BINS)
    return int(np.int64(count))


@inner_loop
def _best_bins(children: Children, count: int, width: int) -> int:
    """Cuts the list to `width`: the bins that fit whole, and the first children of the next."""
    counts = children.counts
    for each in range(BINS):
        counts[each] = 0
    for listed in range(np.uint64(count)):
        counts[np.uint64(max(children.bins[listed], 0.0))] += 1
    last_bin = 0
    room = width
    while room and counts[last_bin] <= room:
        room -= counts[last_bin]
        last_bin += 1
    kept = np.uint64(0)
    for listed in range(np.uint64(count)):
        own_bin = np.int64(children.bins[listed])
        takes_room = (own_bin == last_bin) & (room > 0)
        room -= takes_room
        children.parents[kept] = children.parents[listed]
        children.values[kept] = children.values[listed]
        kept += np.uint64((own_bin < last_bin) | takes_room)
    return int(np.int64(kept))


@inner_loop
def _add_pruned(weights: Array, parents: Index, prior: Array, likelihood: Array, below: Array) -> float:
    """Sums the pruned children's weights for each point, and with their priors for each parent. Returns their total."""
    for parent in range(parents):
        below[parent] = 0.0
    total = 0.0
    for point in range(np.uint64(len(prior))):
        start = point * parents
        chance = prior[point]
        of_point = 0.0
        for parent in range(parents):
            of_point += weights[start + parent]
            below[parent] += weights[start + parent] * chance
        likelihood[point] = of_point
        total += of_point * chance
    return total


@part_of_kernel
def ascend(
    order: Array, prior: Array, linear: Array, tree: Tree, likelihood: Array, best_leaf: Array
) -> tuple[float, float]:
    """A pruned child counts for the points that it has fixed, and for the linear marginals of the rest.

    Completes each node's `likelihood`, as a share of the total weight T. Returns ln T and the leaves' share.
    """
    nodes, options = likelihood.shape
    span = len(order) // nodes
    log_unit = _largest_log_weight(tree, nodes)
    pruned = _spread_pruned(order, linear, tree, log_unit, likelihood)
    leaves, best = _weigh_leaves(tree, nodes, log_unit)
    total = pruned + leaves
    # Each kept child hands the weight below it to its point and to its parent.
    by_point = np.empty(options)
    for depth in range(nodes, 0, -1):
        node = order[span * (depth - 1)] // span
        for point in range(options):
            by_point[point] = 0.0
        for child in range(tree.kept[depth]):
            by_point[tree.values[depth, child]] += tree.below[depth, child]
            tree.below[depth - 1, tree.parents[depth, child]] += tree.below[depth, child]
        for point in range(options):
            of_kept = by_point[point] / prior[node, point] if by_point[point] else 0.0
            likelihood[node, point] = min((likelihood[node, point] + of_kept) / total, math.exp(RANGE))
        best_leaf[node] = tree.values[depth, best]
        best = tree.parents[depth, best]
    return log_unit + math.log(total), leaves / total


@inner_loop
def _largest_log_weight(tree: Tree, nodes: int) -> float:
    """That of the best leaf, or of all that one depth pruned. The way up measures weights in this unit."""
    largest = tree.offsets[nodes]
    for depth in range(1, nodes + 1):
        largest = max(largest, tree.offsets[depth] + math.log(tree.pruned[depth]))
    return float(largest)


@inner_loop
def _spread_pruned(order: Array, linear: Array, tree: Tree, log_unit: float, likelihood: Array) -> float:
    """Shares what was pruned above each node among its points, by the linear marginals. Returns the pruned weight."""
    nodes, options = likelihood.shape
    span = len(order) // nodes
    pruned = 0.0
    for depth in range(nodes):
        node = order[span * depth] // span
        scale = bounded_exp(tree.offsets[depth + 1] - log_unit)
        for point in range(options):
            likelihood[node, point] = likelihood[node, point] * scale + pruned * linear[node, point]
        for parent in range(tree.kept[depth]):
            tree.below[depth, parent] *= scale
        pruned += tree.pruned[depth + 1] * scale
    return pruned


@inner_loop
def _weigh_leaves(tree: Tree, nodes: int, log_unit: float) -> tuple[float, int]:
    """Returns the leaves' total weight, and which of them is the best."""
    total = 0.0
    best = 0
    for leaf in range(tree.kept[nodes]):
        tree.below[nodes, leaf] = bounded_exp(tree.log_weights[nodes, leaf] - log_unit)
        total += tree.below[nodes, leaf]
        if tree.log_weights[nodes, leaf] == tree.offsets[nodes]:
            best = leaf
    return total, best
