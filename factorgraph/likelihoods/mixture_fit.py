"""Fitting a Gaussian mixture to residuals that the field's variance X has blurred."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..numerics.arrays import Array, centre_and_spread, row_dot
from ..numerics.quadrature import log_normal
from .cavity import Cavity
from .gaussian import shares

MAX_COMPONENTS = 5
MAX_SWEEPS = 40
#: Sweeps end when the log-likelihood of the whole sample gains less than this.
SMALLEST_GAIN = 0.02
#: The theory has no sample size; it is fitted as a sample this large would be.
LARGEST_COUNT = 1e6
#: X hides a variance that is smaller than a few of its own standard errors, so no component is taken as narrower.
LEAST_VARIANCE_ERRORS, LARGEST_LEAST_VARIANCE = 4, 0.5
#: In a short frame, above all on a correlated channel, leftover signal looks like an offset of the noise. There,
#: means other than zero must gain this many nats times `SMALL_SAMPLE` over the frame's length.
SMALL_SAMPLE, COST_OF_MEANS = 500, 6


class Components(NamedTuple):
    weights: Array
    means: Array
    variances: Array


class _Fit(NamedTuple):
    #: The Bayesian information criterion, negated and halved: larger is better.
    merit: float
    components: Components


def fit_mixture(cavity: Cavity, size: int | None, previous: Components | None) -> Components:
    """The best mixture of `size` components, or of the size that the information criterion prefers."""
    fitter = _Fitter(cavity)
    families = (False, True) if cavity.count < SMALL_SAMPLE else (False,)
    best = max((fitter.grow(size, centred) for centred in families), key=lambda fit: fit.merit)
    if previous is not None:
        kept = fitter.refine(previous, centred=not previous.means.any() and len(families) == 2)
        # Switching between near-equal fits would keep the run from settling.
        best = kept if kept.merit > best.merit - 1 else best
    order = np.argsort(-best.components.weights)
    return Components(*(part[order] for part in best.components))


class _Fitter:
    def __init__(self, cavity: Cavity) -> None:
        self.residual, self.blur = cavity.residual, cavity.variance
        self.count = min(cavity.count, LARGEST_COUNT)
        self.weights = np.full(self.residual.size, 1 / self.count) if cavity.weights is None else cavity.weights
        self.centre, spread = centre_and_spread(self.residual, cavity.weights)
        share = min(LEAST_VARIANCE_ERRORS * (2 / self.count) ** 0.5, LARGEST_LEAST_VARIANCE)
        self.least = share * float(self.blur.mean())
        self.core = spread**2 + self.least

    def grow(self, size: int | None, centred: bool) -> _Fit:
        """Add components one at a time; those of a `centred` mixture all have mean zero."""
        mean = 0.0 if centred else self.weights @ self.residual
        variance = self.weights @ (self.residual - mean) ** 2 + self.least
        best = self.refine(Components(np.ones(1), np.array([mean]), np.array([variance])), centred)
        for _ in range(1, size or MAX_COMPONENTS):
            fits = (self.refine(start, centred) for start in self.splits(best.components, centred))
            larger = max(fits, key=lambda fit: fit.merit)
            if size is None and larger.merit <= best.merit:
                break
            best = larger
        return best

    def splits(self, mixture: Components, centred: bool) -> Iterator[Components]:
        """Starts with one more component: a wide one for impulses, and the bulkiest one cut in two for peaks."""
        weights, means, variances = mixture
        main = int(np.argmax(weights))
        wide = 4 * variances[main] + self.least
        heavy_tailed = Components(np.append(0.85 * weights, 0.15), np.append(means, 0.0), np.append(variances, wide))
        # A lone component has been dragged by the impulses, so it restarts from the robust centre.
        heavy_tailed.means[[main, -1]] = self.centre if weights.size == 1 and not centred else means[main]
        heavy_tailed.variances[main] = min(variances[main], self.core) / 2
        yield heavy_tailed
        if centred:
            return
        bulkiest = int(np.argmax(weights * np.minimum(variances, 4 * self.core)))
        shift = 0.85 * np.sqrt(variances[bulkiest])
        twin = np.append(np.arange(weights.size), bulkiest)
        cut = Components(weights[twin], means[twin], variances[twin])
        cut.weights[[bulkiest, -1]] /= 2
        cut.means[[bulkiest, -1]] += [-shift, shift]
        cut.variances[[bulkiest, -1]] /= 4
        yield cut

    def refine(self, mixture: Components, centred: bool) -> _Fit:
        """Expectation-maximisation, with a Fisher scoring step for the variances: plain EM crawls when X is large."""
        weights, means, variances = (part[:, None] for part in mixture)
        one_draw, reached = 1 / self.count, -np.inf
        for _ in range(MAX_SWEEPS):
            deviation, total = self.residual - means, variances + self.blur
            log_value, share = shares(np.log(weights) + log_normal(deviation, total))
            before, reached = reached, self.count * float(self.weights @ log_value)
            if abs(reached - before) < SMALLEST_GAIN:
                break
            share *= self.weights
            trust = total.mean(axis=1, keepdims=True) / total
            mass = share.sum(axis=1, keepdims=True)
            weights = (mass + 1e-3 * one_draw) / (1 + 1e-3 * one_draw * mass.size)
            share *= trust
            shift = 0.0 if centred else row_dot(share, deviation) / (share.sum(axis=1, keepdims=True) + 1e-9 * one_draw)
            share *= trust
            # One imagined draw as wide as the main component keeps the others from collapsing on to a point.
            power = row_dot(share, (deviation - shift) ** 2 - self.blur)
            power += one_draw * min(variances[np.argmax(mass), 0], self.core)
            means = means + shift
            variances = np.maximum(power / (share.sum(axis=1, keepdims=True) + one_draw), self.least)
        penalty = (1 if centred else 1.5) * weights.size * np.log(self.count)
        penalty += 0 if centred else COST_OF_MEANS * SMALL_SAMPLE / self.count
        return _Fit(reached - penalty, Components(weights[:, 0], means[:, 0], variances[:, 0]))
