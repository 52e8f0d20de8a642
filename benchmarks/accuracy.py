"""Error rates that the manual quotes and that take too long for the tests."""

import warnings
from typing import Any

import attrs
import numpy as np
from factorgraph_models import CDMA, BiGaussianCDMA, IsingLinearPerceptron
from scipy.io import wavfile

import factorgraph as fg
from factorgraph import Array
from factorgraph.experiments.intervals import error_rate_interval
from factorgraph.experiments.tally import Tally

from .measure import Figures, Setting


@attrs.frozen(kw_only=True)
class AnyNoise(CDMA):
    noise: fg.Likelihood = fg.Gaussian(0.25)

    def true_likelihood(self) -> fg.Likelihood:
        return self.noise


def rate(row: Any) -> str:
    return f"{row.ber:.3g} ± {row.margin_by_iteration[-1]:.1g}"


def ansatze(_: Setting) -> Figures:
    model = BiGaussianCDMA()
    names = ["rs", "1rsb", "resummed", "series-1rsb", "series-1rsb-printed", "series-rs-printed"]
    study = fg.simulate(model, {**{name: name for name in names}, "Gaussian rs": fg.Gaussian()}, trials=1000, workers=2)
    for row in study.results:
        assert row.detector is not None
        theory = attrs.evolve(fg.DensityEvolution.of(model, row.detector.ansatz), assumed=row.detector.likelihood).run()
        yield (
            f"bi-Gaussian, {row.ansatz}",
            f"{rate(row)}; theory " + (f"{theory.ber:.5f}" if theory.converged else "does not settle"),
        )
    gap = study.differences[0]
    yield (
        "bi-Gaussian, 1rsb − rs on the same 1000 trials",
        f"{gap.difference:.4f} ± {gap.interval[1] - gap.difference:.4f}",
    )
    sign = IsingLinearPerceptron(weights=1000, examples=3000, output="sign", noise_variance=0.25, assumed_variance=0.01)
    detectors = {"bp told 0.01": "bp", "resummed told 0.01": "resummed", "bp told 0.25": fg.Probit(0.25)}
    for row in fg.simulate(sign, detectors, trials=100, iterations=20, workers=2).results:
        yield f"probit, K = 1000, N = 3000, noise 0.25, {row.ansatz}", rate(row)


def mixtures(setting: Setting) -> Figures:
    noises = {
        "peaks at ±0.8": fg.BiGaussian(0.1, 0.8, 0.6),
        "variance 0.1, but 4 in a tenth of samples": fg.GaussianMixture(weights=[0.9, 0.1], variances=[0.1, 4]),
        "Gaussian, variance 0.25": fg.Gaussian(0.25),
    }
    for what, noise in noises.items():
        model, detectors = AnyNoise(users=250, chips=1000, noise=noise), ["gaussian", "mixture", "auto"]
        rows = fg.simulate(model, detectors, trials=1000, iterations=20, tolerance=1e-6, workers=2).results
        best = fg.DensityEvolution(noise, 0.25).run().ber
        yield what, ", ".join(f"{row.ansatz} {rate(row)}" for row in rows) + f", best possible {best:.3g}"
    for name in ("PM05", "GR01") if setting.data else ():
        with warnings.catch_warnings(action="ignore"):
            recording = wavfile.read(f"{setting.data}/noise/shrimp_{name}.wav")[1][10_000:160_000].astype(float)
        recording -= recording.mean()
        recording *= np.sqrt(0.1) / (1.4826 * np.median(np.abs(recording)))
        clean = CDMA(users=250, chips=1000, noise_variance=0).sample(0, frames=150)
        y = clean.observations + recording.reshape(150, 1000)
        guesses = {"gaussian": fg.Gaussian(), "mixture": fg.GaussianMixture(), "auto": None}
        wrong = {k: fg.infer(clean.matrix, y, likelihood=v).estimate != clean.symbols for k, v in guesses.items()}
        yield f"snapping shrimp, {name}", ", ".join(f"{k} {np.mean(v):.3g}" for k, v in wrong.items())


def coverage(_: Setting) -> Figures:
    """Sweeps of 400 trials, drawn from a pool of 4000 whose mean counts as the truth."""
    models: dict[str, fg.Model] = {"CDMA, 400×100": CDMA(users=100, chips=400)}
    for examples in (280, 310, 330):
        models[f"perceptron, {examples}×500, noise 0.05"] = IsingLinearPerceptron(
            examples=examples, noise_variance=0.05
        )
    for what, model in models.items():
        errors, bits = np.vstack([_errors_by_iteration(model, first) for first in range(0, 4000, 50)]), model.shape[1]
        draws = np.random.default_rng(0).integers(4000, size=(2000, 400))
        low, high = np.transpose([error_rate_interval(Tally.of(errors[drawn], bits=400 * bits)) for drawn in draws])
        rates = errors[:, -1] / bits
        covered = np.mean((low <= rates.mean()) & (rates.mean() <= high))
        yield what, f"{covered:.1%} of intervals cover; {np.mean(rates > 0.1):.1%} of frames are over 10% wrong"


def _errors_by_iteration(model: fg.Model, first: int) -> Array:
    """For 50 trials, over 50 iterations."""
    samples = [model.sample(seed, packed=True) for seed in range(first, first + 50)]
    matrix, symbols = fg.PackedMatrix.stack([s.matrix for s in samples]), np.stack([s.symbols for s in samples])
    result = fg.infer(matrix, [s.observations for s in samples], backend="dense", max_iterations=50, tolerance=0)
    return np.transpose([np.sum(step.estimate != symbols, axis=1) for step in result.history])
