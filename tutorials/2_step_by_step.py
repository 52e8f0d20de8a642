# %% [markdown]
# # 2. Step through the messages
#
# Five observations (squares) each depend on three bits (circles). Factors and variables take turns to send.
# Message passing is rough on a graph this small, so we silence the warning that its beliefs are overconfident.

# %%
import warnings

import matplotlib.pyplot as plt
import numpy as np
from factorgraph_models import CDMA

import factorgraph as fg

warnings.filterwarnings("ignore", ".* often overconfident", fg.InferenceWarning)

matrix = np.array([[1, 1, 1], [1, -1, 1], [-1, 1, 1], [1, 1, -1], [1, -1, -1]]) / np.sqrt(5)
observations = matrix @ [1, -1, 1] + np.random.default_rng(2).normal(0, 0.6, 5)
graph = fg.FactorGraph(matrix, observations, likelihood=fg.Gaussian(0.36))

figure, panels = plt.subplots(2, 2, figsize=(12, 7), layout="constrained")
for state, panel in zip(fg.Scheduler(graph).steps(), panels.flat, strict=False):
    state.draw(panel)

# %% [markdown]
# `animate` plays a whole run, with a slider in a notebook. Here the variables take their turns one at a time.
# `animation.save("run.html")` or `"run.gif"` keeps it.

# %%
animation = fg.Scheduler(graph, schedule=fg.Sequential()).animate(max_pictures=19)
animation

# %% [markdown]
# A state never changes, so you can read any of them at leisure. A variable's belief is the tanh of the sum of what
# its factors say. The four panels show expectation propagation, the choice for a small graph, in which a variable
# tells every factor that belief. On the `nodes` backend, which sends the paper's messages, what it tells one factor
# leaves out what that factor said.

# %%
scheduler = fg.Scheduler(graph, backend="nodes")
state = list(scheduler.steps())[3]
heard = np.array([state.to_variable(factor, variable=0).field for factor in range(5)])
print(state)
print("belief:     ", state.mean[0], "=", np.tanh(heard.sum()))
print("to factor 2:", state.to_factor(variable=0, factor=2).mean, "=", np.tanh(heard.sum() - heard[2]))

# %% [markdown]
# Other schedules take other paths to the same place. `Residual` looks at the state before each turn, and lets the
# variable go whose messages would change most. You can also branch from a kept state, here with damping.

# %%
runs = {
    "flooding": scheduler.run(),
    "sequential": fg.Scheduler(graph, schedule=fg.Sequential()).run(),
    "random order": fg.Scheduler(graph, schedule=fg.RandomOrder(seed=1)).run(),
    "residual": fg.Scheduler(graph, schedule=fg.Residual()).run(),
    "damped from step 2": fg.Scheduler(graph, schedule=fg.Flooding(damping=0.5), backend="nodes").run(state),
}
plt.figure()
for name, run in runs.items():
    plt.semilogy(range(1, run.iterations + 1), [step.D for step in run.history], "o-", label=name)
plt.gca().set(xlabel="iteration", ylabel="D, the mean squared change of the beliefs")
plt.locator_params(axis="x", integer=True)
plt.legend()

# %% [markdown]
# On a larger graph the order matters more. We count the messages sent, in units of all the graph's messages, and follow
# the distance from the fixed point. `Residual` sends the fewest, though it must look at every edge to choose.

# %%
sample = CDMA(users=24, chips=36, noise_variance=0.15).sample(seed=0)
larger = fg.FactorGraph(sample.matrix, sample.observations, likelihood=fg.Gaussian(0.15))
plt.figure()
for schedule in (fg.Flooding(), fg.Sequential(), fg.Residual()):
    *states, last = fg.Scheduler(larger, schedule=schedule, backend="edges", tolerance=1e-10).steps()
    sent = np.cumsum([1 if state.turn.variables is None else 1 / 24 for state in states]) / 2
    plt.semilogy(sent, [np.abs(state.mean - last.mean).max() for state in states], label=type(schedule).__name__)
plt.gca().set(xlabel="message updates, over the number of messages", ylabel="largest error in a mean", ylim=(1e-4, 2))
plt.legend()

# %% [markdown]
# Three bits have only eight settings, so we can sum over them all. Message passing treats the other bits' sum as
# Gaussian, which is rough for two bits. The `dense` backend goes further and keeps no messages on edges at all.

# %%
for backend in ("exact", "nodes", "edges", "dense"):
    print(f"{backend:6}", fg.Scheduler(graph, backend=backend).run().mean.round(3))

# %% [markdown]
# That costs less and less as the graph grows, which is why `dense` is the choice for large ones.

# %%
rng = np.random.default_rng(0)
for chips in (20, 80, 320, 1280):
    codes = rng.choice([-1, 1], (chips, chips // 4)) / np.sqrt(chips)
    signal = codes.sum(axis=1) + rng.normal(0, 0.6, (2560 // chips, chips))
    edges, dense = (fg.infer(codes, signal, backend=name).mean for name in ("edges", "dense"))
    print(f"N = {chips:4}: dense and edges differ by {np.sqrt(np.mean((edges - dense) ** 2)):.4f}")

# %% [markdown]
# A large graph has too many edges to draw, so its animation shows the beliefs, the cavity fields and D. Every bit
# that was sent here is +1.

# %%
overview = fg.Scheduler(fg.FactorGraph(codes, signal[0])).animate(every=2)
overview

# %%
plt.show()
