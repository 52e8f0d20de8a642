"""Draws the README's picture: ``python docs/overview.py``."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from factorgraph_models import MIMO, Sensing

import factorgraph as fg

figure, (rates, signal) = plt.subplots(1, 2, figsize=(10.5, 3.3), layout="constrained")

link, ratios = MIMO(receivers=16, transmitters=16), [12, 14, 16, 18, 20]
for name, detector in {"linear MMSE, told the noise": "lmmse", "factorgraph, told nothing": "auto"}.items():
    told = [fg.Gaussian(MIMO(receivers=16, transmitters=16, snr_db=ratio).true_noise_variance()) for ratio in ratios]
    rows = [
        fg.simulate(
            link,
            fg.Detector(backend=detector, likelihood=noise if detector == "lmmse" else None),
            over={"snr_db": [ratio]},
            trials=4000,
            iterations=1,
        ).results[0]
        for ratio, noise in zip(ratios, told, strict=True)
    ]
    rates.semilogy(ratios, [row.ber for row in rows], "o-", color="C0" if detector == "auto" else "0.5", label=name)
rates.set(xlabel="signal-to-noise ratio, dB", ylabel="bit error rate", xticks=ratios, title="16×16 MIMO, 16-QAM")
rates.grid(alpha=0.25)
rates.legend()

sample, shown = Sensing().sample(seed=0), np.arange(100)
result = fg.infer(sample.matrix, sample.observations, prior=fg.SpikeAndSlab())
signal.errorbar(shown, result.mean[shown], 2 * result.variance[shown] ** 0.5, fmt=".", label="estimate ± 2 deviations")
signal.plot(shown, sample.symbols[shown], "k_", markersize=8, label="signal")
signal.set(xlabel="the first 100 of 1000 entries", title="A sparse signal from 500 measurements, told nothing")
signal.legend()

figure.savefig(Path(__file__).parent / "figures" / "overview.png", dpi=100)
