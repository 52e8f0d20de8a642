"""The beliefs and the macroscopic figures at one moment of a run."""

import html
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import attrs
import numpy as np

from ..ansatz.gaussian_rule import GaussianTuner
from ..ansatz.rules import Fitted
from ..backends.base import Backend, Messages
from ..numerics.arrays import Array, Moments, as_complex, in_precision, object_array, take_frames

FORGOTTEN = Moments(np.empty((1, 0)), np.empty((1, 0)))


class Part(NamedTuple):
    """Some frames of a run. Frames stop at different times, so a snapshot is made of parts; a later one overrides."""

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

    def light(self) -> "Part":
        """What a history keeps: no arrays of size N, and no beliefs that the evidence can give again."""
        evidence, belief, variance, tuning, _, _, log_belief = self.messages
        kept = FORGOTTEN if log_belief is None else belief
        variance = variance if variance.shape[1] == 1 else variance.mean(axis=1, keepdims=True)
        return Part(self.numbers, Messages(evidence, kept, variance, tuning, None, None, log_belief), *self[2:])


@attrs.frozen(eq=False, repr=False, slots=False)
class Snapshot:
    """One moment of a run: an entry of `Result.history`, and the base of `State` and `Result`.

    Figures of a symbol are (…, K). Figures of a frame are plain numbers for one frame, and arrays (…) for several.

    >>> first = fg.infer([[1, 1], [1, -1], [-1, 1]], [0.1, 1.9, -2.2], backend="dense").history[0]
    >>> first.iteration, first.estimate
    (1, array([ 1., -1.]))
    """

    _backend: Backend = attrs.field(alias="engine")
    _parts: tuple[Part, ...]
    #: The number of finished iterations.
    iteration: int

    @cached_property
    def mean(self) -> Array:
        """The posterior mean of each symbol: the paper's m."""
        mean = self._gather(lambda part: self._belief(part).mean)
        return self._framed(as_complex(mean) if self._backend.frames.operator.complex_symbols else mean)

    @cached_property
    def variance(self) -> Array:
        """The posterior variance of each symbol."""
        variance = self._gather(lambda part: self._belief(part).variance)
        return self._framed(variance.reshape(len(variance), self._backend.graph.shape[1], -1).sum(axis=2))

    @cached_property
    def estimate(self) -> Array:
        """The most probable symbol of each marginal."""
        frames = self._backend.frames
        points = np.asarray(frames.prior.points, in_precision(frames.dtype, frames.prior.is_complex))
        return self._framed(points.take(self._choice))

    @cached_property
    def llr(self) -> Array:
        """ln P(bit 0)/P(bit 1), prior included: (…, K) for two points, else (…, K, bits). Bit 0 is +1."""
        return self._framed(self._gather(lambda part: self._backend.frames.prior.bit_llr(self._log_belief(part))))

    @property
    def noise_variance(self) -> Any:
        """E|n|²: as stated if that was trusted and Gaussian, else as estimated. None unless the noise is additive."""
        tuning = self._parts[-1].messages.tuning
        if tuning is None or tuning.noise_variance is None:
            return None
        return self._each_frame(lambda part: part.messages.tuning.noise_variance)

    @property
    def likelihood(self) -> Any:
        """The likelihood with what it has learned: one object, or an array of them if frames learned separately."""
        tuner = self._backend.tuner
        if not tuner.likelihood.is_learned or self._is_untuned:
            return tuner.likelihood
        learned = object_array([fitted.likelihood for fitted in self._fitted])
        return learned[0] if tuner.pool else self._framed(learned)[()]

    @property
    def parameters(self) -> dict[str, Any]:
        """The ansatz's tuned parameters by name: W, `scale`, and V, R and n for `OneRSB`."""
        if self._is_untuned:
            return {}
        names = self._fitted[0].parameters
        return {name: self._plain(np.array([fitted.parameters[name] for fitted in self._fitted])) for name in names}

    @property
    def X(self) -> Any:
        """The variance of the field, averaged over the rows."""
        return self._each_frame(lambda part: part.messages.field_variance.mean(axis=1))

    @property
    def W(self) -> Any:
        """The width that the replicas' correlation adds to the noise."""
        return self.parameters.get("W", 0 * self.X)

    @property
    def q(self) -> Any:
        """The mean of |m|²."""
        return self._plain(np.mean(np.abs(self.mean) ** 2, axis=-1).ravel())

    @property
    def D(self) -> Any:
        """The mean of |m − m one iteration earlier|², over the last finished iteration."""
        return self._each_frame(lambda part: part.change)

    def replica_covariance(self, size: int) -> Array:
        """The ansatz's covariance of the field among `size` replicas (for `OneRSB`, blocks): (…, n, n)."""
        if self._is_untuned:
            raise ValueError("the ansatz has no parameters before the first half-step")
        covariance = self._backend.tuner.ansatz.replica_covariance
        pairs = zip(np.ravel(self.X), self._fitted, strict=True)
        return self._framed(np.array([covariance(size, variance, fitted.parameters) for variance, fitted in pairs]))

    def _belief(self, part: Part) -> Moments:
        if part.messages.belief.mean.size:
            return part.messages.belief
        frames = self._backend.frames
        return frames.prior.belief(part.messages.evidence, take_frames(frames.log_weights, part.numbers))

    @property
    def _is_untuned(self) -> bool:
        return self._parts[-1].messages.tuning is None

    def _log_belief(self, part: Part) -> Array:
        if part.messages.log_belief is not None:
            return part.messages.log_belief
        frames = self._backend.frames
        return frames.prior.log_belief(part.messages.evidence, take_frames(frames.log_weights, part.numbers))

    @cached_property
    def _choice(self) -> Array:
        """The index of each symbol's most probable point, (B, K)."""

        def of(part: Part) -> Array:
            log_belief = self._log_belief(part)
            if log_belief.shape[-1] == 2:
                return np.asarray(log_belief[..., 1] > log_belief[..., 0]).view(np.uint8)
            return np.asarray(log_belief.argmax(axis=-1))

        return self._gather(of)

    @cached_property
    def _fitted(self) -> list[Fitted]:
        tuner = self._backend.tuner
        if isinstance(tuner, GaussianTuner):
            pairs = zip(np.ravel(self.noise_variance).tolist(), np.ravel(self.X).tolist(), strict=True)
            return [tuner.fitted(noise, variance) for noise, variance in pairs]
        return list(self._gather(lambda part: part.messages.tuning.fitted))

    def _gather(self, pick: Callable[[Any], Array]) -> Array:
        """One array for all B frames, from each part's own."""
        count, whole = self._backend.numbers.size, None
        for part in self._parts:
            values = pick(part)
            if len(values) == count and len(self._parts) == 1:
                # A copy, so that what a user does to it cannot reach a kept state.
                return values.copy()
            if whole is None:
                whole = np.empty((count, *values.shape[1:]), values.dtype)
            whole[part.numbers] = values
        assert whole is not None
        return whole

    def _each_frame(self, pick: Callable[[Any], Array]) -> Any:
        return self._plain(self._gather(pick).ravel())

    def _framed(self, values: Array) -> Array:
        return values.reshape(self._backend.graph.frame_shape + values.shape[1:])

    def _plain(self, values: Array) -> Any:
        return self._framed(values) if self._backend.graph.frame_shape else values.item()

    def _figures(self) -> dict[str, Any]:
        names = ("iteration", "q", "D", "X", "W", "noise_variance", "mean")
        return {name: getattr(self, name) for name in names}

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{name}={_short(v)}' for name, v in self._figures().items())})"

    def _repr_html_(self) -> str:
        rows = (f"<tr><th>{name}</th><td>{html.escape(_short(v))}</td></tr>" for name, v in self._figures().items())
        return f"<table><caption>{type(self).__name__}</caption>{''.join(rows)}</table>"


def _short(value: Any) -> str:
    if isinstance(value, np.ndarray):
        return " ".join(np.array2string(value, precision=3, threshold=6, edgeitems=2).split())
    return f"{value:.4g}" if isinstance(value, float) else repr(value)
