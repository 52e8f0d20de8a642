"""Large systems and long sweeps."""

from functools import partial

import numpy as np
from factorgraph_models import CDMA

import factorgraph as fg

from .detection import ten_steps
from .measure import Figures, Setting, in_new_process, seconds


def packed_step(_: Setting) -> Figures:
    model = CDMA(users=20_000, chips=14_000, noise_variance=0.05)
    runs = []
    for packed, dtype in ((True, np.float32), (True, np.float64), (False, np.float32)):
        graph = model.graph(model.sample(0, dtype=dtype, packed=packed))
        runs.append(fg.Scheduler(graph, max_iterations=5, tolerance=0).run)
    ours, tables, blas = seconds(*runs, rounds=5)
    yield (
        "a packed float32 step at 14,000×20,000, two threads",
        f"{blas / ours:.1f} times faster than float32 BLAS, and {tables / ours:.1f} times than on byte tables",
    )


def huge_system(_: Setting) -> Figures:
    printed, peak = in_new_process(
        "import time; began = time.perf_counter()\n"
        "sample = CDMA(users=100_000, chips=70_000, noise_variance=0.05).sample(0, packed=True)\n"
        "result = fg.infer(sample.matrix, sample.observations)\n"
        "print(f'{time.perf_counter() - began:.0f} s, {result.iterations} steps,')\n"
        "print((result.estimate != sample.symbols).sum(), 'wrong bits')"
    )
    yield "K = 100,000 and N = 70,000, sampled and solved", f"{peak / 1e3:.2f} GB at the peak; {printed}"


def growth(_: Setting) -> Figures:
    sizes = [(2000, 500), (6325, 1581), (20_000, 5000)]
    samples = [CDMA(chips=rows, users=columns).sample(0, dtype=np.float32, packed=True) for rows, columns in sizes]
    times = [seconds(partial(ten_steps, sample), rounds=9)[0] for sample in samples]
    yield (
        "a packed frame with 10 and 100 times the entries",
        " and ".join(f"{t / times[0]:.1f}" for t in times[1:]) + " times the time",
    )
    few, many = (in_new_process(f"fg.simulate(CDMA(), trials={count})")[1] for count in (1000, 10_000))
    yield "a sweep of 10,000 trials against one of 1000", f"{many / few:.2f} times the memory ({many:.0f} MB)"
