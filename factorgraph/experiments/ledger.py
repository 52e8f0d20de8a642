"""Keeping count of one point's trials, and knowing when to stop."""

import itertools
from collections.abc import Iterator

import attrs

from ..numerics import checks
from ..priors import ContinuousPrior
from .intervals import error_rate_interval, mse_interval
from .revisions import revisions
from .store import Store
from .tally import Tally, add_each
from .trials import Job

#: A stopping rule waits for this many trials: a handful that happen to agree say little of the precision.
LEAST_TRIALS = 16


@attrs.frozen
class StoppingRule:
    errors: int | None = attrs.field(validator=attrs.validators.optional(checks.count()))
    precision: float | None = attrs.field(validator=attrs.validators.optional(checks.positive))

    def is_met(self, tally: Tally) -> bool:
        if tally.trials >= LEAST_TRIALS and self.precision is not None and (ends := mse_interval(tally)):
            return ends[1] - ends[0] <= 2 * self.precision * tally.mse_by_iteration[-1] / (tally.trials - tally.failed)
        if tally.trials < LEAST_TRIALS or not tally.bit_errors:
            return False
        if self.errors is not None and tally.bit_errors >= self.errors:
            return True
        if self.precision is None:
            return False
        low, high = error_rate_interval(tally)
        return high - low <= 2 * self.precision * tally.bit_errors / tally.bits


class Ledger:
    """One point's totals. Chunks count strictly in order, so where a sweep stops cannot depend on the workers."""

    def __init__(self, job: Job, trials: int, rule: StoppingRule, store: Store | None) -> None:
        if rule.errors is not None and isinstance(job.model.prior(), ContinuousPrior):
            raise ValueError("a continuous prior makes no bit errors to count; stop by precision instead")
        self.job, self.trials, self._rule, self._store = job, trials, rule, store
        self._key = 0 if store is None else store.register(job, revisions(job))
        self._stored = set() if store is None else store.ranges(self._key)
        self._early: dict[tuple[int, int], list[Tally]] = {}
        self._order = job.chunks(trials)
        self._due = next(self._order, None)
        self.totals = [Tally()] * len(job.detectors)
        self._count_what_is_due()

    @property
    def trials_done(self) -> int:
        return self.trials if self._due is None else self._due[0]

    def missing(self) -> Iterator[tuple[int, int]]:
        for chunk in itertools.takewhile(lambda _: self._due is not None, self.job.chunks(self.trials)):
            if chunk not in self._stored:
                yield chunk

    def receive(self, start: int, stop: int, tallies: list[Tally]) -> None:
        # A failure may be this machine's, such as too little memory, so a rerun tries those trials again.
        if self._store is not None and not any(tally.failed for tally in tallies):
            self._store.write(self._key, start, stop, tallies)
        if self._due is not None:
            self._early[start, stop] = tallies
            self._count_what_is_due()

    def totals_so_far(self) -> list[Tally]:
        totals = self.totals
        for tallies in self._early.values() if self._due is not None else ():
            totals = add_each(totals, tallies)
        return totals

    def _count_what_is_due(self) -> None:
        while self._due in self._early or self._due in self._stored:
            assert self._due is not None
            if self._store is not None and self._due in self._stored:
                tallies = self._store.read(self._key, *self._due)
            else:
                tallies = self._early.pop(self._due)
            self.totals = add_each(self.totals, tallies)
            self._due = None if all(map(self._rule.is_met, self.totals)) else next(self._order, None)
