"""The part of the outer loop that learns a mixture for frames whose residuals are not Gaussian."""

from collections.abc import Sequence

import attrs
import numpy as np

from ..backends import Backend
from ..backends.batch import BatchState
from ..backends.enumeration.weighted import WeightedExact
from ..backends.normal_equations import LEAST_NOISE
from ..channels import Observed
from ..channels.records import ABOVE_ROUNDING
from ..diagnostics.noise_shape import LEAST_ROWS_FOR_OFFSET, is_coarse, shape_of
from ..graph.factor_graph import with_likelihood
from ..likelihoods import GaussianMixture
from ..likelihoods.mixture_fit import MAX_COMPONENTS
from ..numerics.arrays import Array, as_index, take_frames
from ..numerics.threads import ONE_BLAS_THREAD
from ..priors import ContinuousPrior
from ..scheduler.request import Request
from .outer_loop import Learner, Trial
from .solution import Solution

#: Where the run kept no u, forming it costs a sixth of the run. So it is first formed for one in so many frames,
SENTINEL_SPACING = 32
#: and for those whose y alone comes within this share of a limit. If any of them fails, it is formed for all.
SCREENING_SHARE = 0.7
#: A mixture with this many times the Gaussian's power has taken for outliers what the symbols had explained. A learned
#: prior gains by that, if one row alone holds its largest symbol, as the mean of an image does.
MOST_POWER_GAIN = 100.0


class NoiseShape(Learner):
    def update(self, request: Request, solution: Solution) -> Request:
        """A mixture is learned inside the detector, so one trial is enough."""
        return request

    def trials(self, request: Request, solution: Solution) -> Sequence[Trial]:
        if not request.graph.likelihood.is_learned:  # A covariance has been learned.
            return ()
        if isinstance(solution.backend, WeightedExact):  # The rows alone have had their trial.
            return ()
        if not (request.settings.is_automatic or solution.backend.uses_ansatz):
            return ()
        frames = _not_gaussian(solution)
        if not frames.any():
            return ()
        if request.pool:
            frames = np.ones_like(frames)
        coarse = _coarsely_rounded(solution.backend.output.observed, frames)
        if request.pool and coarse.any():
            coarse = frames

        def keeps_the_signal(rival: Solution) -> Array:
            return np.asarray(rival.noise_variance() <= MOST_POWER_GAIN * solution.noise_variance())

        prior = request.graph.prior
        admits = keeps_the_signal if isinstance(prior, ContinuousPrior) and prior.is_learned else None

        def trial(mixture: GaussianMixture, chosen: Array) -> Trial:
            other = attrs.evolve(request, graph=with_likelihood(request.graph, mixture))
            return Trial(other, chosen, "the residuals were not Gaussian", "a mixture was learned", admits)

        # Several components would learn a converter's levels, and one is an offset alone.
        choices = ((GaussianMixture(), frames & ~coarse), (GaussianMixture(1), coarse))
        return [trial(mixture, chosen) for mixture, chosen in choices if chosen.any()]


def _not_gaussian(solution: Solution) -> Array:
    """Which frames' noise has an offset, a skew or wrong tails."""
    frames = np.zeros(solution.frames, bool)
    if solution.backend.output.observed.values.shape[1] < LEAST_ROWS_FOR_OFFSET:
        return frames
    for backend in solution.backends:
        states = [state for block in solution.blocks if block.backend is backend for state in block.run.states]
        suspects = np.zeros_like(frames)
        suspects[_suspects(backend, states)] = True
        if suspects.any():
            frames |= suspects & solution.answered_by(backend)
    # Where the backend has failed, the residuals hold signal, and not just noise.
    return np.asarray(frames & ~solution.failed)


def _suspects(backend: Backend, states: list[BatchState]) -> Array:
    """The numbers of the frames that fail the test, among one backend's batches."""
    observed = backend.output.observed
    numbers = np.concatenate([state.numbers for state in states])
    if any(state.messages.tuning is None for state in states):
        return numbers[:0]
    if not (backend.output.pool or states[0].messages.cavity.mean.size):
        return _suspects_from_means(backend, numbers, np.concatenate([state.messages.belief.mean for state in states]))
    residuals = [_residuals(backend, state) for state in states]
    shape = shape_of(residuals, _rounding(observed, numbers), take_frames(observed.informative, numbers))
    if backend.output.pool:
        return numbers if shape.is_not_gaussian_together() else numbers[:0]
    return np.asarray(numbers[shape.is_not_gaussian()])


def _suspects_from_means(backend: Backend, numbers: Array, means: Array) -> Array:
    observed = backend.output.observed

    def fails(chosen: Array) -> Array:
        residuals = observed.values[numbers[chosen]] - backend.operator.forward(means[chosen])
        return shape_of([residuals], _rounding(observed, numbers[chosen])).is_not_gaussian()

    order = np.argsort(numbers)
    is_screened = np.empty(numbers.size, bool)
    is_screened[order] = shape_of([observed.values[as_index(numbers[order])]]).is_not_gaussian(SCREENING_SHARE)
    is_screened[::SENTINEL_SPACING] = True
    with ONE_BLAS_THREAD:  # For so few frames, BLAS's threads would spin for longer than they work.
        if not fails(np.flatnonzero(is_screened)).any():
            return numbers[:0]
    return np.asarray(numbers[fails(np.arange(numbers.size))])


def _residuals(backend: Backend, state: BatchState) -> Array:
    """y − u, with the same variance in every row that counts, and 0 in the others."""
    observed = backend.output.observed
    index = as_index(state.numbers)
    u, X = state.messages.cavity
    if not u.size:
        u = backend.operator.forward(state.messages.belief.mean)
    residuals: Array = observed.values[index] - u
    if X.shape[1] > 1:  # Rows that are less sure of their field have larger residuals.
        assert state.messages.tuning is not None
        total = X + state.messages.tuning.noise_variance + take_frames(observed.floor, index)
        residuals = residuals * np.sqrt(total.mean(axis=1, keepdims=True) / total)
    if observed.informative is not None:
        residuals *= take_frames(observed.informative, index)
    return residuals


def _rounding(observed: Observed, numbers: Array) -> Array:
    least_noise = np.maximum(observed.floor, LEAST_NOISE * observed.signal_power)
    return np.asarray(ABOVE_ROUNDING * take_frames(least_noise, numbers)[:, 0])


def _coarsely_rounded(observed: Observed, frames: Array) -> Array:
    coarse = np.zeros_like(frames)
    counted = np.broadcast_to(True if observed.informative is None else observed.informative, observed.values.shape)
    for frame in np.flatnonzero(frames):
        coarse[frame] = is_coarse(observed.values[frame, counted[frame]], MAX_COMPONENTS)
    return coarse
