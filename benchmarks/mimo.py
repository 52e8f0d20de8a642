"""MIMO detection on the same frames as Sionna's EPDetector, which is always told the noise."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from factorgraph_models import MIMO

import factorgraph as fg
from factorgraph import Array

from .measure import Figures, Setting, seconds

CORRELATED = MIMO(receivers=64, receive_correlation=0.7, noise_variance=0.015)


def frames_of(model: MIMO, count: int) -> fg.Sample:
    samples = [model.sample(seed, dtype=np.float32) for seed in range(count)]
    return fg.Sample(*(np.stack([getattr(s, name) for s in samples]) for name in ("matrix", "symbols", "observations")))


def sionna_detector(model: MIMO, frames: fg.Sample, variance: float) -> Callable[[], Array]:
    import torch
    from sionna.phy.mimo import EPDetector

    prior, rows = model.prior(), model.shape[0]
    detector = EPDetector("symbol", prior.labels.shape[1], hard_out=True)
    noise = variance * torch.eye(rows, dtype=torch.complex64)
    # Each frame takes several N×N matrices there, so it gets batches that fit in memory.
    size = max(2**23 // rows**2, 1)
    batches = list(
        zip(*(torch.from_numpy(part).split(size) for part in (frames.observations, frames.matrix)), strict=True)
    )
    return lambda: prior.points[torch.cat([detector(y, h, noise.expand(len(y), -1, -1)) for y, h in batches]).numpy()]


def our_detector(model: MIMO, frames: fg.Sample, **options: Any) -> Array:
    return fg.infer(frames.matrix, frames.observations, prior=model.prior(), **options).estimate


def error_rate(estimate: Array, frames: fg.Sample) -> float:
    return float(np.mean(np.abs(estimate - frames.symbols) > 1e-3))


def against_sionna(setting: Setting) -> Figures:
    cases = [
        ("i.i.d. 128×32 16-QAM at 0.03, blind", MIMO(), 2000, False),
        (
            "i.i.d. 1000×250 QPSK at 0.25, blind",
            MIMO(receivers=1000, transmitters=250, modulation="qpsk", noise_variance=0.25),
            40,
            False,
        ),
        ("correlated 64×32 16-QAM at 0.015, blind", CORRELATED, 4000, False),
        (
            "i.i.d. 16×16 QPSK at 0.08, told",
            MIMO(receivers=16, transmitters=16, modulation="qpsk", noise_variance=0.08),
            20_000,
            True,
        ),
    ]
    if setting.data is not None:
        channels = np.load(setting.data / "wifi" / "intel5300_3x2.npz")["H"]
        channels = channels / np.sqrt(np.mean(np.abs(channels) ** 2) * channels.shape[-2])
        cases.append(("measured 3×2 16-QAM at 0.01, told", MIMO(channels=channels, noise_variance=0.01), 16_200, True))
    for what, model, count, told in cases:
        frames, variance = frames_of(model, count), model.true_noise_variance()
        ours = partial(our_detector, model, frames, likelihood=fg.Gaussian(variance if told else None))
        theirs = sionna_detector(model, frames, variance)
        (our_time, their_time), rates = (
            seconds(ours, theirs, rounds=3),
            [error_rate(run(), frames) for run in (ours, theirs)],
        )
        accuracy = f"{rates[0] / rates[1]:.2f} times Sionna's symbol errors ({rates[0]:.2g})"
        yield f"{what}, {count:,} frames", f"{accuracy}; {their_time / our_time:.1f} times its speed"


def impulsive_noise(_: Setting) -> Figures:
    clean, rng = frames_of(MIMO(receivers=64, receive_correlation=0.7, noise_variance=0), 500), np.random.default_rng(0)
    # An impulse hits both parts of a sample at once.
    variances = np.where(rng.random(clean.observations.shape) < 0.05, 0.5, 0.005)
    noise = np.sqrt(variances) * fg.Gaussian(1.0).observe(0 * clean.observations, rng)
    frames = fg.Sample(clean.matrix, clean.symbols, (clean.observations + noise).astype(np.complex64))
    sionna = error_rate(sionna_detector(CORRELATED, frames, float(variances.mean()))(), frames)
    gaussian = error_rate(our_detector(CORRELATED, frames), frames)
    for pool in (False, True):
        learned = our_detector(CORRELATED, frames, likelihood=fg.GaussianMixture(), pool=pool, max_iterations=30)
        rate = error_rate(learned, frames)
        what = f"that channel with impulses, a mixture learned {'from all frames' if pool else 'frame by frame'}"
        yield (
            what,
            f"symbol error rate {rate:.1g}, against Sionna's {sionna:.2g} and our Gaussian run's {gaussian:.2g}",
        )
