# %% [markdown]
# # 13. A small graph by hand
#
# A row of the matrix is only one kind of factor. Here we write another, build a graph in networkx, watch its messages,
# and check the answer against a plain sum.
#
# A factor needs one method: the logarithm of its weight. This one favours symbols of ±1 that agree.

# %%
import itertools

import attrs
import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
from scipy import special

import factorgraph as fg


@attrs.frozen
class Majority(fg.SymbolFactor):
    def log_weight(self, symbols):
        return 0.7 * abs(symbols.sum(-1))


fg.check_factor(Majority([0, 1, 2]))

# %% [markdown]
# The graph has five variables. A node with an `observation` is a row, and a node with a `factor` holds one of ours.
# Three variables are seen through noise, three should agree, and three must have even parity.

# %%
by_hand = nx.Graph()
by_hand.add_nodes_from("abcde")
seen = {"a": 0.9, "b": -0.2, "e": -0.7}
for name, value in seen.items():
    by_hand.add_node(f"sees {name}", observation=value, noise_variance=0.5)
    by_hand.add_edge(f"sees {name}", name, weight=1.0)
by_hand.add_node("agree", factor=Majority([0, 1, 2]))
by_hand.add_edges_from(("agree", name) for name in "abc")
by_hand.add_node("even", factor=fg.ParityChecks([[1, 1, 1]]))
by_hand.add_edges_from(("even", name) for name in "cde")

graph = fg.FactorGraph.from_networkx(by_hand)
print(graph)

# %% [markdown]
# A `Scheduler` gives the new factors a turn after each iteration of the rows. Nothing observes c or d, yet after the
# first such turn the majority has spoken of c, and the parity check has passed that on to d. The picture numbers
# the variables a to e from 0 to 4, and its grey squares are the majority and the parity check.

# %%
scheduler = fg.Scheduler(graph, backend="sparse")
states = list(scheduler.steps())
states[2].draw()
plt.show()

# %% [markdown]
# The graph is a tree, so the messages give the exact marginals. There are only 32 vectors to sum over.

# %%
vectors = np.array(list(itertools.product([1, -1], repeat=5)))
a, b, c, d, e = vectors.T
misfit = (seen["a"] - a) ** 2 + (seen["b"] - b) ** 2 + (seen["e"] - e) ** 2
log_weights = -misfit / (2 * 0.5) + 0.7 * abs(a + b + c) + np.where(c * d * e == 1, 0, -np.inf)
print("sum     ", (special.softmax(log_weights) @ vectors).round(6))
print("messages", scheduler.run().mean.round(6))

# %% [markdown]
# A second majority on the same three symbols closes short loops, round which each symbol hears its own word again.
# The messages are then too sure, and the run says so. `fg.infer` enumerates so small a graph, and stays exact.

# %%
loopy = attrs.evolve(graph, factors=[*graph.factors, Majority([0, 1, 2])])
print("sum     ", (special.softmax(log_weights + 0.7 * abs(a + b + c)) @ vectors).round(6))
print("messages", fg.Scheduler(loopy, backend="sparse").run().mean.round(6))
exact = fg.infer(loopy.matrix, loopy.observations, likelihood=loopy.likelihood, factors=loopy.factors)
print("infer   ", exact.mean.round(6))
