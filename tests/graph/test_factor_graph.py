import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pytest
from support import problem

import factorgraph as fg


def test_nodes_are_made_on_demand():
    matrix, _, y = problem(5, 3, frames=(2,), shared=False)
    graph = fg.FactorGraph(matrix, y)
    factor = graph.factor(4, frame=1)
    assert (factor.observation, list(factor.neighbours)) == (y[1, 4], [0, 1, 2])
    assert np.array_equal(factor.weights, matrix[1, 4])
    assert list(graph.variable(2).neighbours) == [0, 1, 2, 3, 4]
    with pytest.raises(IndexError):
        graph.variable(3)


def test_the_networkx_view():
    matrix, _, y = problem(5, 3)
    graph = fg.FactorGraph(matrix, y)
    plain, replicated = graph.to_networkx(), graph.to_networkx(replicas=4)
    assert nx.is_isomorphic(plain, nx.complete_bipartite_graph(5, 3))
    assert (replicated.number_of_nodes(), replicated.degree["y", 0]) == (5 + 12, 12)
    assert (
        plain.edges[("y", 4), ("b", 1)]["weight"] == replicated.edges[("y", 4), ("b", 1, 3)]["weight"] == matrix[4, 1]
    )
    assert len(graph.draw(replicas=2).texts) == 5 + 6
    plt.close("all")
    with pytest.raises(ValueError, match="at most 1,000,000"):
        graph.to_networkx(replicas=100_000)


def test_leading_axes_broadcast():
    matrix, _, y = problem(40, 10, frames=(2, 3), shared=False)
    result = fg.infer(matrix[:, :1], y[0])
    assert result.mean.shape == (2, 3, 10)
    assert result.mean[1, 2] == pytest.approx(fg.infer(matrix[1, 0], y[0, 2]).mean)
    assert fg.infer(matrix, y[0, 0]).mean[1, 1] == pytest.approx(fg.infer(matrix[1, 1], y[0, 0]).mean)
