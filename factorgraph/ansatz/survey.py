"""Survey propagation. It uses only what `factorgraph` exports, so it is also a worked example of a two-sided ansatz."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import attrs
import numpy as np

from .. import validators
from ..likelihoods import Cavity
from ..numerics.arrays import Array, Field
from ..priors import Prior
from .base import Ansatz, Belief
from .smoother import Smoother

#: States are points ξ of a grid out to this many standard deviations. Its step resolves a bare Gaussian, and gets finer
#: as the states' beliefs get sharper, down to a limit on a line and a coarser one in the plane.
REACH, WIDEST_STEP, FINEST_STEP, FINEST_PLANAR_STEP = 6.0, 0.75, 0.04, 0.6
#: A grid follows weight that has moved more than this far from its centre, at most this often.
OFF_CENTRE, MOST_MOVES = 1.0, 8
#: Symbols are worked on in pieces of about this many numbers, which stay in the cache.
PIECE = 2**16
#: A symbol is in one state if, all over its grid, one point outweighs the next by this much in the logarithm.
SURE = 12.0
#: Left to itself, s starts at the first value and shrinks by the factor while λ is above the limit.
FIRST_PARISI, SHRINKING, STABLE, LEAST_PARISI = 0.5, 0.7, 0.7, 1e-6


@attrs.frozen
class Survey(Ansatz):
    """Survey propagation: one step of replica symmetry breaking, in spin-glass theory's sense.

    The posterior is taken as many states, each weighted by Z^s, and a belief has a variance within a state and one
    between states. It settles where `BP` cannot. Like `BP` it trusts the likelihood, so it does not mend a wrong one.

    Parameters
    ----------
    parisi : float, optional
        The Parisi parameter s, above 0; 1 is `BP`. With none given, it is lowered until the iteration is stable.

    Examples
    --------
    >>> theory = fg.DensityEvolution(fg.Gaussian(0.25), 0.25, assumed=fg.Gaussian(0.01), ansatz=Survey(0.05)).run()
    >>> round(theory.ber, 6), round(theory.stability, 3)
    (0.028336, 0.689)
    """

    trusts_likelihood = True

    parisi: float | None = attrs.field(default=None, validator=attrs.validators.optional(validators.positive))

    @property
    def name(self) -> str:
        """The class's name in lower case, followed by s if that is given."""
        return super().name + ("" if self.parisi is None else f"-{self.parisi:g}")

    def controls(self, previous: Mapping[str, Array] | None, stability: Array) -> Mapping[str, Any]:
        """s, as "parisi"."""
        if self.parisi is not None or previous is None:
            return {"parisi": self.parisi or FIRST_PARISI}
        return {"parisi": np.maximum(previous["parisi"] * np.where(stability > STABLE, SHRINKING, 1), LEAST_PARISI)}

    def tune(self, smoother: Smoother) -> Mapping[str, float]:
        """W = 0, whatever the data."""
        return {"W": 0.0}

    def message(self, smoother: Smoother, cavity: Cavity, parameters: Mapping[str, float]) -> Array:
        """g = ⟨P₀⟩ over the states."""
        return Survey.score(self, smoother, cavity, parameters)[0]

    def score(self, smoother: Smoother, cavity: Cavity, parameters: Mapping[str, float]) -> tuple[Array, ...]:
        """g, its slope G_w − s·G_b, and G_b: averages over θ = u + √V_b·ξ with the weight G(θ; V_w)^s."""
        s, between = parameters["parisi"], 0 * cavity.variance if cavity.between is None else cavity.between
        within, least = (
            np.maximum(cavity.variance - between, 1e-6 * between),
            (FINEST_STEP / WIDEST_STEP) ** 2 * between,
        )
        if np.any(least * np.abs(smoother.at(attrs.evolve(cavity, variance=within)).second) > 1):
            within = np.maximum(within, least)  # G was too sharp for the finest grid.
        deviation, centre = np.sqrt(between), np.zeros(cavity.mean.size)
        grid = _grid(_step(np.sqrt(np.max(between / within)), FINEST_STEP), 1)
        for _ in range(MOST_MOVES):
            xi = centre + grid
            states = smoother.at(attrs.evolve(cavity, variance=within).shifted(deviation * xi))
            log_value, first, second = (part.reshape(xi.shape) for part in states[:3])
            weights = _normalised(s * log_value - xi**2 / 2, axis=0)[0]
            g, g_within, place = (np.vecdot(weights.T, part.T) for part in (first, -second, xi))
            # On a grid that holds all the weight, ⟨ξ⟩ = s·√V_b·g. An outlier's does not, and takes a Newton step.
            place += (s * deviation * g - place) / (1 + s * between * np.maximum(g_within, 0))
            if not (is_off := np.abs(place - centre) > OFF_CENTRE).any():
                break
            centre = np.where(is_off, place, centre)
        g_between = np.vecdot(weights.T, (first - g).T ** 2)
        return g, g_within - s * g_between, g_between

    def variable_side(
        self,
        prior: Prior,
        field: Field,
        log_weights: Array | None,
        between: Array | None,
        controls: Mapping[str, Array],
    ) -> Belief:
        """The mean of the states' beliefs, d_b between them, and ∂m/∂h = d_w + s·d_b."""
        s = controls["parisi"]
        if between is None:
            # Without a spread between states at the start, none would ever arise.
            log_belief = prior.log_belief(field, log_weights)
            variance = prior.moments(_normalised(log_belief, axis=-1)[0]).variance
            return Belief(log_belief, variance / 2, variance * (1 + s) / 2)
        frames, width = len(field.field), 1 + prior.is_complex
        h, within, between, s = (
            part.reshape(-1, width)
            for part in np.broadcast_arrays(field.field, field.precision + s * between, between, s)
        )
        points = np.asarray(prior.points)
        points = np.column_stack([points.real, points.imag][:width])
        logits = np.ascontiguousarray(prior.log_belief(Field(h, within), None)[:, 0].T)
        if log_weights is not None:
            logits += np.broadcast_to(log_weights, (frames, len(h) // frames, len(points))).reshape(len(h), -1).T
        log_belief, spread, variance = _over_states(logits, points, between[:, 0], s[:, 0])
        response = variance - (1 - s) * spread
        return Belief(log_belief.reshape(frames, -1, len(points)), *np.reshape([spread, response], (2, frames, -1)))


def _over_states(logits: Array, points: Array, between: Array, s: Array) -> tuple[Array, Array, Array]:
    """Of S symbols with the logits (M, S) at h: ln of the belief (S, M), and its variance between states and in all."""
    best = logits.argmax(axis=0)
    gaps = points[:, None] - points[best]
    distances = np.sqrt(np.vecdot(gaps, gaps) * between)
    # Where the best point wins in every state, Z^s only shifts ξ, and the average of each rival's odds is Gaussian.
    odds = logits - logits.max(axis=0) + s * between * np.vecdot(gaps, points[best])
    log_belief, spread = (odds + distances**2 / 2).T.copy(), np.zeros((best.size, points.shape[1]))
    margins = odds + distances * np.maximum(REACH, distances)
    unsure = np.flatnonzero(np.sum(margins > -SURE, axis=0) > 1)
    if unsure.size:
        xi, log_measure = _states(points, between[unsure], s[unsure])
        size = max(PIECE // (xi.shape[0] * len(points)), 1)
        for first in range(0, unsure.size, size):
            piece, part = unsure[first : first + size], slice(first, first + size) if xi.shape[1] > 1 else slice(1)
            shifts = np.moveaxis(xi[:, part] @ points.T, -1, 0) * np.sqrt(between[piece])
            beliefs, log_z = _normalised(logits[:, None, piece] + shifts, axis=0)
            weights = _normalised(s[piece] * log_z + log_measure[:, part], axis=0)[0]
            means = (points.T @ beliefs.reshape(len(points), -1)).reshape(-1, *weights.shape)
            means -= np.einsum("zs,dzs->ds", weights, means)[:, None]
            log_belief[piece] = np.log(np.einsum("zs,mzs->sm", weights, beliefs))
            spread[piece] = np.einsum("zs,dzs,dzs->sd", weights, means, means)
    belief = _normalised(log_belief.T, axis=0)[0]
    deviations = gaps - np.einsum("ms,msd->sd", belief, gaps)
    return log_belief, spread, np.einsum("ms,msd->sd", belief, deviations**2)


def _states(points: Array, between: Array, s: Array) -> tuple[Array, Array]:
    """Points ξ, (Z, S or 1, coordinates), and ln of their share of the normal measure, (Z, S or 1)."""
    deviation, width = np.sqrt(between), points.shape[1]
    apart = np.linalg.norm(points[:, None] - points, axis=-1)
    step = _step(deviation.max() * apart[apart > 0].min() / 2, FINEST_STEP if width == 1 else FINEST_PLANAR_STEP)
    # Z^s draws the states that believe in the point b towards ξ = s·√Γ_b·b.
    pull = np.max(s * deviation) * np.linalg.norm(points, axis=1).max()
    if pull < REACH:
        xi = _grid(step, width, REACH + np.floor(pull + OFF_CENTRE / 2))[:, None]
        return xi, -np.vecdot(xi, xi) / 2
    # Each point gets a grid of its own. Where grids overlap, they share the measure.
    centres = (s * deviation)[:, None] * points[:, None]
    xi = (centres[:, None] + _grid(step, width)[:, None]).reshape(-1, *centres.shape[1:])
    log_cover = _normalised(np.array([-np.vecdot(xi - centre, xi - centre) / 2 for centre in centres]), axis=0)[1]
    own = np.tile(np.sum(_grid(step, width) ** 2, axis=1), len(points))[:, None]
    return xi, -(np.vecdot(xi, xi) + own) / 2 - log_cover


def _step(sharpness: float, finest: float) -> float:
    """A step that resolves what turns over within 1/sharpness. It comes from a ladder, so that grids recur."""
    rungs = np.ceil(2 * np.log2(max(1.25 * sharpness, 1)))
    return max(WIDEST_STEP / 2 ** (float(rungs) / 2), finest)


@lru_cache(maxsize=64)
def _grid(step: float, width: int, reach: float = REACH) -> Array:
    """Points (Z, width) of a line or a disc."""
    line = step * np.arange(-int(reach / step), int(reach / step) + 1)
    xi = np.stack(np.meshgrid(*[line] * width), axis=-1).reshape(-1, width)
    return np.asarray(xi[np.vecdot(xi, xi) <= reach**2])


def _normalised(logits: Array, axis: int) -> tuple[Array, Array]:
    """Probabilities along an axis, and ln of the sum that they were divided by. None is so small as to be slow."""
    top = logits.max(axis=axis, keepdims=True)
    terms = logits - top
    np.exp(np.maximum(terms, -300, out=terms), out=terms)
    total = terms.sum(axis=axis, keepdims=True)
    terms /= total
    return terms, (top + np.log(total)).squeeze(axis)
