# %% [markdown]
# # 3. Add a noise model
#
# A log-density and a sampler are all it takes. Here is noise with a sharp peak and tails that fall as a power.

# %%
import attrs
import matplotlib.pyplot as plt
import numpy as np
from factorgraph_models import CDMA
from numpy.typing import NDArray
from scipy import special

import factorgraph as fg

Array = NDArray[np.float64]


@attrs.frozen
class Spiky(fg.AdditiveNoise):
    scale: float

    def log_density(self, noise: Array) -> Array:
        return np.log(1.5 / self.scale) - 4 * np.log1p(abs(noise) / self.scale)

    def sample(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        return self.scale * rng.pareto(3, shape) * rng.choice([-1, 1], shape)


fg.check_likelihood(Spiky(1.0))

# %% [markdown]
# No news is good news. This is what the checker says if the sampler forgets the sign.


# %%
class OneSided(Spiky):
    def sample(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        return self.scale * rng.pareto(3, shape)


try:
    fg.check_likelihood(OneSided(1.0))
except ValueError as error:
    print(error)

# %% [markdown]
# The theory needs nothing more. It tells you what knowing this noise is worth, before you simulate anything.

# %%
for name, assumed in {"knows the noise": Spiky(1.0), "takes it as Gaussian": fg.Gaussian()}.items():
    print(f"{name}: {fg.DensityEvolution(Spiky(1.0), load=0.25, assumed=assumed).run().ber:.4f}")

# %% [markdown]
# To simulate it, make it a model's true noise. The new field can be swept like any other. A learned mixture, which
# is told nothing, does nearly as well as the truth.
#
# To be quick we stop after six steps, when the error rates have nearly levelled off. The beliefs still move a little,
# so `converged` shows 0% in most rows. With `iterations=100, tolerance=1e-6`, each frame runs until it settles.


# %%
@attrs.frozen(kw_only=True)
class SpikyCDMA(CDMA):
    scale: float = 1.0

    def true_likelihood(self) -> fg.Likelihood:
        return Spiky(self.scale)

    def assumed_likelihood(self) -> fg.Likelihood:
        return Spiky(self.scale)


detectors = {"told": fg.BP(), "mixture": fg.GaussianMixture(components=3), "Gaussian": fg.Gaussian()}
study = fg.simulate(SpikyCDMA(users=200, chips=800), detectors, over={"scale": [1, 1.4, 2]}, trials=12, iterations=6)
print(study)
study.plot()
plt.show()

# %% [markdown]
# ## Counts, with side information
#
# A detector that counts photons has no additive noise: it gives Poisson counts whose rate depends on the field, and on
# how long each observation was exposed. Mark the exposure with `fg.per_row()`. Inside the two methods it then holds the
# exposures of just the observations in hand, however the frames are batched.


# %%
@attrs.frozen
class Counts(fg.Likelihood):
    exposure: Array = fg.per_row()

    def log_density(self, y: Array, field: Array) -> Array:
        return y * (field + np.log(self.exposure)) - self.exposure * np.exp(field) - special.gammaln(y + 1)

    def sample(self, field: Array, rng: np.random.Generator) -> Array:
        return rng.poisson(self.exposure * np.exp(field)).astype(float)


rng = np.random.default_rng(0)
clean, exposure = CDMA(users=200, chips=800, noise_variance=0).sample(seed=0), rng.uniform(1, 12, 800)
fg.check_likelihood(Counts(exposure))
counts = Counts(exposure).observe(clean.observations, rng)
for name, guess in {"each row's exposure": exposure, "only their mean": exposure.mean()}.items():
    result = fg.infer(clean.matrix, counts, likelihood=Counts(guess))
    print(f"told {name}: {np.sum(result.estimate != clean.symbols)} wrong, ln P(y) = {result.log_evidence:.0f}")

# %% [markdown]
# ## Which noise is it?
#
# With real data there are no true symbols to count errors against. `log_evidence`, which is ln P(y), needs none: the
# model that makes the observations most probable wins. A lead of 5 is strong. Learned parameters are not charged for,
# so ask for about 3 more for each further one.

# %%
y = Spiky(1.0).observe(clean.observations, rng)
for noise in (fg.Gaussian(), fg.Laplace(), fg.StudentT(), Spiky(1.0)):
    result = fg.infer(clean.matrix, y, likelihood=noise)
    errors = np.sum(result.estimate != clean.symbols)
    print(f"{type(noise).__name__:>9}: ln P(y) = {result.log_evidence:.0f}, {errors} wrong")

# %% [markdown]
# If you name no noise, `infer` makes one such choice itself, between a Gaussian and a learned mixture.

# %%
print(fg.infer(clean.matrix, y).reason)
