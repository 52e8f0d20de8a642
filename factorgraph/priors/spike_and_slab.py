"""Sparse signals: most symbols are zero, and the rest Gaussian."""

from typing import Any, NamedTuple

import attrs
import numpy as np
from scipy import special

from ..numerics import checks
from ..numerics.arrays import SAME_ARRAY, Array, read_only
from ..numerics.foreign import as_number, is_number
from ..numerics.quadrature import log_normal
from .continuous import ContinuousPrior, Posterior

#: Newton's method moves the log-odds of the density, and the logarithm of the variance, by at most this.
LARGEST_STEP, SETTLED, MOST_STEPS = 1.0, 1e-4, 40
#: A stated density is lowered to this while the variance is fitted, so that its log-odds are finite.
LARGEST_DENSITY = 1 - 1e-12


class Slab(NamedTuple):
    """The density, and the variance of a real coordinate: numbers, or arrays that broadcast against (…, symbols)."""

    density: Any
    variance: Any


def _number_or_array(value: Any) -> Any:
    if is_number(value):
        return as_number(value)
    value = read_only(value, None)
    if value.dtype.kind not in "biuf" or value.size == 0:
        raise ValueError("density and variance must be real numbers, or arrays of them that are not empty")
    return read_only(value)


def _positive_up_to(largest: float) -> Any:
    """A field for a number, for one a symbol, or for None."""

    def check(_: object, attribute: "attrs.Attribute[Any]", value: Any) -> None:
        if value is None:
            return
        for extreme in (value.min().item(), value.max().item()) if np.ndim(value) else (value,):
            checks.check_number(attribute.name, extreme, 0, largest, "(]")

    return attrs.field(default=None, converter=_number_or_array, validator=check, eq=SAME_ARRAY, hash=False)


@attrs.frozen
class SpikeAndSlab(ContinuousPrior):
    """A sparse signal: each symbol is zero, or else Gaussian. What is left out is learned, and is on ``result.prior``.

    Parameters
    ----------
    density : float or array_like, optional
        The chance that a symbol is not zero, above 0 and up to 1. An array broadcasts against the symbols, (…, K).
    variance : float or array_like, optional
        E|b|² of the symbols that are not zero; likewise.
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

    density: Any = _positive_up_to(1)
    variance: Any = _positive_up_to(np.inf)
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
        """E|b|²: the density times the variance, averaged over the symbols."""
        density, variance = self._slab
        return float(np.mean(density * variance) * (1 + self.is_complex))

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


def differs_by_symbol(prior: object) -> bool:
    return isinstance(prior, SpikeAndSlab) and bool(np.ndim(prior.density) or np.ndim(prior.variance))


def check_is_same_for_all(prior: object, user: str) -> None:
    if differs_by_symbol(prior):
        raise ValueError(f"{user} takes one density and one variance for all symbols, and this prior has arrays")


def stated_slab(prior: SpikeAndSlab) -> Slab:
    """None for what is open, and arrays as (B or 1, symbols or 1). They must have all the frames' axes, or none."""
    variance: Any = None if prior.variance is None else prior.variance / (1 + prior.is_complex)
    return Slab(*(part.reshape(-1, part.shape[-1]) if np.ndim(part) else part for part in (prior.density, variance)))


def for_symbols(prior: SpikeAndSlab, shape: tuple[int, ...]) -> SpikeAndSlab:
    """The same prior, in which an array that differs between frames has the whole shape of the symbols, (…, K)."""
    arrays: dict[str, Any] = {}
    for name in ("density", "variance"):
        value = getattr(prior, name)
        try:
            whole = np.broadcast_to(value, shape)
        except ValueError:
            raise ValueError(
                f"the prior's {name} has shape {value.shape}, but the symbols have {shape}; "
                "give one for all symbols, or one for each"
            ) from None
        if np.ndim(value) > 1 and value.shape != shape:
            arrays[name] = whole
    return attrs.evolve(prior, **arrays) if arrays else prior


