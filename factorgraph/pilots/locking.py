"""Whether a learned matrix has locked on a wrong one. Data fit as well with users swapped or turned; pilots do not."""

import numpy as np
from scipy import special

from ..diagnostics.false_alarms import WARNING_OF_A_BATCH
from ..numerics.arrays import Array
from .first_spectra import pilot_spacings
from .learning import Estimate, Link, residuals_of
from .varying import VaryingMatrix

#: Pilots whose residuals have less than this many times their due power never count against the matrix.
HARMLESS_MISFIT = 3.0
#: A median of several frames is about as sure as a mean of this share of them.
MEDIAN_EFFICIENCY = 0.6
#: Pilots tell turns apart up to half a cycle between neighbours, and the matrix is doubted beyond this.
AMBIGUOUS_TURN = 0.4
#: A matrix is not lost within this many frames beyond the outermost pilots,
NEAR_PILOTS = 16
#: nor while the symbols' variances stay below this share of their power.
SURE_DECISIONS = 1e-3


def misfits_pilots(link: Link, estimate: Estimate, has_impulses: Array) -> Array:
    """(B,): whether most frames of some user's pilots are far from what all other frames predict.

    Medians keep a glitch in one frame from counting, and in blocks with impulses, (B,), one in a row.
    """
    frames = link.blocks.pilot_frames
    residuals = residuals_of(link, estimate.cavity, estimate.sites.symbols)
    white = estimate.noise.whitener(link.present).of_vectors(residuals.values)[:, frames]
    is_present = residuals.present[:, frames]
    powers = np.abs(white) ** 2 / estimate.noise.level[:, None, None]
    by_frame = powers.sum(axis=2) / np.maximum(is_present.sum(axis=2), 1)
    if has_impulses.any():
        by_frame = np.where(has_impulses[:, None], _median(powers, is_present), by_frame)
    is_sent = (link.blocks.pilots != 0).mT & np.any(is_present, axis=2, keepdims=True).mT
    parts = 2 if np.iscomplexobj(white) else 1
    freedom = parts * white.shape[2] * np.maximum(MEDIAN_EFFICIENCY * is_sent.sum(axis=2), 1)
    by_chance = special.chdtri(freedom, WARNING_OF_A_BATCH / is_sent[..., 0].size) / freedom
    is_far = _median(by_frame[:, None], is_sent) > np.maximum(by_chance, HARMLESS_MISFIT)
    return np.asarray(is_far.any(axis=1))


def may_have_slipped(link: Link, estimate: Estimate) -> Array:
    """(B,): whether a matrix was followed far from the pilots, through decisions of which some are in doubt."""
    if not isinstance(estimate.prior, VaryingMatrix):
        return np.zeros(len(estimate.matrix), bool)
    tiling = estimate.prior.tiling
    places = tiling.places(link.blocks.pilot_frames)
    farthest = max(*places.min(axis=0), *(tiling.grid - places.max(axis=0) - 1))
    variances = np.einsum("bdkk->bk", estimate.symbols_covariance).real / link.blocks.data_frames.size
    return np.asarray((farthest > NEAR_PILOTS) & (variances.max(axis=1) > SURE_DECISIONS * link.power))


def _median(values: Array, is_counted: Array) -> Array:
    """Over the last axis; of all, where none is counted."""
    is_counted = is_counted | ~is_counted.any(axis=-1, keepdims=True)
    return np.asarray(np.nanmedian(np.where(is_counted, values, np.nan), axis=-1))


def may_be_aliased(link: Link, estimate: Estimate) -> Array:
    """(B,): whether a user's matrix turns so far between its pilots that it might as well turn the other way."""
    prior = estimate.prior
    is_aliased = np.zeros(len(estimate.matrix), bool)
    if not isinstance(prior, VaryingMatrix):
        return is_aliased
    symbols = np.zeros_like(estimate.sites.symbols[0])
    for block in np.flatnonzero(np.any(np.abs(prior.centres) * prior.tiling.shape > AMBIGUOUS_TURN, axis=(1, 2))):
        symbols[link.blocks.pilot_frames] = link.blocks.pilots[block]
        is_aliased[block] = np.any(
            np.abs(prior.centres[block]) * pilot_spacings(symbols, prior.tiling) > AMBIGUOUS_TURN
        )
    return is_aliased
