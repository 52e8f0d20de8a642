# %% [markdown]
# # 1. Detect a CDMA signal without knowing the noise
#
# Each of 500 users sends one bit, spread over 2000 chips by a code of their own. The receiver hears the sum, plus
# noise: y = A·b + n. It knows the codes, which are the columns of A, and nothing else.

# %%
import matplotlib.pyplot as plt
import numpy as np
from factorgraph_models import CDMA

import factorgraph as fg

model = CDMA(users=500, chips=2000, noise_variance=0.25)
sample = model.sample(seed=1)

result = fg.infer(sample.matrix, sample.observations)
print(result)
print("wrong bits:", np.sum(result.estimate != sample.symbols))

# %% [markdown]
# The noise estimate is close to the true 0.25. The result also says how sure it is of each bit: `llr` is
# ln P(+1)/P(−1). Most wrong bits are among those that it was least sure of.

# %%
right = result.estimate == sample.symbols
plt.figure()
plt.hist([result.llr[right], result.llr[~right]], bins=40, stacked=True, label=["right", "wrong"])
plt.xlabel("log-likelihood ratio")
plt.ylabel("bits")
plt.legend()

# %% [markdown]
# Plain belief propagation has to be told the noise. Told too little, it is overconfident, never settles, and warns
# you of both.

# %%
misled = fg.infer(sample.matrix, sample.observations, likelihood=fg.Gaussian(0.01))
print("converged:", misled.converged)

# %% [markdown]
# One frame proves nothing, so repeat it. In `CDMA`, "bp" is told 0.01, as in the paper. The lines are the theory
# for an infinite system, and D is how far the beliefs moved in a step.

# %%
study = fg.simulate(model, ["rs", "bp"], trials=200)
print(study)
study.plot()
plt.show()