def of_symbol(prior: SpikeAndSlab, frame: int, index: int) -> SpikeAndSlab:
    """One symbol's own prior, from one that `for_symbols` gave."""

    def own(value: Any) -> Any:
        if np.ndim(value) == 0:
            return value
        by_frame = value.reshape(-1, value.shape[-1])
        return by_frame[frame % len(by_frame), index % value.shape[-1]].item()

    return attrs.evolve(prior, density=own(prior.density), variance=own(prior.variance))


def slab_posterior(slab: Slab, r: Array, noise: Array, parts: int) -> Posterior:
    noise = np.broadcast_to(noise, r.shape)
    wide, spike = log_joints(slab, r, noise, parts)
    odds = (wide - spike).repeat(parts, axis=-1)
    log_marginal = (np.logaddexp(wide, spike) / parts).repeat(parts, axis=-1)
    active = special.expit(odds)
    variance = by_coordinate(slab.variance, parts)
    shrink = variance / (variance + noise)
    mean = shrink * r
    return Posterior(active * mean, active * (shrink * noise + special.expit(-odds) * mean**2), log_marginal)


def log_joints(slab: Slab, r: Array, noise: Array, parts: int) -> tuple[Array, Array]:
    """ln P(r, b ≠ 0) and ln P(r, b = 0) of each symbol."""
    wide = _by_symbol(log_normal(r, by_coordinate(slab.variance, parts) + noise), parts) + np.log(slab.density)
    with np.errstate(divide="ignore"):  # A density of 1 has no spike.
        spike = _by_symbol(log_normal(r, noise), parts) + np.log1p(-slab.density)
    return wide, spike


def by_coordinate(values: Any, parts: int) -> Any:
    """A number for each symbol as one for each real coordinate."""
    return values if np.shape(values)[-1:] in ((), (1,)) else values.repeat(parts, axis=-1)


def fit_slab(stated: Slab, r: Array, noise: Array, parts: int) -> Slab:
    """The most probable values of what is None, for each frame of r, (B, K), by Newton's method.

    One made-up symbol that is zero, and one of the slab that is as large as the noise, keep them off their ends.
    """
    noise = np.broadcast_to(noise, r.shape)
    typical = 1 / np.mean(1 / noise, axis=1, keepdims=True)
    start = _by_moments(r, noise, typical, parts)
    density = start.density if stated.density is None else np.minimum(stated.density, LARGEST_DENSITY)
    variance = start.variance if stated.variance is None else stated.variance
    # The log-odds and the log-variance, (B, 1) or one a symbol. Only the first kind is ever open.
    log_odds = special.logit(density) + np.zeros(typical.shape)
    log_variance = np.log(by_coordinate(variance, parts)) + np.zeros(typical.shape)
    is_open = np.array([stated.density is None, stated.variance is None])
    moving = np.arange(len(r))
    for _ in range(MOST_STEPS):
        place = (log_odds[moving], log_variance[moving])
        step = _newton_step(*place, r[moving], noise[moving], typical[moving], parts, is_open)
        size = np.abs(step).max(axis=1, keepdims=True)
        step = step * LARGEST_STEP / np.maximum(size, LARGEST_STEP)
        log_odds[moving] += step[:, :1]
        log_variance[moving] += step[:, 1:]
        if not (moving := moving[size[:, 0] > SETTLED]).size:
            break
    return Slab(special.expit(log_odds), np.exp(log_variance[:, ::parts]))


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


def _newton_step(
    log_odds: Array, log_variance: Array, r: Array, noise: Array, typical: Array, parts: int, is_open: Array
) -> Array:
    density = special.expit(log_odds)
    variance = np.exp(log_variance)
    shrink = variance / (variance + noise)
    standard = r * r / (variance + noise)
    odds = _by_symbol(standard * variance / noise - np.log1p(variance / noise), parts) / 2 + log_odds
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
