# %% [markdown]
# # 9. A wrong noise level: BP, RS, 1RSB and survey propagation
#
# 500 users share 2000 chips, and the noise has variance 0.25. Every detector here is told 0.01, which is 25 times too
# little. Belief propagation (BP) takes that at its word.

# %%
import warnings

import matplotlib.pyplot as plt
import numpy as np
from factorgraph_models import CDMA

import factorgraph as fg

warnings.simplefilter("ignore", fg.InferenceWarning)  # We print them instead.

model = CDMA(noise_variance=0.25, assumed_variance=0.01)
sample, told = model.sample(seed=0), fg.Gaussian(0.01)
bp = fg.infer(sample.matrix, sample.observations, likelihood=told, ansatz="bp")
print(*bp.warnings, sep="\n")

# %% [markdown]
# It never settles, and more iterations would not help. `stability` is λ, the factor by which one step multiplies a
# small change in the messages. Above 1, the posterior that BP believes in has broken up into many states, and BP hops
# among them. This is replica symmetry breaking.
#
# There are two ways out. The paper's ansätze, RS and 1RSB, widen the noise until it fits the residuals. Survey
# propagation keeps the wrong noise, and averages over the states. Its Parisi parameter s says how much it favours the
# heavy ones: s = 1 is BP, and a lower s spreads the weight.

# %%
ansatze = {"BP": fg.BP(), "RS": fg.RS(), "1RSB": fg.OneRSB(), "survey, s = 0.05": fg.Survey(parisi=0.05)}
_, axes = plt.subplots(layout="constrained")
for (name, ansatz), style in zip(ansatze.items(), ("-", "-", "--", "-"), strict=True):
    result = fg.infer(sample.matrix, sample.observations, likelihood=told, ansatz=ansatz, max_iterations=50)
    axes.semilogy(np.arange(result.iterations) + 1, [step.D for step in result.history], style, label=name)
    theory = fg.DensityEvolution.of(model, ansatz).run()
    print(f"{name:17} settles: {result.converged!s:5}  in theory: BER {theory.ber:.6f}, λ {theory.stability:.2f}")
axes.set(xlabel="iteration", ylabel="D, the mean squared change of the beliefs")
axes.legend()

# %% [markdown]
# Survey propagation settles, and makes a few errors fewer than BP. RS and 1RSB, which under Gaussian noise are the same
# detector, settle sooner and make fewer still. The gaps in error rate are small, so we measure them on the same
# samples. The gap in *information*, which scores the LLRs as a decoder would, is not small at all. The sweep stops
# after 25 steps, which is before survey propagation has `converged` in most trials.

# %%
print(fg.compare(model, ansatze, trials=60, iterations=25))

# %% [markdown]
# **RS wins, on every count.** The fault was the noise level, and RS mends it: it finds the true posterior, which is a
# single state. Survey propagation gives a faithful account of the *wrong* posterior. That is enough to converge, but it
# stays far too sure of its bits: its information is better than BP's, and a fraction of RS's.
#
# Use survey propagation when the model is not yours to change, as when you minimise a given cost or study a glassy
# phase. With no s given it lowers s until the iteration is stable:

# %%
lower = np.geomspace(1, 0.01, 7)
stability = [fg.DensityEvolution.of(model, fg.Survey(s)).run(tolerance=1e-4).stability for s in lower]
found = fg.infer(sample.matrix, sample.observations, likelihood=told, ansatz=fg.Survey())
_, axes = plt.subplots(layout="constrained")
axes.loglog(lower, stability, "o-", label="theory")
axes.plot(found.parameters["parisi"], found.stability, "s", label="where Survey() ended on our sample")
axes.axhline(1, color="black", linewidth=1)
axes.set(xlabel="Parisi parameter s", ylabel="stability λ; it settles below 1")
axes.legend()
plt.show()
