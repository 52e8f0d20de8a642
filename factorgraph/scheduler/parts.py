"""Frames stop at different times, so one moment of a run is made of parts. A later part overrides an earlier one."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..backends import Backend, Messages
from ..backends.base import NOT_KEPT
from ..numerics.arrays import Array, Field, Moments, as_index


class Part(NamedTuple):
    """Some frames of a run."""

    numbers: Array
    messages: Messages
    iteration: int
    #: (B,): the paper's D.
    change: Array
    #: (B, 1): the residuals' power one iteration earlier.
    earlier_power: Array | None

    def followed_by(self, messages: Messages, symbols: int) -> "Part":
        """The same frames at the end of the next iteration."""
        step, tuning = messages.belief.mean - self.messages.belief.mean, self.messages.tuning
        earlier_power = None if tuning is None else tuning.residual_power
        return Part(self.numbers, messages, self.iteration + 1, np.vecdot(step, step) / symbols, earlier_power)

    def light(self, beliefs: bool = True) -> "Part":
        """What a history keeps: no arrays of size N, and no beliefs that the field can give again."""
        field, belief, (_, variance), tuning, _, log_belief = self.messages
        if not beliefs:
            field, log_belief = Field(NOT_KEPT, NOT_KEPT), None
        belief = Moments(NOT_KEPT, NOT_KEPT) if log_belief is None else belief
        cavity = Moments(NOT_KEPT, variance if variance.shape[1] == 1 else variance.mean(axis=1, keepdims=True))
        tuning = tuning if tuning is None or tuning.fitted is None else tuning._replace(rule=None)
        return Part(self.numbers, Messages(field, belief, cavity, tuning, None, log_belief), *self[2:])

    def belief(self, backend: Backend) -> Moments:
        kept = self.messages.belief
        return kept if kept.mean.size else backend.input.take(self.numbers)(self.messages.field)

    def log_belief(self, backend: Backend) -> Array:
        kept = self.messages.log_belief
        return backend.input.take(self.numbers).log_belief(self.messages.field) if kept is None else kept

    def decisions(self, backend: Backend) -> Array:
        """The index of each symbol's most probable point, (B, K)."""
        log_belief = self.log_belief(backend)
        if log_belief.shape[-1] == 2:
            return np.asarray(log_belief[..., 1] > log_belief[..., 0]).view(np.uint8)
        return np.asarray(log_belief.argmax(axis=-1))


def gather(backend: Backend, parts: Sequence[Part], pick: Callable[[Part], Array]) -> Array:
    """One new array for all of a backend's frames, from each part's own."""
    picked = [pick(part) for part in parts]
    if len(parts) == 1 and len(picked[0]) == backend.numbers.size:
        return picked[0].copy()
    whole = np.empty((backend.numbers.size, *picked[0].shape[1:]), picked[0].dtype)
    for part, values in zip(parts, picked, strict=True):
        whole[as_index(part.numbers)] = values
    return whole
