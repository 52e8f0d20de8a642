"""Sparse signals: most symbols are zero, and the rest Gaussian."""

from typing import Any, NamedTuple

import attrs
import numpy as np
from scipy import special

from ..numerics import checks
from ..numerics.arrays import Array
from ..numerics.quadrature import log_normal
from .continuous import ContinuousPrior, Posterior

#: Newton's method moves the log-odds of the density, and the logarithm of the variance, by at most this.
LARGEST_STEP, SETTLED, MOST_STEPS = 1.0, 1e-4, 40


class Slab(NamedTuple):
    """The density, and the variance of a real coordinate: numbers, or (B, 1) for B frames."""

    density: Any
    variance: Any


@attrs.frozen
class SpikeAndSlab(ContinuousPrior):
    """A sparse signal: each symbol is zero, or else Gaussian. What is left out is learned, and is on ``result.prior``.

    Parameters
    ----------
    density : float, optional
        The chance that a symbol is not zero, above 0 and up to 1.
    variance : float, optional
        E|b|² of the symbols that are not zero.
    is_complex : bool
        Whether they are complex. The two parts of a symbol are then zero together.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> matrix, signal = rng.normal(0, 0.05, (400, 800)), SpikeAndSlab(0.1, 1).sample(rng, (800,))
    >>> result = fg.infer(matrix, matrix @ signal + rng.normal(0, 0.01, 400), prior=SpikeAndSlab())
    >>> round(result.prior.density, 1), bool(np.mean((result.estimate - signal) ** 2) < 1e-4)
    (0.1, True)
    """

    density: float | None = attrs.field(default=None, validator=attrs.validators.optional(checks.within(0, 1, "(]")))
    variance: float | None = attrs.field(default=None, validator=attrs.validators.optional(checks.positive))
    is_complex: bool = attrs.field(default=False, kw_only=True)

    def log_density(self, x: Array) -> Array:
        """ln of the chance of zero at zero, and of the slab's share of the density elsewhere."""
        density, variance = self._slab
        slab = log_normal(x.real, variance) + (log_normal(x.imag, variance) if self.is_complex else 0)
        return np.asarray(np.where(x == 0, special.xlog1py(1, -density), np.log(density) + slab))

    def sample(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        """Independent symbols, complex if the prior is."""
        density, variance = self._slab
        parts = rng.normal(0, variance**0.5, (1 + self.is_complex, *shape))
        return np.where(rng.random(shape) < density, parts[0] + 1j * parts[1] if self.is_complex else parts[0], 0)

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        """The same as `sample`."""
        return self.sample(rng, shape)

    def posterior(self, r: Array, variance: Array) -> Posterior:
        """In closed form."""
        return slab_posterior(self._slab, r, variance, 1 + self.is_complex)

    @property
    def power(self) -> float:
        """E|b|²: the density times the variance."""
        return float(np.prod(self._slab) * (1 + self.is_complex))

    @property
    def landmarks(self) -> Array:
        """The spike."""
        return np.zeros(1)

    @property
    def is_learned(self) -> bool:
        """Whether the density or the variance is left to be learned."""
        return self.density is None or self.variance is None

    @property
    def _slab(self) -> Slab:
        if self.density is None or self.variance is None:
            raise ValueError(f"{self!r} is incomplete until it has learned from data; state both to use it here")
        return Slab(self.density, self.variance / (1 + self.is_complex))


def slab_posterior(slab: Slab, r: Array, noise: Array, parts: int) -> Posterior:
    total, noise = slab.variance + noise, np.broadcast_to(noise, r.shape)
    with np.errstate(divide="ignore"):  # A density of 1 has no spike.
        spike = _by_symbol(log_normal(r, noise), parts) + np.log1p(-slab.density)
    wide = _by_symbol(log_normal(r, total), parts) + np.log(slab.density)
    odds, log_marginal = (values.repeat(parts, axis=-1) for values in (wide - spike, np.logaddexp(wide, spike) / parts))
    active, shrink = special.expit(odds), slab.variance / total
    mean = shrink * r
    return Posterior(active * mean, active * (shrink * noise + special.expit(-odds) * mean**2), log_marginal)


def fit_slab(prior: SpikeAndSlab, r: Array, noise: Array) -> Slab:
    """The most probable values of what is left open, for each frame of r, (B, K), by Newton's method.

    One made-up symbol that is zero, and one of the slab that is as large as the noise, keep them off their ends.
    """
    parts, noise = 1 + prior.is_complex, np.broadcast_to(noise, r.shape)
    typical = 1 / np.mean(1 / noise, axis=1, keepdims=True)
    start = _by_moments(r, noise, typical, parts)
    density = start.density if prior.density is None else np.full(typical.shape, min(prior.density, 1 - 1e-12))
    variance = start.variance if prior.variance is None else np.full(typical.shape, prior.variance / parts)
    place = np.hstack([special.logit(density), np.log(variance)])
    is_open, moving = np.array([prior.density is None, prior.variance is None]), np.arange(len(r))
    for _ in range(MOST_STEPS):
        step = _newton_step(place[moving], r[moving], noise[moving], typical[moving], parts, is_open)
        size = np.abs(step).max(axis=1, keepdims=True)
        place[moving] += step * LARGEST_STEP / np.maximum(size, LARGEST_STEP)
        if not (moving := moving[size[:, 0] > SETTLED]).size:
            break
    return Slab(special.expit(place[:, :1]), np.exp(place[:, 1:]))


def _by_moments(r: Array, noise: Array, typical: Array, parts: int) -> Slab:
    """From the second and the fourth moment. Symbols count by their precision, and those with none not at all."""
    weights, squares = (typical / noise) ** 2, r * r / typical
    second, fourth = (
        np.sum(weights * values, axis=1, keepdims=True) / weights.sum(axis=1, keepdims=True)
        for values in (squares - noise / typical, squares**2 - (6 * squares - 3 * noise / typical) * noise / typical)
    )
    second = np.maximum(second, 0.02)
    density = np.clip(3 * second**2 / np.maximum(fourth, 3 * second**2), 2 * parts / (r.shape[1] + 4 * parts), 0.7)
    return Slab(density, typical * second / density)


def _newton_step(place: Array, r: Array, noise: Array, typical: Array, parts: int, is_open: Array) -> Array:
    density, variance = special.expit(place[:, :1]), np.exp(place[:, 1:])
    shrink = variance / (variance + noise)
    standard = r * r / (variance + noise)
    odds = _by_symbol(standard * variance / noise - np.log1p(variance / noise), parts) / 2 + place[:, :1]
    active = special.expit(odds)
    # The first two derivatives of ln N(r; 0, variance + noise) in ln variance.
    pull = _by_symbol(shrink * (standard - 1), parts) / 2
    bend = pull - _by_symbol(shrink**2 * (standard - 0.5), parts)
    density, anchor, count = density[:, 0], (typical / variance)[:, 0] / 2, odds.shape[1] + 2
    gradient = [active.sum(axis=1) + 1 - count * density, np.vecdot(active, pull) + anchor - 0.5]
    doubt = active * (1 - active)
    # The information that knowing the zeros would give, less what is lost by not knowing them.
    of_density = count * density * (1 - density) - doubt.sum(axis=1)
    of_variance = anchor - np.vecdot(active, bend) - np.vecdot(doubt * pull, pull)
    both = -np.vecdot(doubt, pull) * is_open.all()
    information = np.array([[of_density, both], [both, of_variance]]).transpose(2, 0, 1)
    # Away from the maximum a curvature may have the wrong sign, and its size serves as well.
    values, vectors = np.linalg.eigh(information)
    along = np.vecmat(np.transpose(gradient) * is_open, vectors) / np.maximum(np.abs(values), 1e-3)
    return np.asarray(np.matvec(vectors, along) * is_open)


def _by_symbol(values: Array, parts: int) -> Array:
    return values if parts == 1 else np.asarray(values[..., ::2] + values[..., 1::2])
