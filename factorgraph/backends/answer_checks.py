"""The tests of `diagnostics`, applied to a finished batch. Channels and backends are those of all the frames."""

from collections.abc import Iterator

import numpy as np

from ..channels import InputChannel, OutputChannel
from ..diagnostics import residuals, runs
from ..diagnostics.doubts import NO_FRAMES, Doubt
from ..diagnostics.false_alarms import WARNING_OF_A_FRAME
from ..numerics.arrays import Array, take_frames
from .base import Backend
from .batch import BatchState
from .summary import Summary

#: Under other noise than Gaussian, the misfit may rest on as little as this share of the rows.
EFFECTIVE_SHARE = 0.1


def rows_present(output: OutputChannel, state: BatchState) -> Array:
    """How many real observations are present, (B,) or (1,), at least 1."""
    rows = take_frames(np.ravel(output.observed.rows_present), state.numbers)
    return np.asarray(np.maximum(rows, 1))


def too_noisy(output: OutputChannel, state: BatchState) -> Array:
    """Which frames have residuals well above what the trusted likelihood allows."""
    tuning = state.messages.tuning
    if tuning is None or tuning.misfit is None:
        return NO_FRAMES
    rows = rows_present(output, state)
    return residuals.too_noisy(tuning.misfit[:, 0], rows if output.is_gaussian else EFFECTIVE_SHARE * rows)


def leaves_signal(output: OutputChannel, symbols: InputChannel, state: BatchState, false_alarm: float) -> Array:
    """Which frames have come to rest with a residual that still points along some column."""
    field, belief, cavity, tuning, *_ = state.messages
    if tuning is None:
        return NO_FRAMES
    misfit = 1.0 if tuning.misfit is None else tuning.misfit[:, 0]
    if tuning.misfit is None and output.fixed_noise is not None:  # That level was not fitted to the residuals either.
        slope = output.slope(cavity, tuning, None).mean(axis=1)
        misfit = tuning.residual_power[:, 0] * slope
    is_above_rounding = tuning.residual_power > take_frames(output.observed.negligible_power, state.numbers)
    is_at_rest = runs.is_nearly_at_rest(state.change, symbols.power)
    return np.asarray(
        runs.leaves_signal(field, belief.mean, misfit, false_alarm) & is_above_rounding[:, 0] & is_at_rest
    )


def doubt_of_signal_left(backend: Backend, summary: Summary, state: BatchState) -> Iterator[Doubt]:
    if summary.columns > 1 and not backend.input.is_continuous:
        frames = leaves_signal(backend.output, backend.input, state, WARNING_OF_A_FRAME)
        yield backend.overconfidence(summary).with_signal_left(frames)


def doubt_of_lost_sums(backend: Backend, state: BatchState) -> Iterator[Doubt]:
    if state.messages.sums is not None:
        finding = f"the {backend.name} backend found no symbols that fit the stated noise"
        yield Doubt(
            state.messages.sums.is_lost, finding, "check it, or leave it to be learned", blames_stated_noise=True
        )
