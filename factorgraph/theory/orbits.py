"""The symmetries of an alphabet."""

import numpy as np
from scipy.spatial import KDTree

from ..numerics.arrays import Array


def orbits(points: Array, weights: Array) -> Array:
    """For each point, the first that a rotation or a reflection of the weighted alphabet carries it to."""
    points, leaders = np.asarray(points, complex), np.arange(len(points))
    outermost = points[np.argmax(np.abs(points))]
    rounding = 1e-9 * abs(outermost)
    images = points[np.abs(np.abs(points) - abs(outermost)) < rounding]
    tree = KDTree(np.column_stack([points.real, points.imag]))
    for image in images:
        for moved in (points * (image / outermost), (points / outermost).conj() * image):
            gaps, places = tree.query(np.column_stack([moved.real, moved.imag]))
            if np.max(gaps) < rounding and np.allclose(weights[places], weights, 1e-12, 0):
                leaders = np.minimum(leaders, places)
    return leaders
