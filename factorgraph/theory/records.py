"""What the theory returns."""

from typing import NamedTuple

import attrs

from ..numerics.arrays import Array


@attrs.frozen(eq=False)
class Trajectory:
    """The order parameters after each iteration, (T,) each.

    A symbol's field is E·b plus Gaussian noise of variance F. M is the mean of b·m, and q that of |m|².
    """

    E: Array
    F: Array
    M: Array
    q: Array
    ber_by_iteration: Array
    ser_by_iteration: Array
    converged: bool

    @property
    def ber(self) -> float:
        """The last bit error rate."""
        return float(self.ber_by_iteration[-1])

    @property
    def ser(self) -> float:
        """The last symbol error rate."""
        return float(self.ser_by_iteration[-1])

    @property
    def iterations(self) -> int:
        """The number of steps taken; if `converged`, the number needed."""
        return self.E.size


class FixedPoint(NamedTuple):
    """`free_energy` is −ln Z a symbol, so the lowest is the optimum. It is None unless the model is matched."""

    E: float
    F: float
    M: float
    q: float
    ber: float
    stable: bool
    free_energy: float | None


class Thresholds(NamedTuple):
    """The loads β = K/N below which message passing finds the good solution, it is optimal, and it exists.

    Each is None where there is no such limit. `optimal` also needs a matched model.
    """

    algorithmic: float | None = None
    optimal: float | None = None
    coexistence: float | None = None


class CriticalPoint(NamedTuple):
    """Where the three thresholds meet; with more noise there is no transition."""

    noise_variance: float
    load: float


@attrs.frozen(eq=False)
class PhaseDiagram:
    """The `Thresholds` at each of some noise levels."""

    noise_variances: tuple[float, ...]
    thresholds: tuple[Thresholds, ...]
    critical_point: CriticalPoint | None
