"""Running a range of trials: the work that a worker is sent."""

import time
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import attrs
import numpy as np
from scipy import sparse

from ..graph import FactorGraph
from ..inference.outer_loop import learn
from ..inference.table import PolicyTable
from ..matrices.inputs import AnyMatrix
from ..matrices.packed import PackedMatrix
from ..model import Model, Sample
from ..model.base import MOST_UNPACKED_ENTRIES, check_has_no_frames
from ..numerics.arrays import Array
from ..numerics.threads import ONE_BLAS_THREAD
from ..scheduler.blocks import Runner
from .detector import Detector
from .receivers import problem_of
from .scoring import score, with_detections
from .tally import Tally, add_each

#: From this size on, a packed ±1 matrix is faster than a plain one.
SMALLEST_PACKED = 2**17
#: Trials are solved together, as frames, up to this many matrix entries; it spreads Python's overhead.
PACKED_BATCH, PLAIN_BATCH = 2**26, 2**22
#: Nor may the history of their beliefs hold more than this many symbols.
HISTORY = 2**25


class Outcome(NamedTuple):
    """One detector on T trials: its errors (T, iterations), and what else goes into a tally."""

    errors: Array
    tally: Tally


@attrs.frozen(kw_only=True)
class Job:
    """One point of a sweep: everything that decides its counts."""

    model: Model
    detectors: tuple[Detector, ...]
    iterations: int
    tolerance: float
    frames: int
    seed: int
    dtype: str

    def chunks(self, trials: int) -> Iterator[tuple[int, int]]:
        """Ranges of trials that depend on the job alone. They start small, so that a short sweep stops early."""
        largest, start = int(np.clip(2**27 // (self._entries * self.frames), 1, 1024)), 0
        while start < trials:
            stop = min(start + min(max(start // 8, 8), largest), trials)
            yield start, stop
            start = stop

    def check(self) -> None:
        """Raise at once what would fail in every trial, such as a backend's limit."""
        if self._has_pilots and self.frames > 1:
            check_has_no_frames(self.frames)
        try:
            sample = self._sample(0)
            graph = self.model.graph(sample)
        except Exception:  # It will be counted as that trial's failure.
            return
        for detector in self.detectors:
            request, learners = problem_of(detector, self.model, sample, graph, self.iterations, self.tolerance)
            for learner in learners:
                request = learner.start(request)
            PolicyTable(request)

    def first_matrix(self) -> AnyMatrix | None:
        """The matrix of the first trial, or None if the model fails there."""
        try:
            return self._sample(0).matrix
        except Exception:  # It will be counted as that trial's failure.
            return None

    def run(self, start: int, stop: int) -> list[Tally]:
        """One tally a detector."""
        size = max((PACKED_BATCH if self._packs else PLAIN_BATCH) // self._entries, 1)
        size = min(size, max(HISTORY // (self.iterations * self.model.shape[1]), 1))
        links_frames = bool(self.model.symbol_factors()) or any(detector.pool for detector in self.detectors)
        if self.frames > 1 or self._has_pilots or links_frames:
            size = 1
        tallies = [Tally()] * len(self.detectors)
        # One BLAS thread a task: the workers fill the cores, and the rounding is the same however many there are.
        with ONE_BLAS_THREAD:
            for first in range(start, stop, size):
                outcomes = self._solve(range(first, min(first + size, stop)))
                tallies = add_each(tallies, [_with_pairs(own, outcomes) for own in outcomes])
        return tallies

    def _solve(self, trials: range, only: Detector | None = None) -> list[Outcome]:
        """If trials fail together they are run one by one, so that only the guilty count as failed."""
        detectors = self.detectors if only is None else (only,)
        try:
            samples = [self._sample(trial) for trial in trials]
            if len(samples) > 1 and any(sparse.issparse(sample.matrix) for sample in samples):
                # Sparse matrices cannot be stacked as frames.
                alone = [self._solve(range(trial, trial + 1), only) for trial in trials]
                return [_joined(singles) for singles in zip(*alone, strict=True)]
            sample = _stacked(samples)
            graph = self.model.graph(sample)
        except Exception as error:  # A user's model can raise anything.
            return [self._after_error(trials, detector, error) for detector in detectors]
        outcomes = []
        for detector in detectors:
            try:
                outcomes.append(self._detect(graph, sample, detector, len(trials)))
            except Exception as error:
                outcomes.append(self._after_error(trials, detector, error))
        return outcomes

    def _after_error(self, trials: range, detector: Detector, error: Exception) -> Outcome:
        if len(trials) == 1:
            reason = f"trial {trials[0]}: {type(error).__name__}: {error}"
            return Outcome(np.full((1, self.iterations), -1), Tally(trials=1, failed=1, reasons=[reason]))
        return _joined([self._solve(range(trial, trial + 1), detector)[0] for trial in trials])

    def _detect(self, graph: FactorGraph, sample: Sample, detector: Detector, trials: int) -> Outcome:
        began = time.perf_counter()
        request, learners = problem_of(detector, self.model, sample, graph, self.iterations, self.tolerance)
        _, solution = learn(request, learners, Runner())
        seconds = time.perf_counter() - began
        truth = sample.symbols if self.model.has_true_symbols else self.model.true_likelihood()
        errors, tally = score(solution, truth, trials, self.iterations, seconds)
        if self.model.detects_support:
            tally = with_detections(tally, solution, sample.symbols)
        return Outcome(errors, tally)

    def _sample(self, trial: int) -> Sample:
        seed = np.random.SeedSequence(self.seed, spawn_key=(trial,))
        frames = self.frames if self.frames > 1 else None
        return self.model.sample(seed, frames=frames, dtype=self.dtype, packed=self._packs)

    @property
    def _has_pilots(self) -> bool:
        return self.model.unknown_matrix() is not None

    @property
    def _entries(self) -> int:
        return self.model.shape[0] * self.model.shape[1]

    @property
    def _packs(self) -> bool:
        if self._has_pilots:
            return False
        faster = self.frames == 1 and not self.model.symbol_factors() and self._entries >= SMALLEST_PACKED
        return faster or self._entries > MOST_UNPACKED_ENTRIES


def _joined(singles: Sequence[Outcome]) -> Outcome:
    return Outcome(np.vstack([single.errors for single in singles]), sum((s.tally for s in singles), Tally()))


def _stacked(samples: list[Sample]) -> Sample:
    if len(samples) == 1:
        return samples[0]
    matrices = [sample.matrix for sample in samples]
    matrix = PackedMatrix.stack(matrices) if isinstance(matrices[0], PackedMatrix) else np.stack(matrices)
    stack = np.ma.stack if any(np.ma.isMaskedArray(sample.observations) for sample in samples) else np.stack
    return Sample(matrix, np.stack([s.symbols for s in samples]), stack([s.observations for s in samples]))


def _with_pairs(own: Outcome, outcomes: list[Outcome]) -> Tally:
    pairs = []
    for other in outcomes:
        mine, theirs = own.errors[:, -1], other.errors[:, -1]
        gaps = (mine - theirs)[(mine >= 0) & (theirs >= 0)]
        pairs.append([gaps.size, gaps.sum().item(), (gaps @ gaps).item()])
    return attrs.evolve(own.tally, pairs=pairs)
