"""What each kernel gains over the NumPy code that stands beside it, and what each backend costs."""

import math
from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import Any
from unittest.mock import patch

import numpy as np
from factorgraph_models import CDMA

import factorgraph as fg
from factorgraph.backends.amp import dense_compiled
from factorgraph.backends.sparse import trellis
from factorgraph.likelihoods import quantised
from factorgraph.matrices import packed

from .detection import ten_steps
from .limits import MASSIVE, on_threads
from .measure import Figures, Setting, seconds
from .mimo import frames_of, our_llr
from .sparse import VARIANCE, band


def _gain(run: Callable[[], Any], module: ModuleType, threshold: str) -> str:
    """`threshold` names the size from which the module takes its kernel."""

    def without_kernel() -> None:
        with patch.object(module, threshold, math.inf):
            run()

    compiled, plain = seconds(partial(on_threads, 1, run), partial(on_threads, 1, without_kernel), rounds=9)
    return f"{plain / compiled:.1f} times as fast as without it"


def against_numpy(_: Setting) -> Figures:
    batch = partial(our_llr, MASSIVE, frames_of(MASSIVE, 1024), None)
    yield "the dense iteration: 1024 frames of 128×32", _gain(batch, dense_compiled, "SMALLEST_COMPILED")
    sweep = partial(fg.simulate, CDMA(), trials=1000)
    yield "the same on packed signs: the paper's trials", _gain(sweep, dense_compiled, "SMALLEST_COMPILED")
    samples = [CDMA().sample(seed, dtype=np.float32, packed=True) for seed in range(128)]
    signs = fg.PackedMatrix.stack([sample.matrix for sample in samples])
    batch = partial(fg.infer, signs, np.stack([sample.observations for sample in samples]))
    yield "the same: 128 frames of 2000×500", _gain(batch, dense_compiled, "SMALLEST_COMPILED")
    frame = partial(ten_steps, CDMA(chips=8000, users=2000).sample(0, packed=True))
    yield "packed products in double precision: 8000×2000", _gain(frame, packed, "SMALLEST_COMPILED")
    matrix, _sent, y = band(10_000)
    chain = partial(fg.infer, matrix, y, likelihood=fg.Gaussian(VARIANCE))
    yield "the forward-backward recursion: 10,000 symbols", _gain(chain, trellis, "FEW_BRANCHES")
    converter = fg.Quantised(np.array([-0.55, 0, 0.55]), 0.05)
    sample = CDMA(chips=24, users=16).sample(0)
    y = converter.observe(sample.matrix @ sample.symbols, np.random.default_rng(0))
    enumeration = partial(fg.infer, sample.matrix, y, likelihood=converter, backend="exact")
    yield "a converter's bins: `exact` on 24×16", _gain(enumeration, quantised, "LEAST_COMPILED")


def backend_costs(_: Setting) -> Figures:
    """The figures behind each backend's `cost`, at a size that all of them take."""
    model = CDMA(chips=1024, users=512, noise_variance=0.15)
    samples = [model.sample(seed) for seed in range(4)]
    matrices = np.stack([sample.matrix for sample in samples])
    observations = np.stack([sample.observations for sample in samples])
    run = partial(fg.infer, matrices, observations, likelihood=model.true_likelihood())
    names = ("dense", "vamp", "search", "covariance", "edges", "mcmc")
    times = seconds(*(partial(on_threads, 1, partial(run, backend=name)) for name in names), rounds=3)
    for name, time in zip(names[1:], times[1:], strict=True):
        yield f"`{name}` on four frames of 1024×512", f"{time / times[0]:.0f} times `dense`'s time"
