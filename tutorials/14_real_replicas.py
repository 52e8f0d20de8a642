# %% [markdown]
# # 14. Real replicas: which ansatz is nearest to the truth?
#
# An ansatz is a guess at how *replicas*, independent draws from the posterior, resemble each other. Their *overlap* is
# q = b·b′/K. Under replica symmetry it has one value. If the posterior has broken up into states, two replicas overlap
# much when they share a state, and less when they do not. The `mcmc` backend draws real replicas, so we can look.
#
# 64 users share 96 chips, and the noise has variance 0.3. The matched problem is told so. The mismatched one is told
# 0.03, and so has another posterior.

# %%
import warnings

import matplotlib.pyplot as plt
import numpy as np
from factorgraph_models import CDMA

import factorgraph as fg

model = CDMA(users=64, chips=96, noise_variance=0.3)
sample = model.sample(seed=0, frames=8)
problem = (sample.matrix, sample.observations)
problems = {"matched": fg.Gaussian(0.3), "mismatched": fg.Gaussian(0.03)}

# Residuals are too large for the mismatched noise, and the matrix is small for message passing. We know both.
warnings.simplefilter("ignore", fg.InferenceWarning)
sampler = fg.MCMC(sweeps=1000, draws=200)
sampled = {name: fg.infer(*problem, likelihood=told, backend=sampler) for name, told in problems.items()}
print("not mixed:", [name for name, result in sampled.items() if "not mixed" in str(result.warnings)])
print("frames, draws, symbols:", sampled["matched"].draws.shape)

# %% [markdown]
# The two halves of `draws` come from chains that started apart, so each pair of them is two independent replicas. An
# ansatz's own overlap is the mean square of its means. We also measure how far its means are from the sampled ones.

# %%
ansatze = {"BP": fg.BP(), "RS": fg.RS(), "1RSB": fg.OneRSB(), "survey": fg.Survey()}
_, panels = plt.subplots(1, 2, figsize=(9, 3.2), sharey=True, layout="constrained")
for axes, (name, told) in zip(panels, problems.items(), strict=True):
    first, second = np.split(sampled[name].draws, 2, axis=1)
    overlaps = first @ second.mT / 64
    axes.hist(overlaps.ravel(), np.arange(-1, 66, 2) / 64, density=True, color="lightgrey", label="sampled")
    print(f"{name}: sampled overlap {overlaps.mean():.2f} ± {overlaps.std():.2f}")
    for index, (label, ansatz) in enumerate(ansatze.items()):
        result = fg.infer(*problem, likelihood=told, ansatz=ansatz, backend="dense")
        overlap = np.mean(result.mean**2)
        distances = [np.sqrt(np.mean((result.mean - each.mean) ** 2)) for each in (sampled[name], sampled["matched"])]
        axes.axvline(overlap, color=f"C{index}", linestyle=("-", "-", "--", ":")[index], label=label)
        print(f"  {label:6} overlap {overlap:.2f}, distance {distances[0]:.2f}, from the matched {distances[1]:.2f}")
    axes.set(title=name, xlabel="overlap between replicas", xlim=(0.3, 1.03))
panels[0].set(ylabel="density")
panels[0].legend()

# %% [markdown]
# **Matched, there is one broad peak**, as replica symmetry says. Its width comes from the small size, and from the
# differences between frames. All four ansätze sit on it, and their means are within about 0.05 of the sampled ones.
#
# **Mismatched, the replicas freeze.** Most pairs are the same vector, and a thin tail of pairs are in different states.
# BP has the right overlap, but it is sure of a state that is often not the heaviest, so its means are the farthest
# from the sample. Survey propagation averages over states, and comes nearest, though not near. RS and 1RSB do not
# describe this posterior at all. They mend the noise level, and land as near to the *matched* sample as before, which
# is what a detector should want. At 64 symbols the sample shows a few states. It cannot show a phase transition.
#
# The sampler is a detector too, so `compare` can say what message passing loses against it. A sweep stops after
# ten steps, which is before the damped messages come to rest, so their `converged` is 0%.

# %%
print(fg.compare(model, ["rs", "mcmc"], trials=40))
plt.show()
