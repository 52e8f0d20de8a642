"""MIMO detection on the same frames as Sionna's detectors, which are always told the noise. All run on one thread."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import attrs
import numpy as np
from factorgraph_models import MIMO
from threadpoolctl import threadpool_limits

import factorgraph as fg
from factorgraph import Array
from factorgraph.priors.bits import information

from .measure import Figures, Setting, seconds

CORRELATED = MIMO(receivers=64, receive_correlation=0.7, noise_variance=0.015)
#: Each channel with its number of frames.
CHANNELS = [
    (MIMO(receivers=4, transmitters=4, modulation="qam64", noise_variance=0.003), 16_384),
    (MIMO(receivers=8, transmitters=8, noise_variance=0.012), 8192),
    (MIMO(receivers=16, transmitters=16, noise_variance=0.016), 4096),
    (MIMO(receivers=16, transmitters=16, modulation="qpsk", noise_variance=0.12), 4096),
    (MIMO(receivers=32, noise_variance=0.02), 2048),
    (MIMO(receivers=32, transmitters=16, modulation="qam64", receive_correlation=0.7, noise_variance=0.006), 2048),
    (CORRELATED, 1024),
    (MIMO(noise_variance=0.04), 1024),
]
BATCH_SIZES = (8, 32, 128, 512, 2048)


@contextmanager
def one_thread() -> Iterator[None]:
    import torch

    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    with threadpool_limits(1), torch.no_grad():
        yield
    torch.set_num_threads(threads)


def frames_of(model: MIMO, count: int) -> fg.Sample:
    samples = [model.sample(seed, dtype=np.float32) for seed in range(count)]
    return fg.Sample(*(np.stack([getattr(s, name) for s in samples]) for name in ("matrix", "symbols", "observations")))


def sionna_detector(name: str, model: MIMO, frames: fg.Sample, variance: float) -> Callable[[], Array]:
    """A function that gives the LLRs of all frames, in batches of the size at which this detector is fastest."""
    import torch
    from sionna.phy import mimo

    (rows, columns), bits = model.shape, model.prior().labels.shape[1]
    qam = {"constellation_type": "qam", "num_bits_per_symbol": bits}
    detector = {
        "EP": lambda: mimo.EPDetector("bit", bits),
        "K-best": lambda: mimo.KBestDetector("bit", columns, 64, **qam),
        "linear MMSE": lambda: mimo.LinearDetector("lmmse", "bit", "app", **qam),
    }[name]()
    noise = variance * torch.eye(rows, dtype=torch.complex64)

    def run(size: int, count: int | None = None) -> Array:
        parts = (torch.from_numpy(part[:count]).split(size) for part in (frames.observations, frames.matrix))
        # Sionna's LLRs are positive for a 1.
        return -torch.cat([detector(y, h, noise.expand(len(y), -1, -1)) for y, h in zip(*parts, strict=True)]).numpy()

    # Each frame takes several N×N matrices there, so the largest batches do not fit in memory.
    sizes = [size for size in (1, *BATCH_SIZES) if size <= min(2**24 / rows**2, len(frames.matrix))]
    times = seconds(*(partial(run, size, size) for size in sizes), rounds=2)
    return partial(run, sizes[int(np.argmin(np.divide(times, sizes)))])


def our_llr(model: MIMO, frames: fg.Sample, likelihood: fg.Likelihood | None, **options: Any) -> Array:
    return fg.infer(frames.matrix, frames.observations, prior=model.prior(), likelihood=likelihood, **options).llr


def contestants(model: MIMO, frames: fg.Sample, rivals: tuple[str, ...]) -> dict[str, Callable[[], Array]]:
    variance = model.true_noise_variance()
    ours = {"told": fg.Gaussian(variance), "told nothing": None}
    runs: dict[str, Callable[[], Array]] = {
        name: partial(our_llr, model, frames, noise) for name, noise in ours.items()
    }
    return runs | {name: sionna_detector(name, model, frames, variance) for name in rivals}


def title(model: MIMO) -> str:
    correlation = f", ρ {model.receive_correlation}" if model.receive_correlation else ""
    return f"{model.receivers}×{model.transmitters} {model.modulation}{correlation}, {model.noise_variance}"


def error_rate(llr: Array, model: MIMO, frames: fg.Sample) -> float:
    return float(np.mean((llr < 0) != model.prior().bits(frames.symbols)))


def against_sionna(setting: Setting) -> Figures:
    large = MIMO(receivers=1000, transmitters=250, modulation="qpsk", noise_variance=0.25)
    cases = [(model, count, ("EP", "K-best", "linear MMSE")) for model, count in CHANNELS] + [(large, 24, ("EP",))]
    if setting.data is not None:
        channels = np.load(setting.data / "wifi" / "intel5300_3x2.npz")["H"]
        channels = channels / np.sqrt(np.mean(np.abs(channels) ** 2) * channels.shape[-2])
        cases.append((MIMO(channels=channels, noise_variance=0.01), 16_384, cases[0][2]))
    for model, count, rivals in cases:
        frames = frames_of(model, count)
        bits = model.prior().bits(frames.symbols)
        with one_thread():
            runs = contestants(model, frames, rivals)
            times, llrs = seconds(*runs.values(), rounds=3), [run() for run in runs.values()]
        for name, time, llr in zip(runs, times, llrs, strict=True):
            scores, sure = information(llr, bits).mean(axis=(1, 2), dtype=float), np.abs(llr) > 10
            figures = [
                f"BER {error_rate(llr, model, frames):.2g}",
                f"information {scores.mean():.3f} ± {2 * scores.std() / np.sqrt(count):.3f}",
                f"{np.sum(sure & ((llr < 0) != bits))} of {sure.sum():,} sure bits wrong",
                f"{1e6 * time / count:.0f} µs, {time / times[0]:.2f} times ours when told",
            ]
            yield f"{title(model)}: {name}", "; ".join(figures)


def coded_blocks(_: Setting) -> Figures:
    """Each block of Sionna's 5G LDPC code (768, 1024) fills 32 frames, each on a channel of its own."""
    import torch
    from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder

    encoder, blocks = LDPC5GEncoder(768, 1024), 400
    data = np.random.default_rng(0).integers(2, size=(blocks, 768)).astype(np.float32)
    bits, decoder = encoder(torch.from_numpy(data)).numpy().astype(int).reshape(-1, 8, 4), LDPC5GDecoder(encoder)
    for variance in (0.02, 0.025, 0.03):
        model = MIMO(receivers=8, transmitters=8, noise_variance=variance)
        matrix, symbols = frames_of(model, len(bits)).matrix, model.prior().points[bits @ [8, 4, 2, 1]]
        received = fg.Gaussian(variance).observe(np.matvec(matrix, symbols), np.random.default_rng(1))
        runs = contestants(
            model, fg.Sample(matrix, symbols, received.astype(np.complex64)), ("EP", "K-best", "linear MMSE")
        )
        decoded = {name: decoder(torch.from_numpy(-run().reshape(blocks, -1))).numpy() for name, run in runs.items()}
        rates = (f"{name} {np.mean((found != data).any(axis=1)):.3f}" for name, found in decoded.items())
        yield f"{title(model)}: block error rate of {blocks}", "; ".join(rates)


