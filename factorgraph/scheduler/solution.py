"""Running all frames to the end, in blocks that bound the memory and keep the matrices in the cache."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from ..backends import Backend
from ..numerics.arrays import Array
from .convergence import settled
from .parts import Part, gather
from .run import Run

#: Takes a run through its half-steps.
Stepper: TypeAlias = Callable[[Run], Iterator[Run]]


class Block(NamedTuple):
    """A finished run. Its last part has the frames that ran to the end, and `settled` says which had converged."""

    parts: tuple[Part, ...]
    history: tuple[Part, ...]
    settled: Array

    @classmethod
    def finish(cls, run: Run, stepper: Stepper, tolerance: float) -> "Block":
        """The messages that only going on would need are dropped, so that the next block can use their memory."""
        run = next(iter(deque(stepper(run), maxlen=1)), run)
        parts = (*run.stopped, run.running)
        parts = tuple(part._replace(messages=part.messages._replace(memory=None)) for part in parts)
        return cls(parts, run.history, settled(run.backend, run.running, tolerance))

    def at(self, iteration: int) -> tuple[Part, ...]:
        latest = self.history[min(iteration, len(self.history)) - 1]
        return (*(part for part in self.parts[:-1] if part.iteration < latest.iteration), latest)


def starts(backend: Backend, frames: Array, history: bool) -> Iterator[Run]:
    size = frames.size if backend.output.pool else backend.frames_a_block()
    return (Run.start(backend.take(frames[first : first + size]), history) for first in range(0, frames.size, size))


class Solution(NamedTuple):
    #: The backend of all frames that was tried first; its channels interpret the parts.
    backend: Backend
    blocks: Sequence[Block]
    name: str
    reason: str
    #: The frames that were left to the dense iteration, although their matrix does not suit it.
    unsuited: Array

    @property
    def parts(self) -> tuple[Part, ...]:
        return tuple(part for block in self.blocks for part in block.parts)

    @property
    def converged(self) -> Array:
        converged = np.ones(self.backend.numbers.size, bool)
        for block in self.blocks:
            for part in block.parts:
                converged[part.numbers] = block.settled if part is block.parts[-1] else True
        return converged

    @property
    def iterations(self) -> int:
        """The most that a frame took, not counting a first try that was given up."""
        return int(gather(self.backend, self.parts, lambda part: np.array([part.iteration])).max())

    def at(self, iteration: int) -> tuple[Part, ...]:
        """The parts after an iteration; a frame that has stopped keeps its last values."""
        return tuple(part for block in self.blocks for part in block.at(iteration))
