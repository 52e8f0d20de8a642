"""Sparse signals, and matrices whose entries are not independent."""

import time
from collections.abc import Iterator

import numpy as np
from factorgraph_models import Sensing
from scipy import fft, linalg
from scipy.sparse.linalg import LinearOperator

import factorgraph as fg
from factorgraph import Array
from factorgraph.priors.bits import information

from .measure import Figures, Setting, in_new_process, seconds


def against_lasso(_: Setting) -> Figures:
    from sklearn.linear_model import LassoCV

    model = Sensing(measurements=2000, unknowns=4000)
    row = fg.simulate(model, trials=40, tolerance=1e-6, dtype=np.float64).results[0]
    theory = fg.DensityEvolution.of(model).run().mse
    yield (
        "2000×4000, told nothing, 40 trials",
        f"{row.mse:.5f} ± {row.margin_by_iteration[-1]:.5f}; theory {theory:.5f}",
    )
    sample, found = model.sample(0), {}

    def ours() -> None:
        found["ours"] = fg.infer(sample.matrix, sample.observations, prior=fg.SpikeAndSlab()).estimate

    def lasso() -> None:
        found["LassoCV"] = LassoCV(fit_intercept=False).fit(sample.matrix, sample.observations).coef_

    times = seconds(ours, lasso, rounds=1)
    errors = ", ".join(f"{name} {np.mean((x - sample.symbols) ** 2):.5f}" for name, x in found.items())
    yield "one of them", f"{errors}; {times[1] / times[0]:.0f} times as fast ({times[0]:.2f} s)"


def scrambled_transform(size: int) -> tuple["LinearOperator[np.float64]", Array]:
    """diag(gains)·DCT·diag(signs), whose gains span a factor of 30, and those gains."""
    rng = np.random.default_rng(0)
    gains, signs = rng.permutation(np.geomspace(1, 30, size)), rng.choice([-1.0, 1.0], size)
    gains /= np.sqrt(np.mean(gains**2))

    def forward(x: Array) -> Array:
        return np.asarray(gains * fft.dct(signs * x.ravel(), norm="ortho"))

    def adjoint(y: Array) -> Array:
        return np.asarray(signs * fft.idct(gains * y.ravel(), norm="ortho"))

    return LinearOperator((size, size), matvec=forward, rmatvec=adjoint, dtype=float), gains


def blind_on_a_transform(size: int, variance: float, frames: int) -> str:
    (matrix, gains), rng = scrambled_transform(size), np.random.default_rng(1)
    rates, times = [], []
    for symbols in rng.choice([-1.0, 1.0], (frames, size)):
        y, began = matrix @ symbols + rng.normal(0, variance**0.5, size), time.perf_counter()
        rates.append(np.mean(fg.infer(matrix, y).estimate != symbols))
        times.append(time.perf_counter() - began)
    theory = fg.DensityEvolution(fg.Gaussian(variance), 1, singular_values=gains).run().ber
    return f"error rate {np.mean(rates):.3g}, theory {theory:.3g}; {np.median(times):.1f} s a frame;"


def large_operator(_: Setting) -> Figures:
    for variance in (0.1, 0.08):
        call = f"from benchmarks.structured import blind_on_a_transform as run; print(run(2**17, {variance}, 4))"
        printed, peak = in_new_process(call)
        yield f"K = 131,072, noise variance {variance}, four frames", f"{printed} {peak:.0f} MB"


def _kinds(rows: int, columns: int) -> Iterator[tuple[str, Array]]:
    rng = np.random.default_rng(0)

    def normal(*shape: int) -> Array:
        return rng.normal(size=shape or (rows, columns))

    def correlator(size: int) -> Array:
        return np.linalg.cholesky(linalg.toeplitz(0.7 ** np.arange(size)))

    rank = min(rows, columns)
    left, right = np.linalg.qr(normal(rows, rank))[0], np.linalg.qr(normal(columns, rank))[0].T
    yield "independent entries", normal()
    yield "condition number 30", left * np.geomspace(1, 30, rank) @ right
    yield "condition number 10,000", left * np.geomspace(1, 1e4, rank) @ right
    yield "zeros and ones", rng.integers(2, size=(rows, columns))
    yield "correlated rows", correlator(rows) @ normal()
    yield "correlated columns", normal() @ correlator(columns).T
    yield "half the rank", normal(rows, rank // 2) @ normal(rank // 2, columns)
    yield "three taps", sum(tap * np.eye(rows, columns, -lag) for lag, tap in enumerate((1, 2, 1)))
    yield "a long blur", linalg.toeplitz(np.exp(-np.arange(rows + columns) / 3))[:rows, :columns]


def against_linear(_: Setting) -> Figures:
    """±1 symbols at a noise variance of 0.1. Linear MMSE is told it."""
    for rows, columns, frames in ((120, 90, 100), (60, 120, 60), (800, 600, 8), (3000, 2600, 1)):
        for what, matrix in _kinds(rows, columns):
            rng = np.random.default_rng(1)
            matrix, bits = matrix / np.sqrt(np.sum(matrix**2) / columns), rng.integers(2, size=(frames, columns))
            y = (1 - 2 * bits) @ matrix.T + rng.normal(0, 0.1**0.5, (frames, rows))
            ours = fg.infer(matrix, y)
            gains = np.linalg.inv(matrix.T @ matrix / 0.1 + np.eye(columns))
            linear = 2 * (y @ matrix / 0.1 @ gains) / np.diag(gains)
            scores = " and ".join(f"{information(llr, bits).mean():.2f}" for llr in (ours.llr, linear))
            yield f"{rows}×{columns}, {what}", f"{ours.backend}: {scores}" + ", warned" * bool(ours.warnings)