def across_snr(_: Setting) -> Figures:
    """The worst shortfall in information against linear MMSE that is told the noise, from −5 to 60 dB."""
    for channel, count in CHANNELS:
        gaps = {}
        for snr_db in (-5, 0, 5, 10, 15, 20, 25, 30, 40, 60):
            model = attrs.evolve(channel, noise_variance=None, snr_db=snr_db)
            frames, noise = frames_of(model, count // 4), model.true_likelihood()
            llrs = [our_llr(model, frames, noise, backend="lmmse"), *(our_llr(model, frames, n) for n in (noise, None))]
            linear, *ours = (information(llr, model.prior().bits(frames.symbols)).mean(dtype=float) for llr in llrs)
            gaps[snr_db] = np.subtract(ours, linear)
        worst = (min((gap[told], snr_db) for snr_db, gap in gaps.items()) for told in (0, 1))
        yield title(channel), "told {:+.3f} at {} dB; told nothing {:+.3f} at {} dB".format(*next(worst), *next(worst))


def impulsive_noise(_: Setting) -> Figures:
    clean, rng = frames_of(attrs.evolve(CORRELATED, noise_variance=0), 500), np.random.default_rng(0)
    # An impulse hits both parts of a sample at once.
    variances = np.where(rng.random(clean.observations.shape) < 0.05, 0.5, 0.005)
    noise = np.sqrt(variances) * fg.Gaussian(1.0).observe(0 * clean.observations, rng)
    frames = fg.Sample(clean.matrix, clean.symbols, (clean.observations + noise).astype(np.complex64))
    mixture = partial(our_llr, CORRELATED, frames, fg.GaussianMixture(), max_iterations=30)
    runs = {
        "Sionna's EP": sionna_detector("EP", CORRELATED, frames, float(variances.mean())),
        "Gaussian noise": partial(our_llr, CORRELATED, frames, fg.Gaussian()),
        "the default": partial(our_llr, CORRELATED, frames, None, max_iterations=30),
        "a mixture learned frame by frame": mixture,
        "a mixture learned from all frames": partial(mixture, pool=True),
    }
    for name, run in runs.items():
        llr = run()
        score = information(llr, CORRELATED.prior().bits(frames.symbols)).mean(dtype=float)
        yield f"64×32 with impulses: {name}", f"BER {error_rate(llr, CORRELATED, frames):.2g}; information {score:.3f}"


def prior_llrs(_: Setting) -> Figures:
    for rows, columns in ((128, 32), (8, 8)):
        model = MIMO(receivers=rows, transmitters=columns, modulation="qam1024", noise_variance=2e-5)
        frames, prior = frames_of(model, 500), model.prior()
        llr = np.random.default_rng(0).normal(0.5 - prior.bits(frames.symbols))
        run = partial(fg.infer, frames.matrix, frames.observations)
        informed, plain = seconds(lambda: run(prior=prior.with_llr(llr)).llr, lambda: run(prior=prior).llr, rounds=3)  # noqa: B023
        yield f"`with_llr` on {title(model)}", f"{informed / plain:.2f} times the time without it"
