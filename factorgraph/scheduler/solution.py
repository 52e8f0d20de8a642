"""Running all frames to the end, in blocks that bound the memory and keep the matrices in the cache."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from ..backends import Backend
from ..numerics.arrays import Array, take_frames
from .convergence import settled
from .parts import Part, gather
from .run import Run

#: Takes a run through its half-steps.
Stepper: TypeAlias = Callable[[Run], Iterator[Run]]


class Block(NamedTuple):
    """A finished run. Its last part has the frames that ran to the end, and `settled` says which had converged."""

    #: Of all the graph's frames.
    backend: Backend
    parts: tuple[Part, ...]
    history: Sequence[Part]
    settled: Array

    @classmethod
    def finish(cls, backend: Backend, run: Run, stepper: Stepper, tolerance: float) -> "Block":
        """The messages that only going on would need are dropped, so that the next block can use their memory."""
        run = next(iter(deque(stepper(run), maxlen=1)), run)
        parts = tuple(part._replace(messages=backend.finish(part.messages)) for part in (*run.stopped, run.running))
        return cls(backend, parts, run.history, settled(run.backend, run.running, tolerance))

    def only(self, frames: Array) -> "Block | None":
        """The same run for those of its frames that are in a mask over all frames; None if there are none."""

        def some(parts: Sequence[Part]) -> tuple[Part, ...]:
            kept = ((part, np.flatnonzero(frames[part.numbers])) for part in parts)
            return tuple(
                part if places.size == part.numbers.size else take_frames(part, places)
                for part, places in kept
                if places.size
            )

        if not (parts := some(self.parts)):
            return None
        of_last = self.settled[frames[self.parts[-1].numbers]]
        return Block(
            self.backend, parts, some(self.history), of_last if of_last.size else np.ones(parts[-1].numbers.size, bool)
        )

    def at(self, iteration: int) -> tuple[Part, ...]:
        latest = self.history[min(iteration, len(self.history)) - 1]
        return (*(part for part in self.parts[:-1] if part.iteration < latest.iteration), latest)


class Solution(NamedTuple):
    #: The backend that was tried first; its channels interpret the parts.
    backend: Backend
    blocks: Sequence[Block]
    reason: str
    #: The frames that failed the checks of a default run; None if a way of solving was named, and they were not made.
    failed_checks: Array | None
    #: A run that was to take a fixed number of iterations counts as that long, even if a sum answered it in one.
    least_iterations: int

    @property
    def parts(self) -> tuple[Part, ...]:
        return tuple(part for block in self.blocks for part in block.parts)

    def gather(self, pick: Callable[[Block, Part], Array]) -> Array:
        blocks = iter([block for block in self.blocks for _ in block.parts])
        return gather(self.backend, self.parts, lambda part: pick(next(blocks), part))

    def answered_by(self, backend: Backend) -> Array:
        return self.gather(lambda block, _: np.array([block.backend is backend]))

    @property
    def backends(self) -> list[Backend]:
        """Those that gave some frame its answer."""
        tried = list(dict.fromkeys(block.backend for block in self.blocks))
        return tried if len(tried) == 1 else [backend for backend in tried if self.answered_by(backend).any()]

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys(backend.name for backend in self.backends))

    @property
    def converged(self) -> Array:
        return self.gather(lambda block, part: block.settled if part is block.parts[-1] else np.ones(1, bool))

    @property
    def iterations(self) -> Array:
        taken = self.gather(lambda _, part: np.array([part.iteration]) if part.iterations is None else part.iterations)
        return np.maximum(taken, self.least_iterations)

    def at(self, iteration: int) -> tuple[Part, ...]:
        """The parts after an iteration; a frame that has stopped keeps its last values."""
        return tuple(part for block in self.blocks for part in block.at(iteration))


def in_frames(frames: Array) -> str:
    return f" in {int(frames.sum())} of {frames.size} frames" if frames.size > 1 else ""
