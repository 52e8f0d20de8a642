"""Sparse regression on correlated columns, against LassoCV, ARDRegression and SuSiE. Nothing is told to any of them."""

import time
import warnings
from collections.abc import Callable, Iterable
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import signal, stats

import factorgraph as fg
from factorgraph import Array

from .measure import Figures, Setting, seconds

BANDS = (0, 0.01, 0.1, 0.5, 0.9, 1.01)
LEVEL = 0.9
#: ARDRegression inverts a matrix over the features or the samples in each step, which takes too long beyond this.
MOST_ARD_FEATURES = 500

Split = tuple[Array, Array, Array, Array]


def standardised(X: Array, like: Array) -> Array:
    return (X - like.mean(axis=0)) / like.std(axis=0)


def correlated(rng: np.random.Generator, rows: int, columns: int, correlation: float) -> Array:
    """Each column is correlated with its neighbours, as in an autoregression."""
    return signal.lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], rng.normal(size=(rows, columns)))


def trait(rng: np.random.Generator, X: Array, count: int, explained: float) -> tuple[Array, Array]:
    """Gaussian effects on so many columns, and targets of whose variance they explain this share."""
    effects = np.zeros(X.shape[1])
    effects[rng.choice(effects.size, count, replace=False)] = rng.normal(size=count)
    field = X @ effects
    return effects, field + rng.normal(0, field.std() * np.sqrt(1 / explained - 1), len(X))


def bands(name: str, inclusion: Array, effects: Array) -> Figures:
    for low, high in pairwise(BANDS):
        band = (low <= inclusion) & (inclusion < high)
        stated = inclusion[band]
        expected = f"{stated.sum():.1f} ± {np.sqrt(stated @ (1 - stated)):.1f}"
        yield f"inclusion from {low}, {name}", f"{np.count_nonzero(effects[band])} true effects for {expected}"


def calibration(_: Setting, trials: int = 60) -> Figures:
    """300×500, with neighbours correlated by 0.9, and effects that explain half of the variance."""
    rng = np.random.default_rng(0)
    X = correlated(rng, 300, 500, 0.9)
    for count in (1, 3, 10, 30):
        effects, targets = map(np.array, zip(*(trait(rng, X, count, 0.5) for _ in range(trials)), strict=True))
        yield from bands(f"{count} effects", fg.infer(X, targets, prior=fg.SpikeAndSlab()).inclusion, effects)


def genotypes(setting: Setting, trials: int = 100) -> Figures:
    """Three effects explain a quarter of the variance. The error is that of A·b, over its power."""
    import pysusie

    from factorgraph.estimators import SparseRegressor

    if setting.data is None:
        yield "skipped", "give --data"
        return
    X = np.load(setting.data / "genotypes" / "n3.npz")["X"].astype(float)
    X = standardised(X, X)

    def ours(y: Array) -> tuple[Array, Array]:
        model = SparseRegressor().fit(X, y)
        return model.coef_, model.inclusion_

    def susie(y: Array) -> tuple[Array, Array]:
        fit = pysusie.susie(X, y)
        return pysusie.coef_susie(fit)[1:], pysusie.susie_get_pip(fit)

    effects, targets = map(
        np.array, zip(*(trait(np.random.default_rng(n), X, 3, 0.25) for n in range(trials)), strict=True)
    )
    ours(targets[0])
    errors = []
    for name, fit in {"SparseRegressor": ours, "SuSiE": susie}.items():
        began = time.process_time()
        means, inclusion = map(np.array, zip(*map(fit, targets), strict=True))
        taken = (time.process_time() - began) / trials
        errors.append(np.var((means - effects) @ X.T, axis=1) / np.var(effects @ X.T, axis=1))
        yield f"genotypes, {name}", f"error {errors[-1].mean():.4f}, {taken:.2f} s a trial"
        yield from bands(name, inclusion, effects)
    gain = errors[1] - errors[0]
    yield "genotypes, SuSiE's error less ours", f"{gain.mean():.4f} ± {stats.sem(gain):.4f}"


