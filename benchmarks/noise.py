"""What it costs, and gains, to leave white Gaussian noise behind."""

from collections.abc import Callable
from functools import partial
from typing import Any

import attrs
import numpy as np
from factorgraph_models import CDMA, MIMO
from scipy import special

import factorgraph as fg
from factorgraph import Array

from .measure import Figures, Setting, seconds

MODEL = CDMA(users=250, chips=1000, noise_variance=0)


@attrs.frozen
class Laplace(fg.AdditiveNoise):
    scale: float

    def log_density(self, noise: Array) -> Array:  # type: ignore[override]
        return np.asarray(-abs(noise) / self.scale - np.log(2 * self.scale))

    def sample(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:  # type: ignore[override]
        return rng.laplace(0, self.scale, shape)


@attrs.frozen
class LearnedLaplace(Laplace):
    scale: float = fg.learned(0.3)


class Logistic(fg.Likelihood):
    def log_density(self, y: Array, field: Array) -> Array:
        return np.asarray(-np.logaddexp(0, -4 * y * field))

    def sample(self, field: Array, rng: np.random.Generator) -> Array:
        return np.asarray(np.sign(4 * field + rng.logistic(size=field.shape)))


class Sign(fg.Likelihood):
    def log_density(self, y: Array, field: Array) -> Array:
        return np.where(y * field >= 0, 0, -np.inf)

    def sample(self, field: Array, rng: np.random.Generator) -> Array:
        return np.where(field < 0, -1.0, 1.0)


class Saturating(fg.Likelihood):
    def log_density(self, y: Array, field: Array) -> Array:
        return np.asarray(-np.square(y - np.tanh(field)) / 0.2 - np.log(0.2 * np.pi) / 2)

    def sample(self, field: Array, rng: np.random.Generator) -> Array:
        return rng.normal(np.tanh(field), 0.1**0.5)


@attrs.frozen
class Counts(fg.Likelihood):
    exposure: Array = fg.per_row()

    def log_density(self, y: Array, field: Array) -> Array:
        return np.asarray(y * (field + np.log(self.exposure)) - self.exposure * np.exp(field) - special.gammaln(y + 1))

    def sample(self, field: Array, rng: np.random.Generator) -> Array:
        return rng.poisson(self.exposure * np.exp(field)).astype(float)


#: Each run makes its likelihood anew, so that it pays for any tables.
USERS_OWN: dict[str, Callable[[], fg.Likelihood]] = {
    "additive Laplace": lambda: Laplace(0.3),
    "logistic labels": Logistic,
    "signs": Sign,
    "Poisson counts": lambda: Counts(np.e),
    "counts with an exposure a row": lambda: Counts(np.linspace(1, 5, 1000)),
    "tanh, then Gaussian noise": Saturating,
    "Laplace of a learned scale": LearnedLaplace,
}


def observed(noise: fg.Likelihood, frames: int | None = None) -> tuple[Array, Array]:
    clean = MODEL.sample(0, frames=frames)
    return clean.matrix, noise.observe(clean.observations, np.random.default_rng(1))


def ten_steps(matrix: Array, y: Array, make: Callable[[], fg.Likelihood], **options: Any) -> Array:
    return fg.infer(matrix, y, likelihood=make(), max_iterations=10, tolerance=0, **options).llr


def users_own(_: Setting) -> Figures:
    for what, make in USERS_OWN.items():
        ratios = []
        for ansatz in ("bp", "rs", "1rsb"):
            gaussian = partial(ten_steps, *observed(fg.Gaussian(0.25)), lambda: fg.Gaussian(0.25), ansatz=ansatz)
            ours, base = seconds(partial(ten_steps, *observed(make()), make, ansatz=ansatz), gaussian, rounds=15)
            ratios.append(f"{ansatz} {ours / base:.1f}")
        yield what, ", ".join(ratios) + f" times a Gaussian run ({1e3 * base:.1f} ms)"


def learned_mixture(_: Setting) -> Figures:
    noises = {
        "two peaks": fg.BiGaussian(0.1, 0.8, 0.6),
        "impulses": fg.GaussianMixture(weights=[0.9, 0.1], variances=[0.1, 4]),
    }
    for what, noise in noises.items():
        for frames in (None, 16):
            run = partial(ten_steps, *observed(noise, frames))
            ours, gaussian = seconds(partial(run, fg.GaussianMixture), partial(run, fg.Gaussian), rounds=30)
            yield f"{what}, {frames or 1} frames on one matrix", f"{ours / gaussian:.1f} times a Gaussian run"


def residual_test(_: Setting) -> Figures:
    """The default against ``likelihood=Gaussian()``, on Gaussian noise."""
    small = {"receivers": 8, "transmitters": 8}
    problems = {
        "one 1000×250 frame": (CDMA(users=250, chips=1000), 1, 1, 400),
        "2000 such frames on one matrix": (CDMA(users=250, chips=1000), 1, 2000, 20),
        "20,000 128×32 16-QAM channels": (MIMO(), 20_000, 1, 3),
        "4000 8×8 16-QAM channels": (MIMO(**small, noise_variance=0.012), 4000, 1, 12),
    }
    for what, (model, matrices, frames, rounds) in problems.items():
        samples = [model.sample(seed, frames=frames) for seed in range(matrices)]
        matrix, y = (np.squeeze([getattr(s, name) for s in samples]) for name in ("matrix", "observations"))
        run = partial(fg.infer, matrix, y, prior=model.prior())
        default, opted_out = seconds(run, partial(run, likelihood=fg.Gaussian()), rounds=rounds)
        alarms = sum(type(noise) is not fg.Gaussian for noise in np.ravel(np.array(run().likelihood, object)))
        yield what, f"{default / opted_out - 1:+.1%} in time; {alarms} frames took a mixture"


def learned_covariance(_: Setting) -> Figures:
    """Twenty batches of 300 frames."""
    model = MIMO(receivers=20, transmitters=6, interferers=2, noise_variance=0.05)
    noises = {"learned": fg.CorrelatedGaussian(), "told": model.true_likelihood(), "white": fg.Gaussian()}
    for what, matrices in {"a channel a frame": 300, "one channel a batch": 1}.items():
        errors = dict.fromkeys(noises, 0)
        for batch in range(20):
            samples = [model.sample(300 * batch + seed, frames=300 // matrices) for seed in range(matrices)]
            matrix, symbols, y = (np.squeeze(part) for part in zip(*map(attrs.astuple, samples), strict=True))
            for name, noise in noises.items():
                result = fg.infer(matrix, y, prior=model.prior(), likelihood=noise, pool=name != "told")
                errors[name] += int(np.sum(model.prior().bits(result.estimate) != model.prior().bits(symbols)))
        yield what, ", ".join(f"{name} {count}" for name, count in errors.items()) + " bit errors"
