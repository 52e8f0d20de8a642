# %% [markdown]
# # 5. The perceptron's phase transition
#
# A teacher with 1000 weights of ±1 labels random examples. A student sees the examples and the noisy labels. With
# 500 examples it learns little; with 650, still fewer than there are weights, it learns nearly everything.

# %%
import attrs
import matplotlib.pyplot as plt
import numpy as np
from factorgraph_models import IsingLinearPerceptron

import factorgraph as fg

model = IsingLinearPerceptron(weights=1000, noise_variance=0.05)
for examples in (500, 650):
    lesson = attrs.evolve(model, examples=examples).sample(seed=0)
    student = model.learn(lesson.matrix, lesson.observations)
    print(f"{examples} examples: generalisation error {student.generalisation_error(lesson.symbols):.4f}")

# %% [markdown]
# The theory explains the jump. Over a range of loads β = weights/examples there are two stable fixed points. Message
# passing starts from ignorance and sticks at the bad one, even where the good one has the lower free energy.

# %%
theory = fg.DensityEvolution.of(model, load=1.9)
for point in theory.fixed_points():
    print(f"error rate {point.ber:.4f}, stable: {point.stable}, free energy {point.free_energy:.4f}")
print(theory.thresholds())

# %% [markdown]
# A finite system rounds the jump off: near the threshold some frames get through and others do not.

# %%
figure, (rates, phases) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
ratios = np.linspace(0.4, 0.75, 71)
for start, style in (("ignorance", "k-"), ("solution", "k:")):
    curve = [attrs.evolve(theory, load=1 / ratio).run(start=start).ber for ratio in ratios]
    rates.plot(ratios, curve, style, label=f"theory, from {start}")
for weights, trials in ((400, 40), (2000, 12)):
    sized = attrs.evolve(model, weights=weights)
    rows = fg.simulate(sized, over={"load": 1 / ratios[10:43:8]}, trials=trials, iterations=60, tolerance=1e-6).results
    margins = np.abs([np.subtract(row.ber_interval, row.ber) for row in rows]).T
    rates.errorbar(ratios[10:43:8], [row.ber for row in rows], margins, fmt="o", capsize=2, label=f"{weights} weights")
rates.set(xlabel="examples per weight, 1/β", ylabel="share of wrong weights")
rates.legend()

# More noise shrinks the range with two fixed points, until it ends in a critical point.
diagram = theory.phase_diagram(np.linspace(0.002, 0.101, 40))
for index, name in enumerate(diagram.thresholds[0]._fields):
    phases.plot(diagram.noise_variances, [1 / loads[index] for loads in diagram.thresholds], label=name)
phases.plot(diagram.critical_point.noise_variance, 1 / diagram.critical_point.load, "ko", label="critical point")
phases.set(xlabel="noise variance", ylabel="examples per weight, 1/β")
phases.legend()

# %% [markdown]
# If the labels are only signs, each says less, and it takes about one and a half examples per weight.

# %%
signs = IsingLinearPerceptron(output="sign", noise_variance=0)
print("examples per weight:", 1 / fg.DensityEvolution.of(signs).thresholds().algorithmic)
plt.show()
