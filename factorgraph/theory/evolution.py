"""The theory's one public class."""

import math
import warnings
from collections.abc import Callable, Iterable
from functools import cache, cached_property
from typing import Any, Literal

import attrs
import numpy as np
from scipy import optimize

from ..ansatz import Ansatz
from ..ansatz.named import default_ansatz
from ..graph import Model
from ..likelihoods import Likelihood
from ..numerics import checks
from ..numerics.progress import Heartbeat
from ..priors import Binary, Prior
from .phases import FixedPointCurve
from .records import CriticalPoint, FixedPoint, PhaseDiagram, Thresholds, Trajectory
from .recursion import IGNORANCE, Recursion
from .symbols import SymbolSide
from .unequal_rows import for_parts, observation_side

Family = Callable[[float], Likelihood]


@attrs.frozen(eq=False, slots=False)
class DensityEvolution:
    """Message passing on an infinite matrix of independent entries.

    Parameters
    ----------
    true : Likelihood
        The noise that makes the observations.
    load : float
        β = K/N.
    assumed : Likelihood, optional
        The noise that the detector uses; by default the true one.
    ansatz : Ansatz, optional
        The detector's replica structure; by default as `fg.infer` would choose.
    prior : Prior
        The symbols' alphabet and probabilities; by default ±1, equally likely.
    normalise : {"columns", "rows"}
        Whether the columns (CDMA, MIMO) or the rows (the perceptron) have the fixed `energy`.
    energy : float
        Σ|A|² along one of those.
    is_complex : bool
        Marks complex observations of a real alphabet.
    missing_share : float
        The share of the observations that is missing, at random.

    Examples
    --------
    >>> theory = DensityEvolution(fg.Gaussian(0.25), load=0.25)
    >>> theory.run(3).ber_by_iteration.round(6)
    array([0.07865 , 0.035726, 0.028658])
    >>> round(1 / DensityEvolution(fg.Gaussian(0.05), load=1, normalise="rows").thresholds().algorithmic, 6)
    0.563004
    """

    true: Likelihood
    load: float = attrs.field(validator=checks.positive)
    assumed: Likelihood | None = attrs.field(default=None, kw_only=True)
    ansatz: Ansatz | None = attrs.field(default=None, kw_only=True)
    prior: Prior = attrs.field(default=Binary(), kw_only=True)
    normalise: Literal["columns", "rows"] = attrs.field(
        default="columns", kw_only=True, validator=checks.one_of("columns", "rows")
    )
    energy: float = attrs.field(default=1.0, kw_only=True, validator=checks.positive)
    is_complex: bool = attrs.field(default=False, kw_only=True)
    missing_share: float = attrs.field(default=0.0, kw_only=True, validator=checks.within(0, 1, "[)"))
    _recursion: Recursion = attrs.field(init=False, repr=False)

    def __attrs_post_init__(self) -> None:
        assumed = self.true if self.assumed is None else self.assumed
        ansatz = default_ansatz(assumed) if self.ansatz is None else self.ansatz
        checks.check_instance("true", self.true, Likelihood, "Gaussian(0.25)")
        checks.check_instance("assumed", assumed, Likelihood, "Gaussian(0.01)")
        checks.check_instance("ansatz", ansatz, Ansatz, "RS()")
        checks.check_instance("prior", self.prior, Prior, "Binary()")
        parts = 2 if self.is_complex or self.prior.is_complex else 1
        true, assumed, share = for_parts(self.true, assumed, parts)
        symbols = SymbolSide(self.prior, ansatz)
        observations = observation_side(true, assumed, ansatz, symbols.power, share * self.energy)
        recursion = Recursion(
            symbols, observations, share * self.energy, self.normalise == "rows", parts, 1 - self.missing_share
        )
        object.__setattr__(self, "_recursion", recursion)

    @classmethod
    def of(cls, model: Model, ansatz: Ansatz | None = None, *, load: float | None = None) -> "DensityEvolution":
        """The theory of a model.

        Parameters
        ----------
        model : Model
            It gives the likelihoods, the prior and the energies.
        ansatz : Ansatz, optional
            The detector's replica structure; by default as `fg.infer` would choose.
        load : float, optional
            β = K/N; by default the model's own.

        Raises
        ------
        ValueError
            If the model has a `theory_obstacle`.
        """
        obstacle = model.theory_obstacle()
        if obstacle is not None:
            raise ValueError(f"density evolution does not describe this {type(model).__name__}: {obstacle}")
        load = model.load if load is None else load
        checks.check_number("load", load, 0, ends="(]")
        if model.snr_db is not None:
            # The ratio asked for must hold at this load, where the rows may have another energy.
            shift = 10 * math.log10(model.row_energy(model.load) / model.row_energy(load))
            model = attrs.evolve(model, snr_db=model.snr_db + shift)
        if model.ebn0_db is not None:
            shift = 10 * math.log10(model.row_energy(model.load) / model.load / (model.row_energy(load) / load))
            model = attrs.evolve(model, ebn0_db=model.ebn0_db + shift)
        fixed_rows = math.isclose(model.row_energy(load), model.row_energy(2 * load))
        return cls(
            model.true_likelihood(),
            load,
            assumed=model.likelihood_for(ansatz),
            ansatz=ansatz,
            prior=model.prior(),
            normalise="rows" if fixed_rows else "columns",
            energy=model.row_energy(load) / (1 if fixed_rows else load),
            is_complex=model.is_complex,
            missing_share=model.missing_share,
        )

    @property
    def is_matched(self) -> bool:
        """Whether the detector is the Bayes-optimal one."""
        return self._recursion.observations.is_matched

    def run(
        self,
        iterations: int | None = None,
        *,
        start: Literal["ignorance", "solution"] = "ignorance",
        tolerance: float | None = None,
    ) -> Trajectory:
        """Follow the order parameters from step to step.

        Parameters
        ----------
        iterations : int, optional
            How many steps to take; by default as many as it takes to meet `tolerance`. It then gives up after 20,000
            steps with Gaussian noise, and after 500 with any other.
        start : {"ignorance", "solution"}
            Whether the beliefs start at the prior or at the true symbols.
        tolerance : float, optional
            It has converged once E and F change by less than this, relatively. The default is 1e-10, or 1e-5 where the
            ansatz is tuned numerically.

        Returns
        -------
        Trajectory
            The order parameters and the error rates after each of the T steps, (T,) each.
        """
        if start not in ("ignorance", "solution"):
            raise ValueError(f"start must be ignorance or solution, not {start!r}")
        recursion = self._recursion
        symbols, observations = recursion.symbols, recursion.observations
        most = (20_000 if observations.has_closed_form else 500) if iterations is None else iterations
        tolerance = observations.accuracy if tolerance is None else tolerance
        checks.check_count("iterations", most)
        checks.check_number("tolerance", tolerance, 0)
        for text in checks.loose_tolerance(tolerance):
            warnings.warn(text, checks.InferenceWarning, stacklevel=2)
        signal, learned = IGNORANCE._replace(controls=symbols.next_controls(None, 0.0)), None
        overlaps = symbols.overlaps(signal) if start == "ignorance" else recursion.solution
        rows: list[list[float]] = []
        beat = Heartbeat("density evolution")
        for _ in range(most):
            before = signal
            controls = symbols.next_controls(signal, signal.gain * overlaps.squared_response)
            signal, learned = recursion.step(overlaps, self.load, learned, controls)
            if not all(map(math.isfinite, signal[:3])):
                raise ValueError(f"density evolution overflowed at step {len(rows) + 1}; check the two likelihoods")
            overlaps = symbols.overlaps(signal)
            rows.append([signal.E, signal.F, overlaps.q + overlaps.bias, overlaps.q, *symbols.error_rates(signal)])
            beat(f"step {len(rows)}, bit error rate {rows[-1][4]:.6g}")
            pairs = zip(signal[:3], before[:3], strict=True)
            converged = controls == before.controls and all(
                abs(new - old) <= tolerance * abs(new) for new, old in pairs
            )
            if converged and iterations is None:
                break
        mean, power, overlap, q, ber, ser = np.array(rows).T
        return Trajectory(mean, power, overlap, q, ber, ser, converged, stability=recursion.stability(signal))

    def fixed_points(self) -> list[FixedPoint]:
        """All fixed points at this load, from the worst to the best."""
        symbols, points = self._recursion.symbols, []
        for signal, stable in self._curve.fixed_points(self.load):
            overlaps, ber = symbols.overlaps(signal), symbols.error_rates(signal)[0]
            free_energy = self._recursion.free_energy(signal, self.load) if self.is_matched else None
            points.append(
                FixedPoint(signal.E, signal.F, overlaps.q + overlaps.bias, overlaps.q, ber, stable, free_energy)
            )
        return points

    def thresholds(self) -> Thresholds:
        """The algorithmic, optimal and coexistence loads at this noise."""
        return self._curve.thresholds()

    def critical_point(self, family: Family | None = None) -> CriticalPoint | None:
        """The noise level at which the transition ends.

        Parameters
        ----------
        family : callable, optional
            Makes the true likelihood of a given noise variance; by default it sets the `variance` field.

        Returns
        -------
        CriticalPoint or None
            None if there is no transition at any level.
        """

        beat = Heartbeat("seeking the critical point")

        @cache
        def steepest(log_level: float) -> tuple[float, float]:
            beat(f"noise variance {math.exp(log_level):.6g}")
            return self._at_noise(math.exp(log_level), family)._curve.steepest()

        high = math.log(self.energy * self.prior.power)
        for _ in range(14):
            if steepest(high - 1)[0] > 0 >= steepest(high)[0]:
                root = optimize.brentq(lambda log_level: steepest(log_level)[0], high - 1, high, xtol=1e-8)
                return CriticalPoint(math.exp(root), steepest(root)[1])
            high += 1 if steepest(high)[0] > 0 else -1
        return None

    def phase_diagram(self, noise_variances: Iterable[float], family: Family | None = None) -> PhaseDiagram:
        """The thresholds at each noise level, and the critical point.

        Parameters
        ----------
        noise_variances : iterable of float
            The noise levels.
        family : callable, optional
            As for `critical_point`.
        """
        levels = tuple(float(level) for level in noise_variances)
        thresholds: list[Thresholds] = []
        beat = Heartbeat("the phase diagram")
        for level in levels:
            beat(f"{len(thresholds)} of {len(levels)} noise levels")
            thresholds.append(self._at_noise(level, family).thresholds())
        return PhaseDiagram(levels, tuple(thresholds), self.critical_point(family))

    @property
    def _curve(self) -> FixedPointCurve:
        """It remembers its points, but each use of it is timed afresh."""
        self._kept_curve.beat = Heartbeat("tracing fixed points")
        return self._kept_curve

    @cached_property
    def _kept_curve(self) -> FixedPointCurve:
        if self._recursion.symbols.is_two_sided:
            name = type(self.ansatz).__name__
            raise ValueError(f"fixed points and thresholds are not traced for {name}, which is two-sided; use run()")
        return FixedPointCurve(self._recursion)

    def _at_noise(self, level: float, family: Family | None) -> "DensityEvolution":
        """The same theory at another noise level; a matched detector stays matched."""
        true: Any = self.true
        if family is None and not has_variance_field(true):
            raise ValueError(
                f"{type(true).__name__} has no variance field of one number; pass family=lambda variance: …"
            )
        true = attrs.evolve(true, variance=level) if family is None else family(level)
        other = attrs.evolve(self, true=true, assumed=None if self.is_matched else self.assumed)
        # The symbols' side does not depend on the noise, so its cached integrals carry over.
        object.__setattr__(other, "_recursion", attrs.evolve(other._recursion, symbols=self._recursion.symbols))
        return other


def has_variance_field(likelihood: Any) -> bool:
    kind = type(likelihood)
    return attrs.has(kind) and "variance" in attrs.fields_dict(kind) and not np.ndim(likelihood.variance)
