"""Where the points of the named constellations lie, in the order of their labels and before they are scaled."""

from collections.abc import Sequence

import numpy as np

from ..numerics.arrays import Array
from ..numerics.foreign import as_array

#: DVB-S2's radii of the further rings over that of the innermost, at code rate 3/4.
RING_RATIOS = {16: (2.85,), 32: (2.84, 5.27)}
#: DVB-S2's rings from the inside out: the first point's angle in degrees, and the labels anticlockwise from there.
RINGS = {
    16: [(45, [12, 14, 15, 13]), (15, [4, 0, 8, 10, 2, 6, 7, 3, 11, 9, 1, 5])],
    32: [
        (45, [17, 21, 23, 19]),
        (15, [16, 0, 1, 5, 4, 20, 22, 6, 7, 3, 2, 18]),
        (0, [24, 8, 25, 9, 13, 29, 12, 28, 30, 14, 31, 15, 11, 27, 10, 26]),
    ],
}


def gray_places(count: int) -> Array:
    """The place of each label in the reflected Gray code."""
    place = np.arange(count)
    return np.argsort(place ^ place >> 1)


def gray_levels(bits: Array) -> Array:
    """Odd integers in reflected Gray order: the first bit is the sign, and each further one folds the rest."""
    levels = np.zeros(len(bits))
    for depth, bit in enumerate(bits.T[::-1]):
        levels = (1 - 2 * bit) * (2**depth - levels)
    return levels


def square(bits: Array) -> Array:
    return np.asarray(gray_levels(bits[:, ::2]) + 1j * gray_levels(bits[:, 1::2]))


def cross(bits: Array) -> Array:
    """Smith's cross: a Gray-labelled grid twice as wide as high, whose outer columns move to its top and bottom.

    The leading bits count the columns from the left, and the others the rows from the top.
    """
    height = 2 ** (bits.shape[1] // 2)
    x, y = np.meshgrid(
        2 * gray_places(2 * height) - (2 * height - 1), (height - 1) - 2 * gray_places(height), indexing="ij"
    )
    across, up = np.abs(x), np.abs(y)
    # In each quadrant, the upper half of what moves is mirrored in the top edge, and the lower half in the side edge.
    moved = np.where(
        up > height / 2, across - height + 1j * (2 * height - up), 2 * height - across + 1j * (height + up)
    )
    folded = np.where(across > 1.5 * height, moved, across + 1j * up)
    return np.ravel(np.sign(x) * folded.real + 1j * np.sign(y) * folded.imag)


def rings(order: int, ratios: float | Sequence[float]) -> Array:
    radii = np.append(1, as_array(ratios))
    is_shaped = radii.dtype.kind in "iuf" and radii.size == len(RINGS[order])
    if not (is_shaped and np.isfinite(radii).all() and np.all(np.diff(radii) > 0)):
        raise ValueError(
            f"ratios must hold a rising number above 1 for each ring but the innermost, as in {RING_RATIOS[order]}, "
            f"not {ratios!r}"
        )
    points = np.empty(order, complex)
    for radius, (first, labels) in zip(radii, RINGS[order], strict=True):
        points[labels] = radius * np.exp(1j * np.radians(first + 360 * np.arange(len(labels)) / len(labels)))
    return points
