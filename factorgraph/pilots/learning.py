"""The rounds in which blocks learn their matrices and their noise, between one detection and the next.

Each frame is detected with its *cavity*: the matrix that the pilots and all other frames give, whose error adds to the
noise. T. Minka, "Expectation propagation for approximate Bayesian inference", UAI 2001.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..likelihoods import Likelihood
from ..likelihoods.covariance_fit import symbol_covariances
from ..numerics.arrays import Array, Moments, put_frames, take_frames
from . import tracking
from .constant import ConstantMatrix
from .noise import BlockNoise, Residuals
from .noise_rule import NoiseRule
from .other_noise import working_residuals
from .sites import MatrixBelief, MatrixSites, cavities, sites_of_detected, sites_of_known
from .unknown_matrix import Blocks
from .varying import VaryingMatrix

#: The pace falls or rises by these factors where the cosine between two changes is beyond minus or plus this.
TURNED = 0.3
SLOWING = 0.6
QUICKENING = 1.15
SLOWEST_PACE = 0.2
FASTEST_PACE = 2.0
#: Below this pace the prior is left as it is, in case it is what swings.
SWINGING_PACE = 0.4


class Estimate(NamedTuple):
    """Of B blocks. Every array has the blocks first."""

    sites: MatrixSites
    prior: ConstantMatrix | VaryingMatrix
    noise: BlockNoise
    #: From all frames, (B, T or 1, N, K), and for each frame from all the others.
    matrix: Array
    cavity: MatrixBelief
    #: (B, D, K, K): V of the data frames, as they were last detected.
    symbols_covariance: Array
    #: How the last round changed `matrix`, and (B,) the share of the next round's change that is to be taken.
    last_change: Array
    pace: Array
    #: (B, 2, 2): the part of a varying matrix's block that has been heard. See `tracking`.
    spans: Array | None = None
    #: (B,): how many rounds those have stood.
    rounds_on_span: Array = np.zeros(1, int)

    @property
    def may_grow(self) -> Array:
        return np.asarray(self.rounds_on_span % tracking.ROUNDS_A_SPAN == 0)

    @property
    def is_tracking(self) -> Array:
        """(B,): whether some frames are still too far from the pilots to have been heard."""
        if self.spans is None:
            return np.zeros(len(self.matrix), bool)
        assert isinstance(self.prior, VaryingMatrix)
        return np.asarray(tracking.are_partial(self.spans, self.prior.tiling).any(axis=1))


class Link(NamedTuple):
    """What is given of some blocks. `take_frames` takes some of them."""

    blocks: Blocks
    rule: NoiseRule
    #: E|x|², and whether the symbols are complex.
    power: float
    has_complex_symbols: bool

    @property
    def present(self) -> Array | None:
        """(B, T, N), where the rows of a frame differ; else None."""
        return self.rule.weights > 0 if self.rule.weights.shape[2] > 1 else None

    def matrix_error(self, estimate: Estimate) -> Array:
        """What the cavity's error adds to each frame's noise, on average and over the level: (B, T, groups)."""
        return np.asarray(self.power * estimate.cavity.variances.sum(axis=3))


def next_estimate(link: Link, old: Estimate, belief: Moments, noises: Sequence[Likelihood] = ()) -> Estimate:
    """From the data frames' beliefs, (B, D, K), under Gaussian noise or else under each block's own in `noises`."""
    link, spans = _within_reach(link, old)
    blocks = link.blocks
    data = blocks.data_frames
    symbols = old.sites.symbols.copy()
    symbols[:, data] = belief.mean
    y = blocks.observations
    noise = old.noise
    if noises:
        y, noise = _as_if_gaussian(link, old, symbols, belief.variance, noises)
    covariance, absorbed = _symbols_covariance(link, old._replace(noise=noise), belief.variance)

    y, weights = _with_gaps_filled(link, old, symbols, y)
    sites = sites_of_known(symbols, y, weights.copy())
    detected = sites_of_detected(
        old.cavity.of_frames(data), y[:, data], weights[:, data], symbols[:, data], covariance, absorbed
    )
    sites.weights[:, data] = detected.weights
    sites.fields[:, data] = detected.fields

    sites = sites.damped(old.sites, old.matrix, old.pace)
    if not noises:
        # The beliefs go with the matrices that they were detected with.
        noise = link.rule.next_noise(noise, residuals_of(link, old.cavity, symbols, covariance))
        noise = noise.damped(old.noise, old.pace)
    before = MatrixBelief(old.matrix, old.cavity.covariance[:, data])
    prior = _next_prior(old, spans, noise, before, sites)
    fitted = prior.belief(sites)
    change = fitted.mean - old.matrix
    pace = _next_pace(old, change)
    return Estimate(
        sites,
        prior,
        noise,
        fitted.mean,
        cavities(fitted, sites),
        covariance,
        change,
        pace,
        spans,
        old.rounds_on_span + 1,
    )


def _within_reach(link: Link, old: Estimate) -> tuple[Link, Array | None]:
    """Without the frames that are too far from those heard so far; and the spans of those that are left."""
    if old.spans is None or not old.is_tracking.any():
        return link, old.spans
    assert isinstance(old.prior, VaryingMatrix)
    spans = np.where(old.may_grow[:, None, None], tracking.grown(old.spans, old.prior.tiling), old.spans)
    weights = link.rule.weights * tracking.frames_within(spans, old.prior.tiling)[..., None]
    return link._replace(rule=link.rule._replace(weights=weights)), spans


def _next_prior(
    old: Estimate, spans: Array | None, noise: BlockNoise, belief: MatrixBelief, sites: MatrixSites
) -> ConstantMatrix | VaryingMatrix:
    white, white_sites = _in_white_coordinates(belief, sites, noise)
    prior = old.prior.refitted(white, white_sites)
    if (swinging := np.flatnonzero(old.pace < SWINGING_PACE)).size:
        prior = put_frames(prior, swinging, take_frames(old.prior, swinging))
    if (tracked := np.flatnonzero(old.is_tracking)).size:
        assert isinstance(old.prior, VaryingMatrix) and old.spans is not None and spans is not None
        followed = tracking.followed(old.prior, white.mean, old.spans, spans)
        followed = followed._replace(powers=old.prior.powers * (old.noise.level / noise.level)[:, None])
        prior = put_frames(prior, tracked, take_frames(followed, tracked))
    return prior


def _next_pace(old: Estimate, change: Array) -> Array:
    """Slower where a change undoes the one before, as it does when all frames overshoot together."""
    before, now = (part.reshape(len(part), -1) for part in (old.last_change, change))
    lengths = np.sqrt(squared_sizes(before)) * np.sqrt(squared_sizes(now))
    cosine = np.vecdot(before, now).real / np.where(lengths > 0, lengths, 1)
    factor = np.where(cosine < -TURNED, SLOWING, np.where(cosine > TURNED, QUICKENING, 1.0))
    factor[old.is_tracking] = 1
    return np.asarray(np.clip(factor * old.pace, SLOWEST_PACE, FASTEST_PACE))


def squared_sizes(matrices: Array) -> Array:
    """Σ|entry|² of each block, (B,)."""
    by_block = matrices.reshape(len(matrices), -1)
    return np.asarray(np.vecdot(by_block, by_block).real)


def residuals_of(link: Link, cavity: MatrixBelief, symbols: Array, covariance: Array | None = None) -> Residuals:
    """Of all frames, given the data frames' `covariance`, (B, D, K, K)."""
    weights = link.rule.weights
    precision = weights / (1 + weights * cavity.error(symbols))
    scales = np.sqrt(precision)
    values = scales * (link.blocks.observations - np.matvec(cavity.mean, symbols))
    matrices = scales[..., None] * cavity.mean
    weighted = np.zeros_like(matrices)
    if covariance is not None:
        weighted[:, link.blocks.data_frames] = matrices[:, link.blocks.data_frames] @ covariance
    trust = np.mean(precision / np.where(weights > 0, weights, 1), axis=2)
    return Residuals(values, np.broadcast_to(weights > 0, values.shape), matrices, weighted, trust)