def folds(X: Array, y: Array) -> list[Split]:
    """Five, three times over."""
    from sklearn.model_selection import RepeatedKFold

    return [(X[old], y[old], X[new], y[new]) for old, new in RepeatedKFold(n_repeats=3, random_state=0).split(X)]


def held_out(what: str, splits: Iterable[Split]) -> Figures:
    """R², from the held-out errors of all splits together, and how many of the new targets our intervals cover."""
    import pysusie
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.linear_model import ARDRegression, LassoCV
    from sklearn.metrics import r2_score

    from factorgraph.estimators import SparseRegressor

    covered = []

    def ours(X: Array, y: Array, new: Array, new_y: Array) -> Array:
        mean, deviation = SparseRegressor().fit(X, y).predict(new, return_std=True)
        covered.extend(np.abs(new_y - mean) < stats.norm.isf((1 - LEVEL) / 2) * deviation)
        return mean

    rivals: dict[str, Callable[..., Any]] = {
        "ours": ours,
        "LassoCV": lambda X, y, new, _: LassoCV().fit(X, y).predict(new),
        "SuSiE": lambda X, y, new, _: pysusie.predict_susie(pysusie.susie(X, y), new),
        "ARDRegression": lambda X, y, new, _: ARDRegression().fit(X, y).predict(new),
    }
    splits = [(standardised(X, X), y, standardised(new, X), new_y) for X, y, new, new_y in splits]
    if splits[0][0].shape[1] > MOST_ARD_FEATURES:
        del rivals["ARDRegression"]
    targets = np.concatenate([split[3] for split in splits])
    for name, predict in rivals.items():
        began = time.process_time()
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            score = r2_score(targets, np.concatenate([predict(*split) for split in splits]))
        yield f"{what}, {name}", f"R² {score:.3f}, {(time.process_time() - began) / len(splits):.2f} s a fit"
    yield f"{what}, {LEVEL:.0%} intervals", f"cover {np.mean(covered):.1%} of {len(covered)}"


def real_data(setting: Setting) -> Figures:
    from sklearn.datasets import load_diabetes
    from sklearn.preprocessing import PolynomialFeatures

    if setting.data is not None:
        spectra = np.load(setting.data / "gasoline" / "gasoline.npz")
        yield from held_out("spectra", folds(spectra["X"], spectra["y"]))
    X, y = load_diabetes(return_X_y=True)
    yield from held_out("diabetes, 10 columns", folds(X, y))
    products = PolynomialFeatures(2, include_bias=False).fit(X)
    # Sex has two values, so its square adds nothing.
    yield from held_out("diabetes, 64 columns", folds(products.transform(X)[:, products.powers_[:, 1] < 2], y))


def small_effects(_: Setting, trials: int = 6) -> Figures:
    """70×4000, with forty effects that explain 90% of the variance, and 300 new rows a trial."""

    def split(seed: int, factors: int) -> Split:
        rng = np.random.default_rng(seed)
        X = correlated(rng, 370, 4000, 0.9)
        X += rng.normal(size=(370, factors)) @ rng.normal(0, 0.5, (factors, 4000))
        _, y = trait(rng, X, 40, 0.9)
        y = (y - y.mean()) / y.std()
        return X[:70], y[:70], X[70:], y[70:]

    yield from held_out("70×4000, ten common factors", (split(seed, 10) for seed in range(trials)))
    yield from held_out("70×4000, neighbours alone", (split(seed, 0) for seed in range(trials)))


def growth(_: Setting, trials: int = 8) -> Figures:
    """200 rows and five effects. The time follows the number of effects that are drawn, so it is a mean over trials."""

    def fit_all(problems: list[tuple[Array, Array]]) -> None:
        for X, y in problems:
            fg.infer(X, y, prior=fg.SpikeAndSlab())

    sizes = (200, 2000, 20_000)
    runs = []
    for columns in sizes:
        rng = np.random.default_rng(0)
        X = correlated(rng, 200, columns, 0.9)
        runs.append(partial(fit_all, [(X, trait(rng, X, 5, 0.7)[1]) for _ in range(trials)]))
    for columns, taken in zip(sizes, seconds(*runs, rounds=1), strict=True):
        yield f"200×{columns}", f"{taken / trials:.2f} s"
