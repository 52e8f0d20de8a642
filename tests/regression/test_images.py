"""An image that is sparse in Haar wavelets, seen through a part of its Fourier transform."""

from functools import cache

import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator
from support import Doubt, allows, complex_normal, expects

import factorgraph as fg

USED_UP = "used up the observations"


@cache
def haar_step(size):
    return np.vstack([np.kron(np.eye(size // 2), pair) for pair in ([1, 1], [1, -1])]) / np.sqrt(2)


def haar(image, is_inverse=False):
    result = image.copy()
    sizes = 2 ** np.arange(1, len(image).bit_length())
    for size in sizes if is_inverse else sizes[::-1]:
        step = haar_step(size).T if is_inverse else haar_step(size)
        result[:size, :size] = step @ result[:size, :size] @ step.T
    return result


def ellipses(rng, size):
    across, down = np.meshgrid(*[np.linspace(-1, 1, size)] * 2)
    image = np.zeros((size, size))
    for _ in range(6):
        centre = rng.uniform(-0.5, 0.5, 2)
        radii = rng.uniform(0.1, 0.6, 2)
        image += rng.uniform(0.2, 1) * (np.hypot((across - centre[0]) / radii[0], (down - centre[1]) / radii[1]) < 1)
    return image


def thinning(start):
    return lambda frequency: (start / np.maximum(frequency, start)) ** 1.5


def errors(size, density):
    """Ours and that of zero filling, and the result. The mask has this density at each frequency."""
    rng = np.random.default_rng(0)
    signal = haar(ellipses(rng, size)).ravel()
    frequency = np.hypot(*np.meshgrid(*[np.fft.fftfreq(size)] * 2))
    is_kept = rng.random((size, size)) < density(frequency)

    def forward(coefficients):
        return np.fft.fft2(haar(coefficients.reshape(size, size), is_inverse=True), norm="ortho")[is_kept]

    def adjoint(samples):
        spectrum = np.zeros((size, size), complex)
        spectrum[is_kept] = samples.ravel()
        return haar(np.fft.ifft2(spectrum, norm="ortho")).ravel()

    rows = int(is_kept.sum())
    y = forward(signal) + 0.01 * complex_normal(rng, rows)
    result = fg.infer(LinearOperator((rows, size**2), forward, adjoint, dtype=complex), y, prior=fg.SpikeAndSlab())
    return np.sum((result.mean - signal) ** 2), np.sum((adjoint(y).real - signal) ** 2), result


@allows(Doubt.NO_CONVERGENCE)
def test_too_few_rows_still_beat_zero_filling_with_a_warning():
    with expects(Doubt.STRUCTURED_MATRIX, USED_UP):
        ours, zero_filling, result = errors(32, thinning(0.12))
    assert result.backend == "vamp"
    assert ours < zero_filling
    assert ours < result.variance.sum()


@expects(Doubt.STRUCTURED_MATRIX)
@pytest.mark.parametrize(("size", "fully_measured"), [(32, 0.22), (64, 0.12)])
def test_more_rows_find_the_image(size, fully_measured):
    ours, zero_filling, _ = errors(size, thinning(fully_measured))
    assert ours < zero_filling / 10


@expects(Doubt.STRUCTURED_MATRIX)
@allows(Doubt.NO_CONVERGENCE)
def test_a_uniform_mask_warns_although_only_the_coarse_columns_overlap_unevenly():
    ours, zero_filling, result = errors(32, lambda frequency: np.where(frequency > 0, 0.35, 1))
    assert result.variance.sum() < ours < zero_filling
