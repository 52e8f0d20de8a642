"""One frame as the collapsed sampler's kernels take it."""

import math
from typing import NamedTuple, Self

import numpy as np

from ...numerics.arrays import Array
from ...priors.spike_and_slab import LARGEST_DENSITY, Slab
from .records import Beliefs, Regression

#: The rows of AᵀA that are kept hold this many numbers, but are at least that many.
GRAM_ENTRIES = 2**22
LEAST_GRAM_ROWS = 64
#: Vectors count as centred if their sums are below this share of what chance would give.
CENTRED = 1e-4
#: An open noise is at most this many times the power of the observations.
MOST_NOISE = 100.0
#: An open density has Jeffreys' prior near zero.
PRIOR_EFFECTS = 0.5
#: The data cannot rule out further weak effects, so a prior that expects them overstates every small inclusion. These
#: are about the odds that it leaves to a signal of many effects, against one of a few.
PRIOR_ODDS_OF_MANY = 0.1
#: Under an open variance, the signal's power over the noise's is a priori about this over χ² of one degree.
PRIOR_SIGNAL_TO_NOISE = 0.25


class Design(NamedTuple):
    """What frames with one matrix share."""

    columns: Array
    energies: Array
    #: AᵀA, if it is small enough to be kept whole.
    gram: Array | None
    #: If not, see `Regression`.
    lengths: Array
    directions: Array

    @classmethod
    def of(cls, matrix: Array) -> Self:
        columns = np.array(matrix.T, float, order="C")
        energies = np.vecdot(columns, columns)
        if len(columns) ** 2 <= GRAM_ENTRIES:
            return cls(columns, energies, columns @ columns.T, np.zeros(0), np.zeros((0, 0), np.float32))
        # A row of AᵀA then costs a pass over the matrix, which is as slow as the memory that it reads.
        lengths = np.sqrt(energies)
        columns /= np.where(lengths > 0, lengths, 1)[:, None]
        directions = columns.astype(np.float32)
        # All products must be of the same matrix. Its rounding is far below the least noise.
        np.multiply(directions, lengths[:, None], out=columns)
        return cls(columns, np.vecdot(columns, columns), None, lengths, directions)


def regression_of(design: Design, y: Array, parts: int, row_parts: int) -> Regression:
    columns, energies, gram, lengths, directions = design
    if gram is None:
        kept = max(GRAM_ENTRIES // len(columns), LEAST_GRAM_ROWS)
        gram = np.empty((kept, len(columns)))
        owners = np.full(kept, -1)
    else:
        owners = np.arange(len(columns))
    # Centred data fit one direction exactly, which would pass for a sign that there is no noise.
    is_centred = (
        y.size > row_parts and y.any() and _are_centred(y[None], row_parts) and _are_centred(columns, row_parts)
    )
    # A row of zeros may be padding, and so says nothing of the noise.
    rows = np.count_nonzero(columns.any(axis=0) | (y != 0))
    freedom = rows - row_parts if is_centred else rows
    uses = np.zeros(owners.size, int)
    return Regression(columns, y, columns @ y, energies, parts, float(freedom), gram, owners, uses, lengths, directions)


def _are_centred(vectors: Array, row_parts: int) -> bool:
    sums = vectors.reshape(len(vectors), -1, row_parts).sum(axis=1)
    return bool(np.all(np.vecdot(sums, sums) <= CENTRED**2 * np.vecdot(vectors, vectors)))


def beliefs_of(data: Regression, slab: Slab, noise: float | None, floor: float) -> Beliefs:
    """`slab` has None or an array (K,) for each part, and `noise` is None if it is open."""
    shares = np.ones(data.energies.size) if slab.variance is None else np.repeat(slab.variance, data.parts)
    typical_energy = float(np.mean(shares * data.energies)) or 1.0
    densities = np.zeros(0) if slab.density is None else np.minimum(slab.density, LARGEST_DENSITY).repeat(data.parts)
    # Effects beyond about half the rows cannot be told apart, so the prior does not expect more.
    zeros = max(2 * data.energies.size / max(data.freedom, 1) - 1, 1.0)
    least_noise = floor if noise is None else noise + floor
    most_noise = MOST_NOISE * max(power_of(data), floor) if noise is None else least_noise
    return Beliefs(
        shares=shares,
        typical_energy=typical_energy,
        densities=densities,
        effects=PRIOR_EFFECTS,
        zeros=zeros,
        weight_of_many=PRIOR_ODDS_OF_MANY / math.sqrt(data.energies.size / zeros),
        is_scale_open=slab.variance is None,
        total_strength=PRIOR_SIGNAL_TO_NOISE * max(data.freedom, 1),
        least_noise=least_noise,
        most_noise=most_noise,
    )


def power_of(data: Regression) -> float:
    return float(data.y @ data.y / max(data.y.size, 1))
