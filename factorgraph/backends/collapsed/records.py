"""What the collapsed sampler's kernels are given, and what they fill in.

There are K symbols and N real rows. A symbol has `parts` real columns, which are orthogonal and of equal energy.
"""

from typing import NamedTuple

from ...numerics.arrays import Array

#: The places in `State.levels`: the noise's variance, the factor in the slab's variances, and a density that is open.
NOISE, SCALE, DENSITY = range(3)


class Regression(NamedTuple):
    """One frame's data."""

    #: Aᵀ, (parts·K, N); y; Aᵀy; and each real column's energy.
    columns: Array
    y: Array
    matched: Array
    energies: Array
    parts: int
    #: The rows that hold noise: N, less those that centring has used up.
    freedom: float
    #: Some rows of AᵀA, whose they are, and the order in which they were last used.
    gram_rows: Array
    gram_owners: Array
    gram_uses: Array
    #: If that is not all of them, the others come from the columns as lengths times directions in single precision.
    lengths: Array
    directions: Array


class Beliefs(NamedTuple):
    """What is known before the data."""

    #: The slab's variance of each real column, over the scale.
    shares: Array
    #: The mean of share times energy, which turns scale over noise into an effect's signal-to-noise ratio.
    typical_energy: float
    #: Each real column's stated density. Empty if they are open, and then one density is Beta(`effects`, `zeros`).
    densities: Array
    effects: float
    zeros: float
    #: If the scale is open too, that Beta is weighted by 1/(1 + number of effects)², plus this.
    weight_of_many: float
    #: An open scale makes an effect's signal-to-noise ratio 1/χ², of one degree, times its share of this total.
    is_scale_open: bool
    total_strength: float
    #: The noise's variance lies between these, which are equal if it is stated.
    least_noise: float
    most_noise: float


class State(NamedTuple):
    #: (K,): the support.
    is_active: Array
    levels: Array


class Record(NamedTuple):
    """Sums over sweeps, and some draws."""

    #: (parts·K,): of the mean given the support. Its errors cancel between correlated columns, as those below do not.
    means: Array
    #: (3, parts·K): of the chance that b ≠ 0, of b and of b², each given the rest of the support.
    moments: Array
    #: Of the logarithms of the levels.
    log_levels: Array
    #: (draws, parts·K).
    draws: Array
