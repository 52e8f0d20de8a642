"""One step's view of the likelihood, as an ansatz needs it."""

from functools import cached_property

import numpy as np

from ..likelihoods import AdditiveNoise, Cavity, Likelihood
from ..likelihoods.base import interpolated
from ..numerics.arrays import centre_and_spread, take_frames
from ..numerics.checks import checked_return
from ..numerics.quadrature import Smoothed
from .row_saddle import RowCurves
from .saddle import FEW_CURVES, SaddleSolver

#: Γ averages the curvature of ln G, so it must rest on about this many observations, or on a tenth of them.
LEAST_SUPPORT = 30
#: A curvature below this share of the mean g² is what rounding has left of it.
LEAST_CURVATURE = 1e-12


class Smoother:
    """The smoothed likelihood during one step, as an ansatz is given it.

    Parameters
    ----------
    likelihood : Likelihood
        The noise, with its parameters stated or already learned.
    sample : Cavity
        The observations that the step is tuned on.
    least_variance : float
        A floor under X. It is raised where the likelihood has a kink or an edge.

    Examples
    --------
    >>> sample = fg.Cavity(np.array([1.0, -2.0]), np.zeros(2), np.array([0.5]))
    >>> Smoother(fg.Gaussian(0.5), sample).at_saddle(sample, 1.0).first.round(9)
    array([ 0.5, -1. ])
    """

    def __init__(self, likelihood: Likelihood, sample: Cavity, least_variance: float = 1e-100) -> None:
        self.likelihood, self.sample, self._least_variance = likelihood, sample, least_variance
        self._at_sample = self._evaluate(sample, 0.0)
        if sample.weights is None:
            self._widen_until_supported()

    def at(self, cavity: Cavity, width: float = 0.0) -> Smoothed:
        """The derivatives at u, smoothed by X + `width`.

        Parameters
        ----------
        cavity : Cavity
            y, u and X of S observations.
        width : float
            W, at least 0.

        Returns
        -------
        Smoothed
            ln G and its derivatives as `log_value`, `first`, `second` and `third`, (S,) each.
        """
        return self._at_sample if cavity is self.sample and width == 0 else self._evaluate(cavity, width)

    def at_saddle(self, cavity: Cavity, width: float) -> Smoothed:
        """The derivatives at θ̃, the global minimum of (θ − u)²/(2·width) − ln G(θ; X).

        Parameters
        ----------
        cavity : Cavity
            y, u and X of S observations.
        width : float
            W, at least 0.

        Returns
        -------
        Smoothed
            ln G and its derivatives as `log_value`, `first`, `second` and `third`, (S,) each.
        """
        if self._needs_own_curves:
            return self._on_own_curves(cavity, width)
        # In a run the solver's few curves are the cheapest way even to θ̃ = u.
        is_exact = self.sample.weights is not None or type(self.likelihood).smoothed is not Likelihood.smoothed
        cheaper_directly = width == 0 and is_exact and not isinstance(self.likelihood, AdditiveNoise)
        return self.at(cavity) if cheaper_directly else self._saddle(cavity, width)

    @cached_property
    def ordered(self) -> Cavity:
        """The sample by falling residual. Averages do not mind, and table look-ups run several times faster."""
        return self.sample.take(np.argsort(-self.sample.residual))

    @cached_property
    def spread(self) -> float:
        """The scale on which the messages vary: that of the residuals for additive noise, else that of the field."""
        sample = self.sample
        variance = max(sample.average(sample.variance), self._least_variance)
        if isinstance(self.likelihood, AdditiveNoise):
            return max(centre_and_spread(sample.residual, sample.weights)[1], float(np.sqrt(variance)) / 2)
        return float(np.sqrt(sample.average(sample.mean**2) + variance))

    @cached_property
    def difference_step(self) -> float:
        """Half the span of a central difference in u: wide enough to count the jumps of g, which belong in Γ."""
        if isinstance(self.likelihood, AdditiveNoise):
            return 0.2 * self.spread
        curvature = -self.sample.average(self._at_sample.second)
        variance = max(self.sample.average(self.sample.variance), self._least_variance)
        return 0.2 * float(
            np.sqrt(variance if curvature <= 0 else np.sqrt(variance * min(1 / curvature, self.spread**2)))
        )

    @cached_property
    def _saddle(self) -> SaddleSolver:
        return SaddleSolver(self.at, self.sample, isinstance(self.likelihood, AdditiveNoise), self.spread)

    @cached_property
    def _needs_own_curves(self) -> bool:
        """Whether there are too many different observations for a long curve each."""
        sample = self.sample
        if sample.side or isinstance(self.likelihood, AdditiveNoise):
            return bool(sample.side)
        return sample.weights is None and np.unique(sample.observation).size > FEW_CURVES

    @cached_property
    def _sample_curves(self) -> RowCurves:
        return self._curves(self.sample)

    def _curves(self, cavity: Cavity) -> RowCurves:
        return RowCurves(self.at, cavity, np.inf if isinstance(self.likelihood, AdditiveNoise) else 2 * self.spread)

    def _on_own_curves(self, cavity: Cavity, width: float) -> Smoothed:
        sample = self.sample
        rows, source = cavity.origin or (np.arange(cavity.mean.size), cavity.observation)
        if source is sample.observation and np.array_equal(cavity.variance, take_frames(sample.variance, rows)):
            return self._sample_curves.solve(rows, cavity.mean, width)
        return self.at(cavity) if width == 0 else self._curves(cavity).solve(np.arange(rows.size), cavity.mean, width)

    def _evaluate(self, cavity: Cavity, width: float) -> Smoothed:
        variance = np.maximum(cavity.variance, self._least_variance) + width
        result = interpolated(self.likelihood, cavity, variance)
        shape = cavity.mean.shape
        if (
            all(isinstance(part, np.ndarray) and part.shape == shape for part in result)
            and np.isfinite(sum(result)).all()
        ):
            return Smoothed(*result)
        parts = (np.broadcast_to(part, cavity.mean.shape) if np.size(part) == 1 else part for part in result)
        return Smoothed(*(checked_return(self.likelihood, "smoothed", part, cavity.mean.shape) for part in parts))

    def _widen_until_supported(self) -> None:
        """Put a floor under X where the likelihood has a kink or an edge.

        As X vanishes, all the curvature moves into a sliver that no observation falls in. Γ would drop to zero and
        the beliefs would be forgotten just as they became certain.
        """
        sample = self.sample
        needed = min(LEAST_SUPPORT, sample.count / 10)
        floor = 0.0
        while True:
            curvature = -self._at_sample.second
            top = np.abs(curvature).max()
            is_there = top > LEAST_CURVATURE * sample.average(self._at_sample.first**2)
            if is_there and (curvature / top).sum() > np.sqrt(needed * np.square(curvature / top).sum()):
                return
            ceiling = sample.average(sample.mean**2) + self.spread**2
            floor = 4 * max(floor, float(np.median(sample.variance)), 1e-6 * self.spread**2, 1e-11 * ceiling)
            if floor > ceiling:
                return
            self._least_variance = floor
            self._at_sample = self._evaluate(sample, 0.0)
