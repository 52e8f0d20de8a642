"""The yardsticks: detection as one would first write it in NumPy. They stay untuned."""

import numpy as np

from factorgraph import Array


def plain_loop(matrix: Array, observations: Array, iterations: int = 10) -> Array:
    """The posterior means, for codes of ±1/√N."""
    load = matrix.shape[1] / matrix.shape[0]
    g = 0 * observations
    m = np.zeros(observations.shape[:-1] + matrix.shape[1:], observations.dtype)
    for _ in range(iterations):
        u = m @ matrix.T - load * (1 - m * m).mean(axis=-1)[..., None] * g
        d = observations - u
        v = (d * d).mean(axis=-1)[..., None]
        g = d / v
        m = np.tanh(g @ matrix + m / v)
    return m


def plain_trial(rng: np.random.Generator) -> float:
    """The bit error rate of one trial at the paper's point."""
    codes, sent = rng.choice([1.0, -1.0], size=(2000, 500)) / 2000**0.5, rng.choice([1.0, -1.0], size=500)
    return float((plain_loop(codes, rng.normal(codes @ sent, 0.5)) * sent < 0).mean())


def plain_lmmse(matrix: Array, observations: Array, variance: float, points: Array, labels: Array) -> Array:
    """One frame's LLRs, (K, bits), from linear MMSE."""
    adjoint = matrix.conj().T
    weights = np.linalg.solve(adjoint @ matrix + variance * np.eye(matrix.shape[1]), adjoint)
    gains = np.diag(weights @ matrix).real
    estimates = weights @ observations / gains
    fits = -(np.abs(estimates[:, None] - points) ** 2) / (1 / gains - 1)[:, None]
    ratios = [
        np.logaddexp.reduce(fits[:, bit == 0], axis=1) - np.logaddexp.reduce(fits[:, bit == 1], axis=1)
        for bit in labels.T
    ]
    return np.stack(ratios, axis=-1)
