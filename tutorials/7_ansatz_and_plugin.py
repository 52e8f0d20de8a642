# %% [markdown]
# # 7. Write an ansatz, and ship a model
#
# An ansatz supplies the message g, given the smoothed likelihood and a width W. The base class finds its slope and
# tunes W. This one is `Resummed`, but it never believes a residual beyond a few standard deviations. The limit is an
# average over the frame, so it belongs in `parameters`: `message` must treat each observation alone.

# %%
from collections.abc import Mapping

import attrs
import matplotlib.pyplot as plt
import numpy as np
from factorgraph_models import CDMA
from numpy.typing import NDArray

import factorgraph as fg


@attrs.frozen
class Clipped(fg.Ansatz):
    deviations: float = 1.5

    def parameters(self, smoother: fg.Smoother, width: float) -> Mapping[str, float]:
        typical = smoother.sample.average(np.abs(smoother.at(smoother.sample, width).first))
        return {"W": width, "limit": self.deviations * typical}

    def message(self, smoother: fg.Smoother, cavity: fg.Cavity, parameters: Mapping[str, float]) -> NDArray[np.float64]:
        return np.clip(smoother.at(cavity, parameters["W"]).first, -parameters["limit"], parameters["limit"])


# %% [markdown]
# It now runs on every backend, and has its own theory. Try it on impulsive noise, which both detectors take for
# Gaussian.


# %%
@attrs.frozen(kw_only=True)
class Crackling(CDMA):
    def true_likelihood(self) -> fg.Likelihood:
        return fg.GaussianMixture(weights=[0.9, 0.1], variances=[0.1, 4])


study = fg.compare(Crackling(users=250, chips=1000), [fg.RS(), Clipped()], trials=40)
print(study)
study.plot()

# %% [markdown]
# To give a model to others, put it in a package with an entry point. The folder `tutorials/plugin` is a whole
# one: a class of twenty lines, and these two in `pyproject.toml`.
#
#     [project.entry-points."factorgraph.models"]
#     sensors = "sensor_model:SensorArray"
#
# After `pip install ./tutorials/plugin`, its fields are flags and it is listed with the others:
#
#     factorgraph simulate sensors --activity 0.1,0.3,0.5 --plot sensors.png
#     factorgraph theory sensors --load 0.5:2:0.5

# %%
print(list(fg.installed_models()))
plt.show()
