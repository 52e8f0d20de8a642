"""The paper's problem, against plain NumPy."""

import time
from functools import partial
from typing import Any

import numpy as np
from factorgraph_models import CDMA, MIMO

import factorgraph as fg
from factorgraph import Array
from factorgraph.priors.bits import information

from .measure import Figures, Setting, seconds
from .mimo import frames_of, our_llr
from .plain import plain_lmmse


def ten_steps(sample: fg.Sample, **options: Any) -> Array:
    return fg.infer(sample.matrix, sample.observations, max_iterations=10, tolerance=0, **options).estimate


def one_frame(setting: Setting) -> Figures:
    for dtype in ("float64", "float32"):
        sample = CDMA().sample(0, dtype=dtype)
        theirs = partial(setting.plain_loop, sample.matrix, sample.observations)
        ours, plain = seconds(partial(ten_steps, sample), theirs, rounds=300)
        what = f"one 2000×500 {dtype} frame through `fg.infer`, ten steps"
        yield what, f"{ours / plain:.2f} times `plain_loop`'s time ({1e3 * ours:.1f} ms)"


def one_small_call(_: Setting) -> Figures:
    model = MIMO(receivers=8, transmitters=4, noise_variance=0.04)
    sample = model.sample(0)
    prior = model.prior()
    told = {"likelihood": fg.Gaussian(0.04)}

    def llr(**options: Any) -> Array:
        return fg.infer(sample.matrix, sample.observations, prior=prior, **options).llr

    linear = partial(plain_lmmse, sample.matrix, sample.observations, 0.04, prior.points, prior.labels)
    ways = {"told": told, "told nothing": {}, "told, by `exact`": told | {"backend": "exact"}}
    for name, options in ways.items():
        ours, plain = seconds(partial(llr, **options), linear, rounds=500)
        yield f"one 8×4 16-QAM frame, {name}", f"{ours / plain:.0f} times `plain_lmmse`'s time ({1e3 * ours:.1f} ms)"


def enumeration_or_search(_: Setting) -> Figures:
    """On either side of the size at which the policy turns from one to the other."""
    for size, modulation in ((2, "qam16"), (5, "qpsk"), (3, "qam16"), (2, "qam64"), (7, "qpsk"), (4, "qam16")):
        model = MIMO(receivers=size, transmitters=size, modulation=modulation, snr_db=18)
        frames = frames_of(model, 1000)
        figures = []
        for noise in (model.true_likelihood(), None):
            runs = [partial(our_llr, model, frames, noise, backend=name) for name in ("exact", "search")]
            exact, search = seconds(*runs, rounds=3)
            scores = [information(run(), model.prior().bits(frames.symbols)).mean() for run in runs]
            figures.append(f"{exact / search:.1f} times the search's time, information {scores[0] - scores[1]:+.4f}")
        vectors = len(model.prior().points) ** size
        yield f"`exact` on {size}×{size} {modulation}, {vectors} vectors: told; not", "; ".join(figures)


def shared_matrix(setting: Setting) -> Figures:
    sample = CDMA().sample(0, frames=2000, dtype=np.float32)
    contestants = (partial(ten_steps, sample), partial(setting.plain_loop, sample.matrix, sample.observations))
    ours, plain = seconds(*contestants, rounds=9)
    rates = " and ".join(f"{np.mean(np.sign(run()) != sample.symbols):.5f}" for run in contestants)
    yield "2000 float32 frames on one matrix", f"{plain / ours:.1f} times faster than `plain_loop`; error rates {rates}"


def trials(setting: Setting) -> Figures:
    rng = np.random.default_rng(0)
    sweep = partial(fg.simulate, CDMA(), trials=4000, workers=2)
    ours, plain = seconds(sweep, lambda: [setting.plain_trial(rng) for _ in range(200)], rounds=3)
    ratio = (4000 / ours) / (200 / plain)
    yield (
        "trials at the paper's point, two workers",
        f"{ratio:.1f} times `plain_trial`'s rate ({4000 / ours:.0f} a second)",
    )


def papers_point(_: Setting) -> Figures:
    began = time.perf_counter()
    row = fg.simulate(CDMA(), trials=100_000, workers=2)["rs"]
    low, high = row.ber_interval
    yield (
        "the paper's 100,000 trials",
        f"{time.perf_counter() - began:.0f} s; error rate {row.ber:.5f} ({low:.5f} to {high:.5f})",
    )


def phase_diagram(_: Setting) -> Figures:
    def draw() -> None:
        fg.DensityEvolution(fg.Gaussian(0.1), 1, normalise="rows").phase_diagram(np.linspace(0.001, 0.1, 100))

    yield "the perceptron's phase diagram at 100 noise levels", f"{seconds(draw, rounds=3)[0]:.2f} s"


def enumeration(_: Setting) -> Figures:
    rng = np.random.default_rng(0)
    matrix, observations = rng.standard_normal((36, 18)) / 6, rng.standard_normal(36)

    def plain() -> Array:
        vectors = 1.0 - 2 * (np.arange(2**18)[:, None] >> np.arange(18) & 1)
        fits = -np.sum((observations - vectors @ matrix.T) ** 2, axis=1)
        weights = np.exp(fits - fits.max())
        return np.asarray(weights @ vectors / weights.sum())

    exact = partial(fg.infer, matrix, observations, likelihood=fg.Gaussian(0.5), backend="exact")
    ours, theirs = seconds(lambda: exact().mean, plain, rounds=9)
    yield "`exact` on 36×18", f"{theirs / ours:.1f} times faster than plain NumPy enumeration"
