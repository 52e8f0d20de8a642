# %% [markdown]
# # 11. Compressed sensing, and a prior of your own
#
# The symbols need not come from an alphabet. Here a signal of 1000 numbers is recovered from 500 noisy measurements,
# which is possible because nine in ten of them are zero. `SpikeAndSlab()` says only that the signal is sparse. How
# sparse, how large, and how noisy the measurements are, is all learned.

# %%
import attrs
import matplotlib.pyplot as plt
import numpy as np
from factorgraph_models import Sensing
from sklearn.datasets import load_diabetes

import factorgraph as fg
from factorgraph.estimators import SparseRegressor

model = Sensing(unknowns=1000, measurements=500, density=0.1, noise_variance=0.01)
sample = model.sample(seed=0)
result = fg.infer(sample.matrix, sample.observations, prior=fg.SpikeAndSlab())
print(result.prior, f"noise variance {result.noise_variance:.4f}")

# %% [markdown]
# `estimate` is now the posterior mean, and `variance` is the error that the beliefs expect. It should agree with the
# real error. The theory gives their mean over many frames, from which one frame of this size strays by a fifth or so.

# %%
error = np.mean((result.estimate - sample.symbols) ** 2)
print(f"error {error:.5f}, expected {result.variance.mean():.5f}, theory {fg.DensityEvolution.of(model).run().mse:.5f}")

shown = np.arange(120)
plt.figure(figsize=(9, 3), layout="constrained")
plt.errorbar(shown, result.estimate[shown], 2 * result.variance[shown] ** 0.5, fmt=".", label="estimate ± 2 deviations")
plt.plot(shown, sample.symbols[shown], "k_", label="signal")
plt.xlabel("entry")
plt.legend()

# %% [markdown]
# How few measurements will do? Without noise, message passing needs a share that depends on the density. With fewer it
# stops at a poor fixed point, although any share above the density itself determines the signal.

# %%
for density in (0.05, 0.1, 0.2, 0.4):
    thresholds = fg.DensityEvolution(fg.Gaussian(0), load=2, prior=fg.SpikeAndSlab(density, 1)).thresholds()
    print(f"density {density}: {1 / thresholds.algorithmic:.3f} measurements per unknown")

# %% [markdown]
# ## An ill-conditioned matrix
#
# The dense iteration needs independent entries. If the singular values spread over a factor of 10, `infer` sees that
# the columns overlap, and takes vector AMP. Its theory needs only the singular values, which this model supplies.

# %%
harder = attrs.evolve(model, condition_number=10)
sample = harder.sample(seed=0)
result = fg.infer(sample.matrix, sample.observations, prior=fg.SpikeAndSlab())
print(result.backend, "because", result.reason)
error = np.mean((result.estimate - sample.symbols) ** 2)
print(f"MSE {error:.4f}, expected {result.variance.mean():.4f}, theory {fg.DensityEvolution.of(harder).run().mse:.4f}")

# %% [markdown]
# ## A regression on real data
#
# Which of ten measurements predict how diabetes progresses? These columns have different units, and the blood tests
# s1 to s6 are correlated. `SparseRegressor` centres and scales them, and `infer` then samples which have an effect.
# It needs scikit-learn.

# %%
diabetes = load_diabetes(scaled=False)
X, y = diabetes.data, diabetes.target
regressor = SparseRegressor().fit(X[:342], y[:342])
mean, deviation = regressor.predict(X[342:], return_std=True)
covered = np.mean(np.abs(y[342:] - mean) < 1.645 * deviation)
print(f"{regressor.result_.backend}: R² {regressor.score(X[342:], y[342:]):.2f}; 90% intervals cover {covered:.0%}")

_, (left, middle, right) = plt.subplots(1, 3, figsize=(11, 3.2), layout="constrained")
left.barh(diabetes.feature_names, regressor.inclusion_)
left.set(xlabel="chance of an effect", xlim=(0, 1))
spread = X.std(axis=0)
middle.errorbar(regressor.coef_ * spread, diabetes.feature_names, xerr=2 * regressor.coef_std_ * spread, fmt="o")
middle.axvline(0, color="grey")
middle.set_xlabel("effect of one standard deviation, ± 2 deviations")
right.errorbar(y[342:], mean, 1.645 * deviation, fmt=".", elinewidth=0.4)
right.axline((150, 150), slope=1, color="grey")
right.set(xlabel="held-out target", ylabel="prediction, 90% interval")

# %% [markdown]
# Where correlated columns can stand in for one another, they share the chance of an effect, and each has a wide error
# bar. The predictions do not suffer from that. [Sparse regression](../docs/regression.md) has more.

# %% [markdown]
# ## Your own prior
#
# A log-density and a sampler are enough. These symbols are positive and mostly small. The sweep stops after 15 steps,
# to be quick. The error has levelled off by then, but the beliefs still move a little, so `converged` is mostly 0%.


# %%
@attrs.frozen
class Exponential(fg.ContinuousPrior):
    mean: float

    def log_density(self, x: fg.Array) -> fg.Array:
        return np.where(x >= 0, -x / self.mean - np.log(self.mean), -np.inf)

    def sample(self, rng: np.random.Generator, shape: tuple[int, ...]) -> fg.Array:
        return rng.exponential(self.mean, shape)


@attrs.frozen(kw_only=True)
class Positive(Sensing):
    def prior(self) -> fg.ContinuousPrior:
        return Exponential(0.3)

    def assumed_prior(self) -> fg.ContinuousPrior:
        return self.prior()


fg.check_prior(Exponential(0.3))
detectors = {"knows the prior": fg.Detector(), "takes it as sparse": fg.Detector(prior=fg.SpikeAndSlab())}
study = fg.simulate(Positive(unknowns=300), detectors, over={"measurements": [200, 300, 450]}, trials=6, iterations=15)
print(study)
study.plot()
plt.show()
