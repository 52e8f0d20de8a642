"""One block of frames on one backend, half-step by half-step."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..backends import Backend
from ..graph import Turn
from ..numerics.arrays import Array, take_frames
from .parts import Part


class Run(NamedTuple):
    #: The backend of all the graph's frames, that of the frames that still run, and those as the last
    #: finished iteration left them.
    whole: Backend
    backend: Backend
    before: Part
    running: Part
    stopped: tuple[Part, ...] = ()
    #: The running frames after each iteration, with their beliefs if the run `keeps_beliefs`.
    history: Sequence[Part] = ()
    keeps_beliefs: bool = True
    #: The half-step that led here, and how many of the unfinished iteration are done.
    turn: Turn | None = None
    position: int = 0

    @classmethod
    def start(cls, backend: Backend, keeps_beliefs: bool = True) -> "Run":
        part = Part(backend.numbers, backend.start(), 0, np.zeros(backend.numbers.size, np.float32), None)
        return cls(backend, backend, part, part, keeps_beliefs=keeps_beliefs)

    def after(self, turn: Turn, ends_iteration: bool) -> "Run":
        whole, backend, before, running, stopped, history, keeps_beliefs, _, position = self
        send = backend.factors_send if turn.sender == "factors" else backend.variables_send
        messages = send(running.messages if position else backend.begin_iteration(running.messages), turn)
        if ends_iteration:
            before = running = before.followed_by(messages, backend.graph.shape[1])
            history, position = (*history, running.light(keeps_beliefs)), 0
        else:
            running, position = Part(running.numbers, messages, *running[2:]), position + 1
        return Run(whole, backend, before, running, stopped, history, keeps_beliefs, turn, position)

    def without(self, done: Array) -> "Run":
        """The same run after some frames have left the batch."""
        going, stopped = np.flatnonzero(~done), (*self.stopped, take_frames(self.running, np.flatnonzero(done)))
        running = take_frames(self.running, going)
        return self._replace(backend=self.backend.take(going), before=running, running=running, stopped=stopped)
