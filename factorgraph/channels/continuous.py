"""The variables' side for a prior with a density.

What the prior leaves open is fitted afresh to each cavity field. So a belief depends on its field alone, as with any
other prior, and no backend has anything more to remember.
"""

from typing import Any, NoReturn, Self

import attrs
import numpy as np

from ..likelihoods import Cavity
from ..likelihoods.learning import fit
from ..numerics.arrays import Array, Field, Moments, object_array, take_frames
from ..numerics.checks import checked_return, learned_fields
from ..numerics.quadrature import Smoothed, log_normal
from ..priors import ContinuousPrior, Posterior, SpikeAndSlab
from ..priors.continuous import as_observation
from ..priors.spike_and_slab import Slab, fit_slab, slab_posterior
from .input import InputChannel

#: A site may be this many times wider than the prior, since a few symbols of a sparse signal are.
WIDEST_SITE = 50
#: Before any message, a density that is still to be learned is taken as this.
FIRST_DENSITY = 0.5
#: A climb is short, and each step starts from the stated values again, which may be far off.
MOST_CLIMBS = 6


@attrs.frozen(eq=False, slots=False, kw_only=True)
class ContinuousInput(InputChannel):
    is_continuous = True
    prior: Any
    #: (B or 1, 1): E|b|² of each frame, or what its observations suggest if the prior does not say.
    powers: Array
    #: Whether the frames share what is learned.
    pool: bool

    def __call__(self, field: Field) -> Moments:
        mean, variance, _ = self._posterior(field)
        return Moments(mean.astype(field.field.dtype, copy=False), variance.astype(field.field.dtype, copy=False))

    def learned(self, field: Field) -> Array:
        """The prior of each frame, (B,), or the one of all, (1,)."""
        if not self.prior.is_learned or not field.precision.any():
            return object_array([self.prior])
        return object_array([_fitted(self.prior, *frame) for frame in zip(*self._by_frame(field), strict=True)])

    def log_belief(self, field: Field) -> NoReturn:
        raise ValueError(
            f"{type(self.prior).__name__} is continuous, so it has no bits and no LLRs; use mean and variance"
        )

    def squared_response(self, field: Field) -> Array:
        return np.square(self(field).variance, dtype=float)

    def log_partition(self, field: Field, about: Array) -> Array:
        r, noise = as_observation(field, self.powers)
        return np.asarray(np.sum(self._posterior(field).log_marginal - log_normal(r - about, noise), axis=1))

    @property
    def flattest_site(self) -> Array:
        return np.asarray(1 / (WIDEST_SITE * self.powers))

    def take(self, frames: Array | slice) -> Self:
        return attrs.evolve(self, powers=take_frames(self.powers, frames))

    def _posterior(self, field: Field) -> Posterior:
        priors = self.learned(field)
        r, noise = as_observation(field, self.powers.reshape(-1, *(1,) * (field.field.ndim - 1)))
        if len(priors) == 1:
            found = priors[0].posterior(r, noise)
        else:
            found = np.swapaxes([p.posterior(r[i], noise[i % len(noise)]) for i, p in enumerate(priors)], 0, 1)
        return Posterior(*(checked_return(self.prior, "posterior", part, r.shape) for part in found))

    def _by_frame(self, field: Field) -> list[Array]:
        """r and its noise variance, with a row for each frame, or one for all if they pool."""
        arrays = np.broadcast_arrays(*as_observation(field, self.powers))
        return [part.reshape(1 if self.pool else len(part), -1) for part in arrays]


class SlabInput(ContinuousInput):
    """A `SpikeAndSlab` that learns, for all frames at once."""

    def learned(self, field: Field) -> Array:
        prior, parts = self.prior, 1 + self.prior.is_complex
        density, variance = (part.ravel().tolist() for part in np.broadcast_arrays(*self._slab(field)))
        pairs = zip(density, variance, strict=True)
        return object_array(
            [attrs.evolve(prior, density=prior.density or d, variance=prior.variance or parts * v) for d, v in pairs]
        )

    def _posterior(self, field: Field) -> Posterior:
        return slab_posterior(self._slab(field), *as_observation(field, self.powers), 1 + self.prior.is_complex)

    def _slab(self, field: Field) -> Slab:
        prior: SpikeAndSlab = self.prior
        density = prior.density or FIRST_DENSITY
        guess = Slab(density, self.powers / density / (1 + prior.is_complex))
        has_heard = field.precision.any(axis=None if self.pool else 1, keepdims=True)
        if not has_heard.any():
            return guess
        pairs = zip(fit_slab(prior, *self._by_frame(field)), guess, strict=True)
        return Slab(*(np.where(has_heard, *pair) for pair in pairs))


def _fitted(prior: ContinuousPrior, r: Array, noise: Array) -> ContinuousPrior:
    """r is the prior blurred by noise, just as residuals are a noise blurred by X."""

    def marginal(candidate: ContinuousPrior, cavity: Cavity, variance: Array) -> Smoothed:
        return Smoothed(candidate.posterior(cavity.observation, variance).log_marginal, *np.zeros((3, 1)))

    cavity, fields = Cavity(r, np.zeros(r.size), noise), learned_fields(prior)
    for _ in range(MOST_CLIMBS):
        before, prior = prior, fit(prior, cavity, fields, smoothed=marginal)
        if prior == before:
            break
    return prior
