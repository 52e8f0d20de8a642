"""What the theory returns."""

from typing import Any, NamedTuple

import attrs
import numpy as np

from ..numerics.arrays import Array


@attrs.frozen(eq=False)
class Trajectory:
    """The order parameters after each of T iterations.

    Attributes
    ----------
    E, F : array
        (T,) each. A symbol's cavity field is E·b plus Gaussian noise of variance F.
    M, q : array
        The mean of b·m and that of |m|², (T,) each.
    ber_by_iteration, ser_by_iteration : array
        The bit and the symbol error rates, (T,) each; None for a continuous prior.
    mse_by_iteration : array
        The mean of |b − m|², (T,).
    converged : bool
        Whether the last step met the tolerance.
    stability : float
        λ at the last step. Above 1 the averages may settle, but the messages of a run never do.

    Examples
    --------
    >>> trajectory = fg.DensityEvolution(fg.Gaussian(0.25), load=0.25).run(3)
    >>> trajectory.E.shape, round(trajectory.ber, 4), trajectory.converged
    ((3,), 0.0287, False)
    """

    E: Array
    F: Array
    M: Array
    q: Array
    ber_by_iteration: Any
    ser_by_iteration: Any
    converged: bool
    stability: float = attrs.field(default=0.0, kw_only=True)
    mse_by_iteration: Array = attrs.field(factory=lambda: np.zeros(1), kw_only=True)

    @property
    def ber(self) -> Any:
        """The last bit error rate."""
        return None if self.ber_by_iteration is None else float(self.ber_by_iteration[-1])

    @property
    def ser(self) -> Any:
        """The last symbol error rate."""
        return None if self.ser_by_iteration is None else float(self.ser_by_iteration[-1])

    @property
    def mse(self) -> float:
        """The last mean squared error."""
        return float(self.mse_by_iteration[-1])

    @property
    def iterations(self) -> int:
        """The number of steps taken; if `converged`, the number needed."""
        return self.E.size


class FixedPoint(NamedTuple):
    """Order parameters that a step of density evolution leaves as they are.

    Attributes
    ----------
    E, F, M, q : float
        As in `Trajectory`.
    ber : float
        The bit error rate.
    stable : bool
        Whether the iteration returns to it from nearby.
    free_energy : float or None
        −ln Z a symbol, so the lowest is the optimum. It is None unless the model is matched.

    Examples
    --------
    >>> theory = fg.DensityEvolution(fg.Gaussian(0.05), load=2, normalise="rows")
    >>> [point.stable for point in theory.fixed_points()]
    [True, False, True]
    """

    E: float
    F: float
    M: float
    q: float
    ber: float
    stable: bool
    free_energy: float | None


class ContinuousFixedPoint(NamedTuple):
    """A `FixedPoint` of a continuous prior."""

    E: float
    F: float
    M: float
    q: float
    mse: float
    stable: bool
    free_energy: float | None


class Thresholds(NamedTuple):
    """The loads β = K/N at which the phase changes, each None where there is no such limit.

    Attributes
    ----------
    algorithmic : float or None
        Below it, message passing finds the good solution.
    optimal : float or None
        Below it, the good solution is optimal. It also needs a matched model.
    coexistence : float or None
        Below it, the good solution exists.

    Examples
    --------
    >>> thresholds = fg.DensityEvolution(fg.Gaussian(0.05), load=1, normalise="rows").thresholds()
    >>> [round(load, 3) for load in thresholds]
    [1.776, 1.989, 2.321]
    """

    algorithmic: float | None = None
    optimal: float | None = None
    coexistence: float | None = None


class CriticalPoint(NamedTuple):
    """Where the three thresholds meet; with more noise there is no transition.

    Attributes
    ----------
    noise_variance : float
        The noise level there.
    load : float
        β = K/N there.

    Examples
    --------
    >>> point = fg.DensityEvolution(fg.Gaussian(0.05), load=1, normalise="rows").critical_point()
    >>> round(point.noise_variance, 4), round(point.load, 3)
    (0.1016, 1.475)
    """

    noise_variance: float
    load: float


@attrs.frozen(eq=False)
class PhaseDiagram:
    """The `Thresholds` at each of some noise levels.

    Attributes
    ----------
    noise_variances : tuple of float
        The noise levels.
    thresholds : tuple of Thresholds
        One for each level.
    critical_point : CriticalPoint or None
        Where the transition ends; None if there is none at any level.

    Examples
    --------
    >>> diagram = fg.DensityEvolution(fg.Gaussian(0.05), load=1, normalise="rows").phase_diagram([0.05, 0.2])
    >>> round(diagram.thresholds[0].algorithmic, 3), diagram.thresholds[1].algorithmic
    (1.776, None)
    """

    noise_variances: tuple[float, ...]
    thresholds: tuple[Thresholds, ...]
    critical_point: CriticalPoint | None
