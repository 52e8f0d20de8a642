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
from ..priors.spike_and_slab import Slab, by_coordinate, differs_by_symbol, fit_slab, log_joints, slab_posterior
from .input import InputChannel

#: A site may be this many times wider than the prior, since a few symbols of a sparse signal are.
WIDEST_SITE = 50
#: Before any message, a density that is still to be learned is taken as this.
FIRST_DENSITY = 0.5
#: A field is strong once the symbols' power is this many times its noise.
STRONG_FIELD = 3.0
#: A cavity's mean beyond this cannot be squared in single precision.
OVERFLOWING = 1e18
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

    def inclusion_log_odds(self, field: Field) -> Array:
        if not isinstance(self.prior, SpikeAndSlab):
            return super().inclusion_log_odds(field)
        r, noise = as_observation(field, self.powers)
        wide, spike = log_joints(self.slab(field), r, np.broadcast_to(noise, r.shape), self._parts)
        return np.asarray(wide - spike)

    def slab(self, field: Field) -> Slab:
        """The two parameters of a `SpikeAndSlab`, with what is open fitted to a field."""
        return Slab(self.prior.density, self.prior.variance / self._parts)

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

    @property
    def _parts(self) -> int:
        return 2 if self.prior.is_complex else 1

    def _posterior(self, field: Field) -> Posterior:
        priors = self.learned(field)
        r, noise = as_observation(field, self.powers.reshape(-1, *(1,) * (field.field.ndim - 1)))
        if len(priors) == 1:
            found = priors[0].posterior(r, noise)
        else:
            found = np.swapaxes([p.posterior(r[i], noise[i % len(noise)]) for i, p in enumerate(priors)], 0, 1)
        if not np.all(np.abs(r) < OVERFLOWING):  # The iteration is at fault and not the prior, as the run will say.
            return Posterior(*found)
        return Posterior(*(checked_return(self.prior, "posterior", part, r.shape) for part in found))

    def _by_frame(self, field: Field) -> list[Array]:
        """r and its noise variance, with a row for each frame, or one for all if they pool."""
        arrays = np.broadcast_arrays(*as_observation(field, self.powers))
        return [part.reshape(1 if self.pool else len(part), -1) for part in arrays]


@attrs.frozen(eq=False, slots=False, kw_only=True)
class SlabInput(ContinuousInput):
    """A `SpikeAndSlab` that learns or differs by symbol, for all frames at once."""

    #: Each part is None if it is open, a number, or (B or 1, symbols or 1).
    stated: Slab
    #: Whether the rows cannot tell b from −b. A weak field then holds less of the signal than its precision says, and a
    #: slab that was fitted to it would be far too narrow.
    awaits_strong_field: bool = False

    def learned(self, field: Field) -> Array:
        density, variance = self.slab(field)
        open_values = {}
        if self.stated.density is None:
            open_values["density"] = density
        if self.stated.variance is None:
            open_values["variance"] = self._parts * variance
        frames = zip(*(part.ravel().tolist() for part in np.broadcast_arrays(*open_values.values())), strict=True)
        return object_array([attrs.evolve(self.prior, **dict(zip(open_values, each, strict=True))) for each in frames])

    @property
    def flattest_site(self) -> Array:
        """A symbol whose own power is above the mean may be wider by as much."""
        if not differs_by_symbol(self.prior):
            return super().flattest_site
        density, variance = self._before_any_message()
        powers = by_coordinate(self._parts * density * variance, self._parts)
        return np.asarray(1 / (WIDEST_SITE * np.maximum(self.powers, powers)))

    def take(self, frames: Array | slice) -> Self:
        return attrs.evolve(super().take(frames), stated=take_frames(self.stated, frames))

    def of_columns(self, columns: Array) -> Self:
        symbols = columns[:: self._parts] // self._parts
        parts = (part[:, symbols] if np.ndim(part) and part.shape[1] > 1 else part for part in self.stated)
        return attrs.evolve(self, stated=Slab(*parts))

    def slab(self, field: Field) -> Slab:
        if not self.prior.is_learned:
            return self.stated
        guess = self._before_any_message()
        axis = None if self.pool else 1
        has_heard = field.precision.any(axis=axis, keepdims=True)
        if self.awaits_strong_field:
            has_heard &= np.mean(field.precision * self.powers, axis=axis, keepdims=True) > STRONG_FIELD
        if not has_heard.any():
            return guess
        stated = Slab(*(self._as_fitted(part, len(field.field)) for part in self.stated))
        r, noise = self._by_frame(field)
        fitted = fit_slab(stated, r, noise, self._parts)
        parts = zip(self.stated, fitted, guess, strict=True)
        return Slab(*(given if np.ndim(given) else np.where(has_heard, found, first) for given, found, first in parts))

    def _posterior(self, field: Field) -> Posterior:
        slab = self.slab(field)
        powers = self.powers
        if field.field.ndim == 3:  # On edges the rows have an axis.
            slab = Slab(*(part[:, None] if np.ndim(part) else part for part in slab))
            powers = powers[:, None]
        return slab_posterior(slab, *as_observation(field, powers), self._parts)

    def _before_any_message(self) -> Slab:
        density = FIRST_DENSITY if self.stated.density is None else self.stated.density
        if np.ndim(self.stated.variance) or not self.prior.is_learned:
            return Slab(density, self.stated.variance)
        typical = np.mean(density, axis=1, keepdims=True) if np.ndim(density) else density
        return Slab(density, self.powers / typical / self._parts)

    def _as_fitted(self, part: Any, frames: int) -> Any:
        """Frames that pool are fitted as one long frame."""
        if not (self.pool and np.ndim(part)):
            return part
        return np.broadcast_to(part, (frames, self.nodes)).reshape(1, -1)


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
