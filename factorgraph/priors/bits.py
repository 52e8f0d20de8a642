"""Between LLRs on the bits and weights on the points."""

import numpy as np
from scipy import special

from ..numerics.arrays import Array
from .base import Prior

#: A bit's value this improbable, in the logarithm, has lost the other bits' weights in rounding.
RULED_OUT = -1e3


def check_llr(llr: Array | None, bits: int) -> None:
    if llr is not None and (np.isnan(llr).any() or (bits > 1 and llr.shape[-1:] != (bits,))):
        raise ValueError(f"llr must be free of NaN and shaped (…, K, {bits}); its shape is {llr.shape}")


def with_bit_llr(log_weights: Array | None, labels: Array, llr: Array | None) -> Array | None:
    """Log-weights (…, K, M) after independent LLRs on each bit, (…, K, bits) or (…, K) for one bit."""
    if llr is None:
        return log_weights
    by_bit = np.atleast_1d(llr)[..., None] if labels.shape[1] == 1 else llr
    log_chances = special.log_expit(np.stack([by_bit, -by_bit], axis=-1))
    total = np.asarray(sum(log_chances[..., bit, :].take(values, axis=-1) for bit, values in enumerate(labels.T)))
    total = total if log_weights is None else total + log_weights
    if np.isneginf(total).all(axis=-1).any():
        raise ValueError("llr and the weights together rule out every point of some symbol")
    return total


def extrinsic_llr(prior: Prior, log_likelihood: Array, log_weights: Array | None) -> Array:
    """ln P(y | bit 0)/P(y | bit 1), shaped as `Prior.bit_llr` gives it.

    The other bits keep their prior. Where that rules out one value of this bit, they are weighted as under the other.
    """
    labels = prior.labels
    if len(labels) == 2 or (log_weights is None and len(labels) == 2 ** labels.shape[1]):
        return prior.bit_llr(log_likelihood)
    weights = np.zeros(len(labels), log_likelihood.dtype) if log_weights is None else log_weights
    weights, ratios = weights - weights.max(axis=-1, keepdims=True), []
    for bit in labels.T:
        sides = []
        for own, other in ((bit == 0, bit == 1), (bit == 1, bit == 0)):
            signs = 1.0 - 2 * labels
            twins = np.flatnonzero(other)[np.argmax(signs[own] @ signs[other].T, axis=1)]
            given = weights[..., own]
            for stand_in in (weights[..., twins], 0):
                given = np.where(given.max(axis=-1, keepdims=True) < RULED_OUT, stand_in, given)
            sides.append(np.logaddexp.reduce(log_likelihood[..., own] + special.log_softmax(given, axis=-1), axis=-1))
        ratios.append(sides[0] - sides[1])
    return np.stack(ratios, axis=-1)


def information(llr: Array, bits: Array) -> Array:
    """What a decoder gets from each bit if it takes the LLR at its word: at most 1; far below 0 if sure and wrong."""
    return np.asarray(1 + special.log_expit(np.where(bits, -llr, llr)) / np.log(2))
