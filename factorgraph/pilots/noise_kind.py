"""What kind of noise blocks' residuals show: white or coloured, Gaussian or not."""

import numpy as np

from ..numerics.arrays import Array, probe_generator
from .learning import Estimate, Link, residuals_of
from .noise import shows_colour
from .noise_rule import Learns
from .other_noise import is_worth_a_mixture


def newly_coloured(link: Link, estimate: Estimate) -> Array:
    """(B,): the blocks whose noise has been taken as white, and whose residuals show that it is not."""
    is_open = link.rule.learns is Learns.COVARIANCE_IF_COLOURED and not estimate.noise.is_coloured.all()
    if not (is_open and link.blocks.has_frames_for_colour(link.rule.pool)):
        return np.zeros_like(estimate.noise.is_coloured)
    residuals = residuals_of(link, estimate.cavity, estimate.sites.symbols, estimate.symbols_covariance)
    is_coloured = shows_colour(residuals.as_one_block() if link.rule.pool else residuals)
    return np.asarray(is_coloured & ~estimate.noise.is_coloured & link.rule.is_above_rounding(estimate.noise))


def are_worth_a_mixture(link: Link, estimate: Estimate) -> Array:
    """(B,): the blocks whose noise is so far from Gaussian that a slower detector pays."""
    residuals = residuals_of(link, estimate.cavity, estimate.sites.symbols)
    white = estimate.noise.whitener(link.present).of_vectors(residuals.values)
    # Rows of unequal levels would pass for a mixture.
    deviations = (
        np.linalg.norm(white, axis=1, keepdims=True) / np.sqrt(np.maximum(residuals.present.sum(1), 1))[:, None]
    )
    white = white / np.where(deviations > 0, deviations, 1)
    is_above_rounding = link.rule.is_above_rounding(estimate.noise)
    if link.rule.pool:
        return np.full(len(white), is_above_rounding.all() and is_worth_a_mixture(white[residuals.present]))
    blocks = zip(is_above_rounding, white, residuals.present, strict=True)
    return np.array([has_noise and is_worth_a_mixture(values[present]) for has_noise, values, present in blocks])


def drawn_noise(link: Link, detected: Estimate, new: Estimate, draws: Array) -> list[Array]:
    """A draw of each block's white noise, with the matrix's error, in the data frames' rows that are present.

    `draws`, (B, D, K), are of the symbols that were `detected` with an estimate. A NaN is drawn from its belief.
    """
    data = link.blocks.data_frames
    values, vectors = np.linalg.eigh(new.symbols_covariance)
    white = probe_generator().standard_normal((2, *draws.shape))
    unit = (white[0] + 1j * white[1]) / np.sqrt(2) if link.has_complex_symbols else white[0]
    gaussian = new.sites.symbols[:, data] + np.matvec(vectors, np.sqrt(np.maximum(values, 0)) * unit)
    symbols = new.sites.symbols.copy()
    symbols[:, data] = np.where(np.isnan(draws), gaussian, draws)
    present = np.broadcast_to(link.rule.weights > 0, link.blocks.observations.shape)
    residuals = present * (link.blocks.observations - np.matvec(detected.cavity.mean, symbols))
    residuals = detected.noise.whitener(link.present).of_vectors(residuals)
    return [own[is_there] for own, is_there in zip(residuals[:, data], present[:, data], strict=True)]
