"""When a block's matrix and noise have come to rest."""

import math

import numpy as np

from ..numerics.arrays import Array
from .learning import Estimate, Link, squared_sizes

#: A block has settled once a round moves its fields by under this share of the noise and of the matrix's error,
SETTLED_SHARE_OF_NOISE = 1e-4
SETTLED_SHARE_OF_ERROR = 0.01
#: and its noise by under this share, or by under that share of a covariance's sampling error.
SETTLED_NOISE = 0.04
SETTLED_SHARE_OF_SAMPLING_ERROR = 0.3
#: The first two limits suit steps that shrink by this ratio a round, and so have many more to follow.
SLOW_RATIO = 0.8
#: The limits are this many times tighter for coloured noise, while the changes keep one direction.
DRIFTING = 4.0


def movement(link: Link, old: Estimate, new: Estimate) -> Array:
    """How far a round has moved each block, (B,), over what is little enough to stop."""
    noise = new.noise
    step = noise.whitener().of_matrices(new.last_change)
    entries = math.prod(step.shape[1:3])
    of_fields = link.power * squared_sizes(step) / entries / old.pace**2 / noise.level
    error = np.median(link.matrix_error(new), axis=(1, 2))
    _, frames, rows = link.blocks.observations.shape
    sampling_error = np.where(noise.is_coloured, np.sqrt(rows / frames), 0)
    allowed_in_noise = np.maximum(SETTLED_NOISE, SETTLED_SHARE_OF_SAMPLING_ERROR * sampling_error)
    of_noise = noise.distance_from(old.noise) / old.pace / allowed_in_noise
    allowed = (SETTLED_SHARE_OF_NOISE + SETTLED_SHARE_OF_ERROR * error) * _leniency(old, new)
    # A covariance and a matrix that explain each other's errors drift together in small steps, but for long.
    is_drifting = noise.is_coloured & (new.pace > 1)
    return np.asarray(np.maximum(of_fields / allowed, of_noise) * np.where(is_drifting, DRIFTING, 1))


def _leniency(old: Estimate, new: Estimate) -> Array:
    """(B,), at least 1. Steps that shrink by a ratio r add up to 1/(1 − r) times the first, which is what counts."""
    before = squared_sizes(old.last_change)
    now = squared_sizes(new.last_change)
    ratio = np.sqrt(np.divide(now, before, out=np.ones_like(now), where=before > 0))
    # Under coloured noise a slow drift hides behind the first quick steps.
    ratio = np.where(new.noise.is_coloured, SLOW_RATIO, np.minimum(ratio, SLOW_RATIO))
    return np.asarray((1 - ratio) / (1 - SLOW_RATIO))