def _with_gaps_filled(link: Link, estimate: Estimate, symbols: Array, y: Array) -> tuple[Array, Array]:
    """Under coloured noise a missing row takes what the others predict of it. Gives the weights too.

    If each row were fitted to its own frames, an interferer would leave errors that whitening cannot cancel.
    """
    present = link.present
    weights = link.rule.weights
    noise = estimate.noise
    if present is None or not noise.is_coloured.any():
        return y, weights
    whitener = noise.whitener(present)
    assert whitener.factor is not None
    fields = np.matvec(estimate.matrix, symbols)
    white = whitener.of_vectors(present * (y - fields))
    predicted = fields + np.matvec(whitener.factor.conj().mT, white) @ noise.shape.mT
    is_filled = noise.is_coloured[:, None, None] & ~present & present.any(axis=2, keepdims=True)
    return np.where(is_filled, predicted, y), np.where(is_filled, 1, weights)


def _symbols_covariance(link: Link, estimate: Estimate, variances: Array) -> tuple[Array, Array]:
    """V of the data frames, (B, D, K, K), and the share of the noise that each has absorbed, (B, D, 1)."""
    data = link.blocks.data_frames
    weights = link.rule.weights
    noise = estimate.noise
    precision = weights / (1 + weights * link.matrix_error(estimate)) / noise.level[:, None, None]
    matrices = noise.whitener(link.present).of_matrices(estimate.cavity.mean)
    matrices = (np.sqrt(precision)[..., None] * matrices)[:, data]
    gram = matrices.conj().mT @ matrices
    # Real symbols are seen in both parts of a complex row, each of which has half of the noise.
    is_seen_twice = np.iscomplexobj(gram) and not link.has_complex_symbols
    covariance = symbol_covariances(2 * gram.real if is_seen_twice else gram, variances, link.power)
    absorbed = np.einsum("btij,btji->bt", gram, covariance).real / matrices.shape[2]
    return covariance, absorbed[..., None]


