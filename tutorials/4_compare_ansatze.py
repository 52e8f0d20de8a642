# %% [markdown]
# # 4. Compare ansätze on bi-Gaussian noise
#
# The method imagines many copies of the bits, the *replicas*, that all explain the same observations. If their
# fields are correlated, the correlation acts as extra noise of a width W that we are free to tune. That is how a
# wrong noise level gets mended. An *ansatz* says which replicas are correlated with which.

# %%
import matplotlib.pyplot as plt
import numpy as np
from factorgraph_models import BiGaussianCDMA

import factorgraph as fg

model = BiGaussianCDMA()
graph = model.graph(model.sample(seed=0))

figure, panels = plt.subplots(1, 3, figsize=(13, 3.6), layout="constrained")
fg.FactorGraph(np.ones((3, 2)), np.zeros(3)).draw(replicas=3, axes=panels[0])
panels[0].set_title("three replicas of two bits")
for panel, ansatz, size in zip(panels[1:], (fg.RS(), fg.OneRSB(replicas=3)), (12, 4), strict=True):
    result = fg.Scheduler(graph, ansatz, max_iterations=2, tolerance=0).run()
    figure.colorbar(panel.imshow(result.replica_covariance(size), vmin=0), label="covariance of the field")
    panel.set(title=f"{ansatz.name}, W = {result.W:.2f}", xlabel="replica", ylabel="replica")

# %% [markdown]
# These are the paper's matrices, which are right to leading order for many replicas. For blocks of three the second is
# only a picture of the structure: an entry within a block can exceed the diagonal, as no true covariance could. The
# messages never use the matrix, only the widths that it is made from.
#
# The true noise has two peaks at ±0.06, each of variance 0.25. The detector is told of two narrow peaks at ±0.2.
# Each ansatz turns that into a message g(residual). The best message for the true noise is almost a straight line.

# %%
noise = np.random.default_rng(0).normal(0.036, 0.53, 5000)
smoother = fg.Smoother(fg.BiGaussian(0.01, 0.2, bias=0.18), fg.Cavity(noise, 0 * noise, np.array([0.02])))
line = fg.Cavity(np.linspace(-1, 1, 400), np.zeros(400), np.array([0.02]))
plt.figure()
for ansatz in (fg.RS(), fg.OneRSB(), fg.Resummed()):
    plt.plot(line.residual, ansatz.message(smoother, line, ansatz.tune(smoother)), label=ansatz.name)
plt.plot(line.residual, model.true_likelihood().smoothed(line.residual, 0, 0.02).first, "k:", label="best possible")
plt.xlabel("residual, y − u")
plt.ylabel("message g")
plt.legend()

# %% [markdown]
# RS jumps from one peak to the other. 1RSB's extra term bends it back towards the line, and that is its whole gain.
# On the same samples the difference shows long before the separate intervals part. Six steps are enough for
# the error rates, though not for the beliefs to come to rest, so `converged` is 0%.

# %%
study = fg.compare(model, ["rs", "1rsb", "resummed", fg.Gaussian()], trials=60, iterations=6)
print(study)
study.plot()

# %% [markdown]
# Notice that a detector which takes the noise as Gaussian does as well: this noise nearly is. 1RSB helps where a
# stated noise model is too narrow and not Gaussian. It does nothing for Gaussian noise, where all three tuned
# ansätze coincide, nor for a model that is right. When the peaks really are apart, what pays is learning the noise.

# %%
apart = fg.BiGaussian(0.1, offset=0.8, bias=0.6)
for name, assumed in {"Gaussian": fg.Gaussian(), "learned mixture": fg.GaussianMixture(), "the truth": apart}.items():
    print(f"{name}: {fg.DensityEvolution(apart, load=0.25, assumed=assumed).run().ber:.4f}")
plt.show()
