"""Exact sums on matrices that are mostly zeros: what a long band costs, and what low-density spreading gains."""

from functools import partial
from typing import Any

import numpy as np
from factorgraph_models import CDMA
from scipy import sparse

import factorgraph as fg
from factorgraph import Array
from factorgraph.priors.bits import information

from .measure import Figures, Setting, in_new_process, seconds

TAPS, VARIANCE, SYMBOLS = np.array([1, 2, 3, 2, 1]) / np.sqrt(19), 0.1, 100_000


def band(symbols: int) -> tuple[Any, Array, Array]:
    """A five-tap channel, ±1 symbols and their observations."""
    rng = np.random.default_rng(0)
    matrix = sparse.diags_array(TAPS, offsets=-np.arange(TAPS.size), shape=(symbols, symbols), format="csr")
    sent = rng.choice([-1.0, 1.0], symbols)
    return matrix, sent, matrix @ sent + rng.normal(0, VARIANCE**0.5, symbols)


def bits(result: fg.Result, sent: Array) -> str:
    return f"{information(result.llr, sent < 0).mean():.3f}"


def long_band(_: Setting) -> Figures:
    (matrix, sent, y), (longer, _sent, longer_y) = band(SYMBOLS), band(10 * SYMBOLS)
    for what, noise in {"told the noise": fg.Gaussian(VARIANCE), "told nothing": None}.items():
        run = partial(fg.infer, matrix, y, likelihood=noise)
        short, long = seconds(run, partial(fg.infer, longer, longer_y, likelihood=noise), rounds=1)
        figures = f"{short:.1f} s, {bits(run(), sent)} bits; {long / short:.1f} times as long at ten times the size"
        yield f"{SYMBOLS:,} symbols, five taps, {what}", figures
    peaks = [
        in_new_process(f"from benchmarks.sparse import band\nfg.infer(*band({symbols})[::2])")[1]
        for symbols in (SYMBOLS // 100, SYMBOLS, 10 * SYMBOLS)
    ]
    yield (
        "peak memory of the process",
        "{:.0f} MB at 1000 symbols, {:.0f} at 100,000, {:.0f} at a million".format(*peaks),
    )


def low_density_spreading(_: Setting) -> Figures:
    """Information in bits, over 40 frames. The default is told nothing, and the others the noise."""
    for users, each, variance in ((600, 3, 0.2), (900, 2, 0.1), (900, 3, 0.1), (1200, 3, 0.1)):
        sample = CDMA(users=users, chips=600, chips_per_user=each, noise_variance=variance).sample(0, frames=40)
        run = partial(fg.infer, sample.matrix, sample.observations)
        results = [run(), *(run(likelihood=fg.Gaussian(variance), backend=name) for name in ("dense", "lmmse"))]
        figures = ", ".join(f"{result.backend} {bits(result, sample.symbols)}" for result in results)
        yield f"{users} users on {each} of 600 chips, noise {variance}", figures