def _in_white_coordinates(
    belief: MatrixBelief, sites: MatrixSites, noise: BlockNoise
) -> tuple[MatrixBelief, MatrixSites]:
    whitener = noise.whitener()
    scale = noise.level[:, None, None, None] ** -0.5
    return (
        belief._replace(mean=whitener.of_matrices(belief.mean) * scale),
        sites._replace(fields=whitener.of_matrices(sites.fields) * scale),
    )


def _as_if_gaussian(
    link: Link, estimate: Estimate, symbols: Array, variances: Array, noises: Sequence[Likelihood]
) -> tuple[Array, BlockNoise]:
    """Observations and a Gaussian noise that give the matrix the score and the information of the true ones."""
    data = link.blocks.data_frames
    noise = estimate.noise
    whitener = noise.whitener(link.present)
    # A pilot's cavity may know next to nothing, so its score is taken at the fitted matrix.
    field = np.matvec(estimate.matrix, symbols)
    field[:, data] = np.matvec(estimate.cavity.mean[:, data], symbols[:, data])
    _, absorbed = _symbols_covariance(link, estimate, variances)
    error = link.matrix_error(estimate)[:, data].mean(axis=(1, 2))
    field_variance = noise.level * (error + absorbed.mean(axis=(1, 2)))
    residuals, level = working_residuals(
        noises,
        whitener.of_vectors(link.blocks.observations),
        whitener.of_vectors(field),
        field_variance,
        np.broadcast_to(link.rule.weights > 0, field.shape),
    )
    return field + whitener.undone(residuals), noise._replace(level=np.maximum(level / (1 + error), link.rule.floor))
