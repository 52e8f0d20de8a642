# %% [markdown]
# # 10. Storing random labels
#
# A perceptron has K weights of ±1, and must give each of N examples its label. The labels are drawn at random, so there
# is no teacher to recover: any weights that get them all right will do. Such weights exist up to 0.833 labels per
# weight. We ask for 0.6.

# %%
import warnings

import matplotlib.pyplot as plt
import numpy as np
from factorgraph_models import PerceptronStorage

import factorgraph as fg

warnings.simplefilter("ignore", fg.InferenceWarning)  # We print them instead.

lesson = PerceptronStorage(weights=1001, examples=601).sample(seed=0)
examples, labels = lesson.matrix, lesson.observations


def wrong_labels(weights):
    return int(np.sum(np.sign(examples @ weights) != labels))


bp = fg.infer(examples, labels, likelihood=fg.Probit(0), ansatz="bp", backend="dense")
print(f"BP settles: {bp.converged}, with {wrong_labels(bp.estimate)} labels wrong")

# %% [markdown]
# Belief propagation (BP) is not at fault. It finds each weight's average over all the solutions, and they disagree, so
# the signs of those averages are no solution.
#
# `Coupled` runs five copies of the weights, each pulled towards a common centre with a strength γ that rises at every
# step. That favours places where many solutions lie close together, and in the end picks one of them. It stops as soon
# as every label is right.

# %%
coupled = fg.infer(examples, labels, likelihood=fg.Probit(0), ansatz=fg.Coupled(replicas=5))
print(f"{wrong_labels(coupled.estimate)} labels wrong after {coupled.iterations} steps")
print(*coupled.warnings)

steps = coupled.history[9::10]
coupling = [step.parameters["coupling"] for step in steps]
_, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
left.plot(coupling, [wrong_labels(step.estimate) for step in steps])
left.set(xlabel="coupling γ", ylabel="wrong labels")
right.hist([bp.mean, coupled.mean], bins=20, label=["BP: the marginals", "coupled: one solution"])
right.set(xlabel="mean of a weight", ylabel="number of weights")
right.legend()

# %% [markdown]
# Heed the warning. The coupled means are sure of one solution among very many, and are no guide to the others.
#
# How many labels can it store? A sweep of this model counts wrong labels, and the share of the sets that are solved. To
# be quick we take a small perceptron and a fast rise. With the defaults, and 1001 weights, it reaches 0.7 labels per
# weight: `factorgraph simulate storage --examples 501:801:100 --trials 10`. Where no label was wrong, the left panel
# can mark only an upper bound, and with six trials that lies high.

# %%
detectors = {"coupled": fg.Coupled(rate=0.01), "BP": fg.Detector("bp", backend="dense")}
sizes = {"examples": [80, 110, 140, 170]}
study = fg.simulate(PerceptronStorage(weights=201), detectors, over=sizes, trials=6, iterations=200, tolerance=1e-6)
print(study)
study.plot()
plt.show()
