"""Frames stop at different times, so one moment of a run is made of parts. A later part overrides an earlier one."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..backends import Backend, Messages
from ..backends.base import NOT_KEPT
from ..channels import Beyond, InputChannel
from ..numerics.arrays import Array, Field, Moments, as_index

NO_FIELD, NO_BELIEF = Field(NOT_KEPT, NOT_KEPT), Moments(NOT_KEPT, NOT_KEPT)


class Part(NamedTuple):
    """Some frames of a run."""

    numbers: Array
    messages: Messages
    iteration: int
    #: (B,): the paper's D.
    change: Array
    #: (B, 1): the residuals' power one iteration earlier.
    earlier_power: Array | None
    #: (B,), where the frames stopped at different times, of which `iteration` is the first.
    iterations: Array | None = None

    def followed_by(self, messages: Messages, symbols: int) -> "Part":
        """The same frames at the end of the next iteration. A sum over the symbols leaves nothing to change."""
        step, tuning = messages.belief.mean - self.messages.belief.mean, self.messages.tuning
        change = np.vecdot(step, step) * (1 / symbols if messages.sums is None else 0)
        return Part(
            self.numbers, messages, self.iteration + 1, change, None if tuning is None else tuning.residual_power
        )

    def light(self, beliefs: bool = True) -> "Part":
        """What a history keeps: no arrays of size N, and no beliefs that the field or the sums can give again."""
        field, _, (_, variance), tuning, _, sums, beyond = self.messages
        cavity = Moments(NOT_KEPT, variance if variance.shape[1] == 1 else variance.mean(axis=1, keepdims=True))
        tuning = tuning if tuning is None or tuning.fitted is None else tuning._replace(rule=None)
        beyond = None if beyond is None else Beyond(beyond.controls, beyond.between)
        field, sums, beyond = (field, sums, beyond) if beliefs else (NO_FIELD, None, None)
        return Part(self.numbers, Messages(field, NO_BELIEF, cavity, tuning, None, sums, beyond), *self[2:])

    def channel(self, backend: Backend) -> InputChannel:
        """The input channel of these frames at this moment."""
        return backend.input.take(self.numbers).given(self.messages.beyond)

    def belief(self, backend: Backend) -> Moments:
        messages, channel = self.messages, self.channel(backend)
        if messages.belief.mean.size:
            return messages.belief
        return channel(messages.field) if messages.sums is None else channel.moments(messages.sums.log_likelihood)

    def log_belief(self, backend: Backend) -> Array:
        sums, channel = self.messages.sums, self.channel(backend)
        return channel.log_belief(self.messages.field) if sums is None else channel.weighted(sums.log_likelihood)

    def decisions(self, backend: Backend) -> Array:
        return backend.input.decisions(self.log_belief(backend))

    def estimate(self, backend: Backend) -> Array:
        """As real coordinates: the most probable points, or the means if the prior is continuous."""
        return (
            self.belief(backend).mean
            if backend.input.is_continuous
            else backend.input.estimate(self.log_belief(backend))
        )

    def llr(self, backend: Backend) -> Array:
        return backend.input.llr(self.log_belief(backend))

    def extrinsic(self, backend: Backend) -> Array:
        sums, channel = self.messages.sums, self.channel(backend)
        return channel.extrinsic(channel.log_likelihood(self.messages.field) if sums is None else sums.log_likelihood)


def gather(backend: Backend, parts: Sequence[Part], pick: Callable[[Part], Array]) -> Array:
    """One new array for all of a backend's frames, from each part's own."""
    picked = [pick(part) for part in parts]
    if len(parts) == 1 and len(picked[0]) == backend.numbers.size:
        return picked[0].copy()
    whole = np.empty((backend.numbers.size, *picked[0].shape[1:]), picked[0].dtype)
    for part, values in zip(parts, picked, strict=True):
        whole[as_index(part.numbers)] = values
    return whole
