"""The hot paths beside the bare arithmetic that they cannot do without."""

import subprocess
import sys
import tracemalloc
from collections.abc import Callable
from functools import partial
from typing import Any

import attrs
import numpy as np
from factorgraph_models import CDMA, MIMO
from threadpoolctl import threadpool_limits

import factorgraph as fg
from factorgraph.numerics.threads import in_threads

from .measure import Figures, Setting, seconds
from .mimo import frames_of, our_llr

MASSIVE = MIMO(noise_variance=0.04)


def on_threads(count: int, run: Callable[[], Any]) -> Any:
    with threadpool_limits(count):
        return run()


def _bare_loop() -> None:
    """Products that share nothing. They show what a second core is worth just now, on a machine that others use too."""
    square = np.ones((500, 500), np.float32)
    in_threads(lambda _: (square @ square).size, range(100))


def massive_mimo(_: Setting) -> Figures:
    frames = frames_of(MASSIVE, 4096)
    ours, matrix = partial(our_llr, MASSIVE, frames, None), frames.matrix
    runs = [partial(on_threads, *pair) for pair in ((1, ours), (2, ours), (1, lambda: matrix.conj().mT @ matrix))]
    runs += [partial(on_threads, threads, _bare_loop) for threads in (1, 2)]
    one, two, product, bare_one, bare_two = seconds(*runs, rounds=15)
    yield (
        "128×32 16-QAM, told nothing, one thread",
        f"{one / product:.2f} times HᴴH ({1e6 * one / 4096:.0f} µs a frame)",
    )
    yield "the same on two threads", f"{one / two:.2f} times as fast, where a bare loop is {bare_one / bare_two:.2f}"


def bare_products(setting: Setting) -> Figures:
    """Ten steps need nineteen products with the matrix, since the first mean is zero."""
    rng = np.random.default_rng(0)
    for dtype in (np.float64, np.float32):
        sample = CDMA().sample(0, dtype=dtype)
        matrix, m = sample.matrix, sample.symbols.astype(dtype)
        plain = partial(setting.plain_loop, matrix, sample.observations)
        bare, loop = seconds(lambda a=matrix, m=m: [a @ m @ a for _ in range(10)], plain, rounds=100)  # type: ignore[misc]
        yield f"the products of one {dtype.__name__} frame", f"{0.95 * bare / loop:.2f} of `plain_loop`'s time"
    sample = CDMA().sample(0, frames=2000, dtype=np.float32)

    def on_gram() -> None:
        gram, matched = sample.matrix.T @ sample.matrix, sample.observations @ sample.matrix
        for _ in range(9):
            matched @ gram

    bare, loop = seconds(on_gram, partial(setting.plain_loop, sample.matrix, sample.observations), rounds=5)
    yield "the products of 2000 frames on AᵀA", f"{loop / bare:.1f} times faster than `plain_loop`"
    packed, m = fg.PackedMatrix.random(2000, 500, rng), np.ones((1, 500), np.float32)
    bare, trial = seconds(
        lambda: [packed.adjoint(packed.forward(m)) for _ in range(10)], lambda: setting.plain_trial(rng), rounds=50
    )
    yield "the packed products of a trial, on each of two cores", f"{2 * trial / bare:.0f} times `plain_trial`'s rate"


def sampling(_: Setting) -> Figures:
    model = CDMA(users=100, chips=400)

    def plain() -> Any:
        rng = np.random.default_rng(0)
        matrix = rng.choice([-1.0, 1.0], model.shape) / 20
        return rng.choice([-1.0, 1.0], (100_000, 100)) @ matrix.T + 0.5 * rng.standard_normal((100_000, 400))

    ours, theirs = seconds(partial(model.sample, 0, frames=100_000), plain, rounds=3)
    yield "`sample(frames=100_000)` at 400×100", f"{ours / theirs:.2f} times plain NumPy's time"


def commands(_: Setting) -> Figures:
    lines = (["-m", "factorgraph", "theory", "mimo", "--modulation", "psk8"], ["-c", "import factorgraph"])
    runs = (partial(subprocess.run, [sys.executable, *line], check=True, capture_output=True) for line in lines)
    theory, start = seconds(*runs, rounds=3)
    yield "`factorgraph theory mimo --modulation psk8`", f"{theory:.1f} s, of which {start:.1f} s is starting up"


def ten_times_the_size(_: Setting) -> Figures:
    problems = {
        "frames of 128×32": ((MASSIVE, 1024), (MASSIVE, 10_240)),
        "entries in a frame": ((MASSIVE, 2048), (attrs.evolve(MASSIVE, receivers=405, transmitters=101), 2048)),
    }
    for what, sizes in problems.items():
        small, large = seconds(*(partial(our_llr, m, frames_of(m, count), None) for m, count in sizes), rounds=3)
        yield f"ten times the {what}", f"{large / small:.1f} times the time"
    for count in (1024, 10_240):
        frames = frames_of(MASSIVE, count)
        tracemalloc.start()
        our_llr(MASSIVE, frames, None)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        yield f"memory for {count} frames", f"{peak / frames.matrix.nbytes:.2f} times the input's"
