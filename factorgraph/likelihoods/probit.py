"""Observations that keep only the sign."""

import attrs
import numpy as np
import numpy.typing as npt
from scipy import special

from ..numerics import checks
from ..numerics.arrays import Array
from ..numerics.quadrature import Smoothed
from .base import Likelihood

#: Below this argument the exact derivatives of ln Φ cancel, and the asymptotic series is good to 1e-8.
FAR_TAIL = -30.0


def smoothed_step(z: Array, slope: Array) -> Smoothed:
    """ln Φ(z) and its derivatives in a variable that moves z at the rate `slope`."""
    near, far = np.maximum(z, FAR_TAIL), np.minimum(z, FAR_TAIL)
    hazard = np.sqrt(2 / np.pi) / special.erfcx(-np.minimum(z, 37) / np.sqrt(2))
    in_tail, small = z < FAR_TAIL, 1 / far**2
    near_hazard = np.where(in_tail, 0, hazard)
    bend = near_hazard * (near + near_hazard)
    second = np.where(in_tail, -1 + small * (1 - small * (6 - 50 * small)), -bend)
    third_in_tail = -small / far * (2 - small * (24 - 300 * small))
    third = np.where(in_tail, third_in_tail, bend * (near + 2 * near_hazard) - near_hazard)
    return Smoothed(special.log_ndtr(z), slope * hazard, slope**2 * second, slope * slope**2 * third)


@attrs.frozen
class Probit(Likelihood):
    """y = sign(field + Gaussian noise), with y = ±1.

    Parameters
    ----------
    variance : float
        That of the noise. Variance 0 is the noiseless sign.

    Examples
    --------
    >>> Probit(0.0).sample(np.array([-0.3, 2.0]), np.random.default_rng(0))
    array([-1.,  1.])
    """

    variance: float = attrs.field(default=0.0, validator=checks.non_negative)

    def log_density(self, y: Array, field: Array) -> Array:
        """ln Φ(y·field/√variance), or its limit at variance 0."""
        margin = _signs(y) * field
        if self.variance == 0:
            return np.where(margin > 0, 0.0, np.where(margin < 0, -np.inf, -np.log(2)))
        return np.asarray(special.log_ndtr(margin / np.sqrt(self.variance)))

    def sample(self, field: Array, rng: np.random.Generator) -> Array:
        """The sign of each entry of `field` plus noise."""
        # A field of exactly zero, common with ±1 examples, goes either way.
        deviation = np.sqrt(self.variance) or np.finfo(float).tiny
        return np.where(field + deviation * rng.standard_normal(np.shape(field)) > 0, 1.0, -1.0)

    def smoothed(self, y: npt.ArrayLike, field: npt.ArrayLike, variance: npt.ArrayLike) -> Smoothed:
        """In closed form: a probit of the sum of the two variances."""
        slope = _signs(y) / np.sqrt(np.add(variance, self.variance))
        return smoothed_step(slope * np.asarray(field), slope)


def _signs(y: npt.ArrayLike) -> Array:
    labels = np.asarray(y)
    wrong = np.abs(labels) != 1
    if wrong.any():
        raise ValueError(f"Probit needs observations of ±1, not {labels[wrong].flat[0]:g}; for 0/1 labels pass 2*y - 1")
    return labels
