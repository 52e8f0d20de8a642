"""Whether a matrix that was taken as constant turns within its block, as a frequency offset makes it."""

import numpy as np
from scipy.spatial import KDTree

from ..numerics.arrays import Array, as_pairs
from .learning import Estimate, Link

#: Each user's symbols are turned in windows of so many frames. At least and at most so many windows are tested.
WINDOW = 12
FEWEST_WINDOWS = 4
MOST_WINDOWS = 20
#: Symbols are seldom misread while their mean squared distance from the alphabet is under this many squared gaps.
HARMLESS_DISTANCE = 0.07
#: By chance the best turns leave about this share of that distance. The matrix turns if they leave less by a margin,
LEFT_BY_CHANCE = 0.75
#: which shrinks with the root of the number of windows.
MARGIN = 0.6
#: The angles that are tried are so close that it takes this many to carry the outermost point over a gap.
STEPS_A_GAP = 6


def turns_within_block(link: Link, estimate: Estimate, points: Array) -> Array:
    """(B,): whether some user's symbols fit a complex alphabet far better once each window has its own turn."""
    blocks = link.blocks
    windows = blocks.data_frames.size // WINDOW
    is_turning = np.zeros(len(estimate.matrix), bool)
    if windows < FEWEST_WINDOWS:
        return is_turning
    by_window = blocks.data_frames[: windows * WINDOW].reshape(windows, WINDOW)
    frames = by_window[:: -(-windows // MOST_WINDOWS)]
    whitener = estimate.noise.whitener()
    unmixing = np.linalg.pinv(whitener.of_matrices(estimate.matrix))
    linear = whitener.of_vectors(blocks.observations[:, frames.ravel()]) @ unmixing[:, 0].mT
    # A matrix that turns has a mean that is too small.
    linear *= np.sqrt(link.power / np.maximum(np.mean(np.abs(linear) ** 2, axis=1), np.finfo(float).tiny))[:, None]
    symbols = linear.mT.reshape(len(linear), -1, *frames.shape)

    alphabet = KDTree(as_pairs(points[:, None]))
    gap = np.asarray(alphabet.query(alphabet.data, k=[2])[0]).min()

    def distances(values: Array) -> Array:
        """The mean over each window of the squared distance from the nearest point."""
        return np.asarray(np.mean(alphabet.query(as_pairs(values[..., None]))[0] ** 2, axis=-1))

    unturned = distances(symbols).mean(axis=2)
    is_suspect = unturned > HARMLESS_DISTANCE * gap**2
    least_by_chance = LEFT_BY_CHANCE - MARGIN / np.sqrt(len(frames))
    step = gap / np.abs(points).max() / STEPS_A_GAP
    turns = np.exp(1j * np.arange(-np.pi / 4, np.pi / 4, step))
    for block in np.flatnonzero(is_suspect.any(axis=1)):
        users = is_suspect[block]
        turned = distances(turns[:, None, None, None] * symbols[block, users]).min(axis=0).mean(axis=1)
        is_turning[block] = np.any(turned < least_by_chance * unturned[block, users])
    return is_turning
