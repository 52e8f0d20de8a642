"""Drawings of small graphs and of their messages."""

from collections.abc import Callable
from typing import Any

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize

from ..numerics.arrays import Array

MOST_EDGES = 600
#: Up to this many edges, each carries its message as a number.
MOST_LABELS = 16
COLOURS = "coolwarm"


def check_drawable(edges: int) -> None:
    if edges > MOST_EDGES:
        raise ValueError(f"a drawing holds at most {MOST_EDGES} edges, and this graph has {edges:,}")


def draw_graph(shape: tuple[int, int], replicas: int, view: Callable[[int], Any], axes: Axes | None) -> Axes:
    """Factors above, variables below, and each replica in its own colour."""
    check_drawable(shape[0] * shape[1] * replicas)
    graph = view(replicas)
    axes, places = _lay_out(graph, shape, replicas, axes)
    palette = plt.get_cmap("Set2")
    edge_colours: Any = [palette(graph.nodes[variable]["replica"] % 8) for _, variable in graph.edges]
    nx.draw_networkx_edges(graph, places, ax=axes, edge_color=edge_colours)
    _draw_nodes(graph, places, axes, lambda node: palette(graph.nodes[node]["replica"] % 8))
    return axes


def draw_messages(graph: Any, messages: Array, beliefs: Array, title: str, label: str, axes: Axes | None) -> Axes:
    """Colour each edge by its message, (N, K), and each variable by its mean, (K,)."""
    axes, places = _lay_out(graph, (len(messages), len(beliefs)), 1, axes)
    reach = max(float(np.abs(messages).max()), float(np.abs(beliefs).max()), 1.0)
    scale = ScalarMappable(Normalize(-reach, reach), COLOURS)
    values = {(factor, variable): messages[factor[1], variable[1]] for factor, variable in graph.edges}
    edge_colours: Any = [scale.to_rgba(value) for value in values.values()]
    nx.draw_networkx_edges(graph, places, ax=axes, edge_color=edge_colours, width=2.5)
    if len(values) <= MOST_LABELS:
        labels = {edge: f"{value:+.2f}" for edge, value in values.items()}
        box = {"boxstyle": "round,pad=0.1", "color": "white"}
        nx.draw_networkx_edge_labels(graph, places, labels, ax=axes, label_pos=0.78, font_size=7, bbox=box)
    _draw_nodes(graph, places, axes, lambda node: scale.to_rgba(beliefs[node[1]]))
    for index, mean in enumerate(beliefs):
        axes.annotate(f"m = {mean:+.2f}", places["b", index], (0, -26), textcoords="offset points", ha="center", size=8)
    axes.figure.colorbar(scale, ax=axes, label=label, shrink=0.8)
    axes.set_title(title)
    return axes


def _lay_out(graph: Any, shape: tuple[int, int], replicas: int, axes: Axes | None) -> tuple[Axes, dict[Any, Any]]:
    if axes is None:
        width = min(max(5.0, 0.7 * shape[0], 0.7 * shape[1] * replicas), 16)
        axes = plt.subplots(figsize=(width, 3.6), layout="constrained")[1]
    places = {}
    for node, data in graph.nodes.items():
        if node[0] == "y":
            places[node] = ((node[1] + 0.5) / shape[0], 1.0)
        else:
            places[node] = ((node[1] + 0.1 + 0.8 * (data["replica"] + 0.5) / replicas) / shape[1], 0.0)
    axes.set(xlim=(0, 1), ylim=(-0.25, 1.15))
    axes.set_axis_off()
    return axes, places


def _draw_nodes(graph: Any, places: dict[Any, Any], axes: Axes, colour: Callable[[Any], Any]) -> None:
    for kind, marker in (("y", "s"), ("b", "o")):
        nodes = [node for node in graph if node[0] == kind]
        colours: Any = [colour(node) if kind == "b" else "white" for node in nodes]
        nx.draw_networkx_nodes(
            graph, places, nodes, ax=axes, node_shape=marker, node_color=colours, edgecolors="black", node_size=520
        )
    names = {node: f"${node[0]}_{{{node[1]}}}" + (f"^{{{node[2]}}}$" if len(node) > 2 else "$") for node in graph}
    nx.draw_networkx_labels(graph, places, names, ax=axes, font_size=10)
