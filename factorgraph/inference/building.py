"""Putting a backend on a problem: its two channels, its damping, and the fastest of its forms."""

from typing import Any, TypeAlias

import attrs
import numpy as np

from ..ansatz import Ansatz
from ..ansatz.named import default_ansatz
from ..backends import Backend
from ..channels import InputChannel, OutputChannel, continuous_channel, input_channel, output_channel
from ..channels.continuous import SlabInput
from ..graph import FactorGraph
from ..graph.factor_graph import frames_of, has_own_nodes, with_likelihood
from ..graph.schedule import floods
from ..likelihoods import Gaussian
from ..likelihoods.field_probes import hides_sign
from ..likelihoods.gaussian import is_plain_gaussian
from ..priors import ContinuousPrior
from ..scheduler.request import Request

#: The forms of one algorithm, from the fastest to the most general. An instance brings its options.
Forms: TypeAlias = tuple[type[Backend] | Backend, ...]


class Builder:
    """Builds backends for one request. They share their channels."""

    def __init__(self, request: Request) -> None:
        self.request = request
        self._channels: dict[tuple[bool, bool], tuple[FactorGraph, OutputChannel, InputChannel]] = {}
        self._numbers = np.arange(len(frames_of(request.graph).observed.values))

    def fastest(self, forms: Forms) -> Backend:
        """The first form that has no obstacle, or else the most general."""
        for form in forms[:-1]:
            if (backend := self.build(form)).obstacle() is None:
                return backend
        return self.build(forms[-1])

    def build(self, form: type[Backend] | Backend) -> Backend:
        prior = self.request.graph.prior
        doubts_x = form.doubts_field_variance and isinstance(prior, ContinuousPrior) and prior.is_learned
        needs = (form.is_linear, doubts_x)
        if needs not in self._channels:
            self._channels[needs] = self._new_channels(*needs)
        graph, output, symbols = self._channels[needs]
        problem: dict[str, Any] = {
            "graph": graph,
            "operator": frames_of(graph).operator,
            "output": output,
            "input": symbols,
            "damping": self._damping(output.ansatz, form.default_damping),
            "numbers": self._numbers,
        }
        return attrs.evolve(form, **problem) if isinstance(form, Backend) else form(**problem)

    def _new_channels(self, is_linear: bool, doubts_x: bool) -> tuple[FactorGraph, OutputChannel, InputChannel]:
        request = self.request
        graph = request.graph
        if is_linear and not is_plain_gaussian(frames_of(graph).likelihood):
            graph = with_likelihood(graph, Gaussian())
        frames = frames_of(graph)
        ansatz = request.ansatz or default_ansatz(frames.likelihood, doubts_x)
        output = output_channel(frames.observed, frames.likelihood, ansatz, request.pool)
        if isinstance(graph.prior, ContinuousPrior):
            symbols = continuous_channel(graph.prior, ansatz, frames.powers, graph.shape[1], request.pool)
            if isinstance(symbols, SlabInput):
                observed = frames.observed
                is_blind = hides_sign(frames.likelihood, observed.values, observed.side, observed.signal_power)
                symbols = attrs.evolve(symbols, awaits_strong_field=is_blind)
        else:
            symbols = input_channel(graph.prior, ansatz, frames.alphabet, frames.log_weights, graph.shape[1])
        return graph, output, symbols

    def _damping(self, ansatz: Ansatz, of_backend: float) -> float:
        for damping in (self.request.schedule.damping, ansatz.default_damping):
            if damping is not None:
                return float(damping)
        return float(of_backend)


def what_it_would_ignore(backend: Backend, request: Request) -> str | None:
    """Why a backend cannot follow the way of passing messages that was asked for; None if it can."""
    if not backend.uses_nodes and has_own_nodes(request.graph):
        return f"the graph's own node classes would be ignored by the {backend.name} backend; use backend='nodes'"
    if not backend.takes_turns and not floods(request.schedule):
        schedule = type(request.schedule).__name__
        return f"the {backend.name} backend only floods; {schedule} needs backend 'edges' or 'nodes'"
    if not backend.uses_ansatz and request.ansatz is not None:
        return f"the {backend.name} backend uses no ansatz; leave ansatz out"
    return None


def obstacle_of(backend: Backend) -> str | None:
    if backend.input.is_two_sided and not backend.runs_two_sides:
        return f"the {backend.name} backend cannot run {type(backend.input.ansatz).__name__}, which only dense can"
    return backend.obstacle()
