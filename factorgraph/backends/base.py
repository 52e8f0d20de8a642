"""What the scheduler asks of a backend."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple, Self

import attrs

from ..ansatz.gaussian_rule import GaussianTuner
from ..ansatz.rules import GenericTuner, Tuning
from ..graph import FactorGraph, Turn
from ..graph.frames import Frames
from ..numerics.arrays import Array, Field, Moments


class Messages(NamedTuple):
    """All that a run of B frames must remember. A step returns new arrays and never changes these."""

    #: (B, K): what all factors together say of each variable, and the belief that follows.
    evidence: Field
    belief: Moments
    #: X by row, (B, N) or (B, 1).
    field_variance: Array
    tuning: Tuning | None = None
    #: The backend's own named tuple of arrays.
    store: Any = None
    #: y − u by row, (B, N), where the backend has it at hand.
    residual: Array | None = None
    #: (B, K, M), where the marginals are not of the form that `evidence` describes.
    log_belief: Array | None = None


@attrs.frozen(eq=False)
class Backend(ABC):
    """A way of passing messages on some frames of a graph."""

    name: ClassVar[str]
    default_damping: ClassVar[float] = 0.0
    #: Whether it can follow a schedule other than flooding.
    takes_turns: ClassVar[bool] = False
    #: Whether its first iteration is its answer.
    is_direct: ClassVar[bool] = False
    #: Whether it knows only the noise's power, whatever the likelihood.
    is_linear: ClassVar[bool] = False

    graph: FactorGraph
    frames: Frames
    tuner: GaussianTuner | GenericTuner
    damping: float
    #: Which of the graph's frames these are.
    numbers: Array

    @classmethod
    def obstacle(cls, graph: FactorGraph) -> str | None:
        """Why this backend cannot run the graph, with the limit that it passes."""
        return None

    def start(self) -> Messages:
        evidence = self.frames.no_evidence()
        belief = self.frames.belief(evidence)
        return Messages(evidence, belief, self.frames.operator.field_variance(belief.variance))

    def tune(self, messages: Messages) -> Messages:
        """Set the ansatz's parameters for an iteration, unless `factors_send` does so as it goes."""
        return messages

    @abstractmethod
    def factors_send(self, messages: Messages, turn: Turn) -> Messages: ...

    @abstractmethod
    def variables_send(self, messages: Messages, turn: Turn) -> Messages: ...

    def on_edge(self, messages: Messages, factor: int, variable: int) -> tuple[Field, Moments]:
        """The messages, each (B,), that last went to the variable and to the factor."""
        raise ValueError(f"the {self.name} backend keeps no messages on edges; use nodes, edges or dense")

    def frames_a_block(self) -> int:
        """How many frames to run together: enough to share each call's overhead, few enough to stay in the cache."""
        rows, columns = self.frames.operator.shape
        return max(2**21 // (rows * columns), 1)

    def take(self, frames: Array) -> Self:
        """The backend of some frames, given in rising order."""
        if frames.size == self.numbers.size:
            return self
        # A slice is a view, where a list of frames would copy their matrices.
        index = slice(frames[0], frames[-1] + 1) if frames[-1] - frames[0] < frames.size else frames
        return attrs.evolve(self, frames=self.frames.take(index), numbers=self.numbers[index])
