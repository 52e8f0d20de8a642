"""The first estimate of blocks' matrices and noise, before any frame is detected."""

from typing import NamedTuple

import numpy as np

from ..numerics.arrays import Array, put_frames, take_frames
from . import tracking
from .constant import ConstantMatrix
from .empty import empty_frames
from .first_spectra import first_prior
from .learning import Estimate, Link, residuals_of
from .noise import BlockNoise, shows_colour_beside_signal
from .noise_kind import newly_coloured
from .noise_rule import Learns
from .sites import MatrixSites, cavities, sites_of_known
from .tiles import Tiling
from .varying import VaryingMatrix

#: A constant matrix is first fitted as if the noise were this share of the observations' power.
FIRST_NOISE_SHARE = 0.01
#: The first shape of a coloured noise is loaded with this many times the power of a user.
LOADING = 2.0
#: The spectra and the covariance of a varying matrix's pilots are fitted by turns, this many times.
COLOURED_STARTS = 2


class Start(NamedTuple):
    #: Less its empty frames.
    link: Link
    estimate: Estimate
    #: Whether the noise level is a mere guess, so that the first detection must find its own.
    is_level_guessed: bool


def start_of(link: Link, varies: bool) -> Start:
    sites = _sites_of_pilots(link)
    return _of_varying(link, sites) if varies else _of_constant(link, sites)


def restarted_with_colour(link: Link, last: Estimate) -> Estimate:
    """Back at the pilots alone, but with the covariance that the last estimate's residuals show."""
    residuals = residuals_of(link, last.cavity, last.sites.symbols, last.symbols_covariance)
    noise = link.rule.next_noise(last.noise._replace(is_coloured=np.ones_like(last.noise.is_coloured)), residuals)
    sites = _sites_of_pilots(link)
    if isinstance(last.prior, VaryingMatrix):
        return _estimate(link, sites, _varying_prior(link, sites, noise), noise)
    return _estimate(link, sites, last.prior, noise)


def _sites_of_pilots(link: Link) -> MatrixSites:
    blocks = link.blocks
    symbols = np.zeros((*blocks.observations.shape[:2], blocks.pilots.shape[2]), blocks.observations.dtype)
    symbols[:, blocks.pilot_frames] = blocks.pilots
    weights = link.rule.weights.copy()
    weights[:, blocks.data_frames] = 0
    return sites_of_known(symbols, blocks.observations, weights)


def _of_constant(link: Link, sites: MatrixSites) -> Start:
    """There may be no more pilots than users, and so no residuals to show the noise."""
    blocks, rule, _, _ = link
    y = blocks.observations
    users = blocks.pilots.shape[2]
    heard = y[:, blocks.pilot_frames]
    observed_power = np.sum(np.abs(heard) ** 2, axis=(1, 2)) / np.count_nonzero(heard, axis=(1, 2))
    sent_power = np.mean(np.sum(np.abs(blocks.pilots) ** 2, axis=2), axis=1)
    noise = rule.stated or rule.white_noise(FIRST_NOISE_SHARE * observed_power, y)
    is_present = rule.weights > 0
    is_dead = ~is_present.any(axis=1, keepdims=True)
    is_whole = np.all(is_present | is_dead, axis=2)
    if rule.learns is Learns.COVARIANCE_IF_COLOURED:
        noise = _with_first_shape(
            noise, rule.shared(shows_colour_beside_signal(y, is_whole, users)), y, is_whole, users
        )
    elif rule.learns is Learns.COVARIANCE:
        noise = _with_first_shape(noise, np.ones(len(y), bool), y, is_whole, users)
    prior = ConstantMatrix(np.outer(observed_power / sent_power / noise.level, np.ones(users)))
    return Start(link, _estimate(link, sites, prior, noise), is_level_guessed=rule.stated is None)


def _with_first_shape(noise: BlockNoise, is_coloured: Array, y: Array, is_whole: Array, users: int) -> BlockNoise:
    """One that suppresses the directions which are much stronger than a user's, and leaves the others nearly alone.

    Under white noise, wrong symbols would explain an interferer away. Under the covariance of y itself, the error of a
    matrix from few pilots would be as large as the signal.
    """
    if not is_coloured.any():
        return noise
    whole = y * is_whole[..., None]
    covariance = whole.mT @ whole.conj()
    sources = np.linalg.eigvalsh(covariance)[:, -users - 1 :]
    user_power = sources[:, : max(sources.shape[1] - 1, 1)].mean(axis=1) + np.finfo(float).tiny
    loaded = covariance / user_power[:, None, None] + LOADING * np.eye(y.shape[2])
    shape = loaded @ loaded
    shape /= np.einsum("bnn->bn", shape).real.mean(axis=1)[:, None, None]
    return BlockNoise(noise.level, np.where(is_coloured[:, None, None], shape, noise.shape), is_coloured)


def _of_varying(link: Link, sites: MatrixSites) -> Start:
    """The pilots are many, and their residuals give the noise."""
    blocks, rule, power, _ = link
    if rule.stated is None:
        prior, level = first_prior(sites, blocks.observations, Tiling.of(blocks.block_shape), power)
        noise = rule.white_noise(level, blocks.observations)
        prior = prior._replace(powers=prior.powers * (level / noise.level)[:, None])
    else:
        noise = rule.stated
        prior = _varying_prior(link, sites, noise)
    estimate = _estimate(link, sites, prior, noise)

    pilots_alone = link._replace(rule=rule._replace(weights=sites.weights))
    coloured = np.flatnonzero(newly_coloured(pilots_alone, estimate) | (rule.learns is Learns.COVARIANCE))
    for _ in range(COLOURED_STARTS if coloured.size else 0):
        again = restarted_with_colour(take_frames(pilots_alone, coloured), take_frames(estimate, coloured))
        estimate = put_frames(estimate, coloured, again)

    is_empty = empty_frames(blocks, sites.symbols, rule.weights, estimate.noise.level)
    link = link._replace(rule=rule._replace(weights=rule.weights * ~is_empty[..., None]))
    return Start(link, estimate, is_level_guessed=False)


def _varying_prior(link: Link, sites: MatrixSites, noise: BlockNoise) -> VaryingMatrix:
    """From the pilots, once they are whitened."""
    white = noise.whitener(link.present).of_vectors(link.blocks.observations)
    white_sites = sites_of_known(sites.symbols, white, sites.weights)
    prior, level = first_prior(white_sites, white, Tiling.of(link.blocks.block_shape), link.power)
    return prior._replace(powers=prior.powers * (level / noise.level)[:, None])


def _estimate(link: Link, sites: MatrixSites, prior: ConstantMatrix | VaryingMatrix, noise: BlockNoise) -> Estimate:
    blocks, _, users = sites.symbols.shape
    spans = None
    if isinstance(prior, VaryingMatrix):
        spans = tracking.first_spans(link.blocks.pilot_frames, prior.tiling, blocks)
        prior = tracking.widened(prior, spans)
    belief = prior.belief(sites)
    return Estimate(
        sites,
        prior,
        noise,
        matrix=belief.mean,
        cavity=cavities(belief, sites),
        symbols_covariance=np.zeros((blocks, link.blocks.data_frames.size, users, users), belief.mean.dtype),
        last_change=np.zeros_like(belief.mean),
        pace=np.ones(blocks),
        spans=spans,
        rounds_on_span=np.zeros(blocks, int),
    )
