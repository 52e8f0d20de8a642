"""One ±1 variable in n replicas, under the RS structure."""

import attrs
import numpy as np
import numpy.typing as npt
from scipy import integrate, optimize

from ..numerics import checks
from ..numerics.arrays import Array


@attrs.frozen
class ReplicatedVariable:
    """One ±1 variable in n replicas: P(b¹…bⁿ) ∝ exp(h Σb + g₁(Σb)²/2n).

    Given an auxiliary x the replicas are independent, each of mean tanh x, and x has weight exp(−nΦ(x)).

    Parameters
    ----------
    field : float
        h.
    coupling : float
        g₁, above 0.

    Examples
    --------
    >>> variable = ReplicatedVariable(field=0.1, coupling=2.0)
    >>> variable.minima().round(3), round(variable.critical_field, 3)
    (array([ 2.033, -1.792]), 0.533)
    """

    field: float = attrs.field(validator=checks.finite)
    coupling: float = attrs.field(validator=checks.positive)

    def potential(self, x: npt.ArrayLike) -> Array:
        """Φ(x) = (x − h)²/2g₁ − ln(2 cosh x).

        Parameters
        ----------
        x : array_like
            The auxiliary variable, of any shape.

        Returns
        -------
        array
            Φ, shaped as `x`.
        """
        x = np.asarray(x)
        return np.asarray((x - self.field) ** 2 / (2 * self.coupling) - np.logaddexp(x, -x))

    @property
    def critical_field(self) -> float:
        """h_c: Φ has two minima for |h| below it. It is zero for g₁ ≤ 1."""
        return float(self.coupling * np.tanh(self._inflection) - self._inflection)

    def minima(self) -> Array:
        """The one or two minima of Φ, deepest first."""

        def slope(x: float) -> float:
            return float((x - self.field) / self.coupling - np.tanh(x))

        far = abs(self.field) + self.coupling + 1
        brackets = [(self._inflection, far), (-far, -self._inflection)] if self.coupling > 1 else [(-far, far)]
        roots = [optimize.brentq(slope, *ends, xtol=1e-14) for ends in brackets if slope(ends[0]) < 0 < slope(ends[1])]
        return np.array(sorted(roots, key=lambda x: float(self.potential(x))))

    @property
    def susceptibility(self) -> float:
        """ξ = 1/(1 − g₁(1 − m²)): how far the deepest minimum moves for a change in h."""
        stiffness = 1 - self.coupling * (1 - float(np.tanh(self.minima()[0])) ** 2)
        return 1 / stiffness if stiffness > 0 else np.inf

    def correlation(self, replicas: int, order: int = 1) -> float:
        """The mean product of different replicas: ⟨bᵃ⟩, ⟨bᵃbᵇ⟩ and so on.

        Parameters
        ----------
        replicas : int
            n, at least `order`.
        order : int
            How many replicas are in the product.
        """
        checks.check_count("order", order)
        checks.check_count("replicas", replicas, order)
        minima = self.minima()
        lowest, far = self.potential(minima[0]), self.coupling + 10 * np.sqrt(self.coupling / replicas)
        marks = (minima[:, None] + np.sqrt(self.coupling / replicas) * np.array([-8, 0, 8])).ravel()

        def moment(power: int) -> float:
            def integrand(x: float) -> float:
                return float(np.tanh(x) ** power * np.exp(-replicas * (self.potential(x) - lowest)))

            return integrate.quad(integrand, self.field - far, self.field + far, points=marks, limit=200)[0]

        return moment(order) / moment(0)

    @property
    def _inflection(self) -> float:
        return float(np.arccosh(np.sqrt(max(self.coupling, 1))))
