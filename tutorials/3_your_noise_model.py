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
