"""Fixed points and thresholds.

Every field quality s = E²/F is a fixed point at exactly one load β(s). Where that curve runs backwards its fixed
points are unstable, and its turning points are the algorithmic and the coexistence thresholds.
"""

import math
import warnings
from collections.abc import Callable
from functools import cache, cached_property
from itertools import pairwise

import numpy as np
from scipy import optimize

from ..numerics.checks import InferenceWarning
from ..numerics.progress import Heartbeat
from .continuous import ContinuousSide
from .observations import GENERAL_FLOOR
from .records import Thresholds
from .recursion import IGNORANCE, Recursion, quality
from .symbols import Signal

#: The scan only brackets the turning points; root finding locates them.
SCAN_STEP, DIFFERENCE_STEP = 0.2, 1e-3
#: A threshold beyond this load is reported as None.
LARGEST_LOAD = 1e100
SMALLEST_LOAD = 1e-12


class FixedPointCurve:
    def __init__(self, recursion: Recursion) -> None:
        self._recursion, self.beat = recursion, Heartbeat("tracing fixed points")
        self._evaluations = 0
        self._log_loads: dict[float, float] = {}
        self._tolerance = recursion.observations.accuracy

    def fixed_points(self, load: float) -> list[tuple[Signal, bool]]:
        """Each fixed point at a load, worst first, with whether it is stable."""
        return [(self._solve(low, high, load), stable) for low, high, stable in self._brackets(load)]

    def thresholds(self) -> Thresholds:
        if self._load_can_help:
            text = "no thresholds are traced, since this likelihood says more of a larger field, so more load can help"
            warnings.warn(f"{text}; compare run() with run(start='solution') at each load", InferenceWarning, 3)
            return Thresholds()
        loads = [math.exp(self._log_load(t)) for t in self._turning_points]
        if isinstance(self._recursion.symbols, ContinuousSide) and self._recursion.observations.is_noiseless:
            # Here the exact solution exists only while there are more observations than values that are not zero.
            sharp = 1e20 / self._recursion.symbols.power
            limit = self._recursion.parts / (
                sharp * self._recursion.symbols.overlaps(Signal(sharp, sharp, sharp)).error
            )
            return Thresholds(min([limit, *loads[::2]]), limit, limit)
        if not loads:
            return Thresholds()
        algorithmic, coexistence = min(loads[::2]), None if len(loads) % 2 else loads[-1]
        if not self._recursion.observations.is_matched:
            algorithmic = self._largest_load_solved(algorithmic, coexistence or 100 * algorithmic)
        return Thresholds(algorithmic, self._optimal(algorithmic, coexistence), coexistence)

    def steepest(self) -> tuple[float, float]:
        """Where the curve comes nearest to running backwards: its slope there, positive if it does, and the load."""
        if self._load_can_help:
            return -1.0, math.nan
        t, slope = self._steepest
        return slope, math.exp(self._log_load(t))

    def _settle(self, target: float, load: float) -> tuple[Signal, Signal]:
        """The signal of a given quality whose size and precision reproduce themselves, and the one it leads to."""
        recursion, signal = self._recursion, Signal(target, target, target)
        answer, learned = recursion.step(recursion.symbols.overlaps(signal), load)
        earlier = (0.0, 0.0)
        for _ in range(0 if recursion.observations.is_matched else 100):
            place, miss = math.log(signal.E), math.log(max(answer.E, 1e-300) / signal.E)
            if abs(miss) < self._tolerance and abs(answer.precision / signal.precision - 1) < 10 * self._tolerance:
                break
            # A secant step in ln E where the map contracts, since plain iteration can take hundreds of steps.
            slope = (miss - earlier[1]) / (place - earlier[0]) if earlier[1] and place != earlier[0] else -1.0
            size = math.exp(place + miss / min(max(-slope, 0.05), 2) if slope < 0 else place + miss)
            earlier, signal = (place, miss), Signal(size, size**2 / target, size * answer.precision / answer.E)
            answer, learned = recursion.step(recursion.symbols.overlaps(signal), load, learned)
        return signal, answer

    def _gain(self, log_quality: float, load: float) -> float:
        """How much one step improves the quality, in the logarithm."""
        self._evaluations += 1
        self.beat(f"{self._evaluations} tried, the last at load {load:.3g} and E²/F = {math.exp(log_quality):.3g}")
        return math.log(max(quality(self._settle(math.exp(log_quality), load)[1]), 1e-300)) - log_quality

    def _solve(self, low: float, high: float, load: float) -> Signal:
        root = optimize.brentq(self._gain, low, high, args=(load,), xtol=self._tolerance)
        return self._settle(math.exp(root), load)[0]

    def _brackets(self, load: float) -> list[tuple[float, float, bool]]:
        recursion = self._recursion
        ends = (recursion.symbols.overlaps(IGNORANCE), recursion.solution)
        worst, best = (math.log(max(quality(recursion.step(end, load)[0]), 1e-300)) for end in ends)
        if self._load_can_help:
            inner = np.arange(worst, best, SCAN_STEP).tolist()
        elif len(inner := [math.log(self._quality(t)) for t in self._turning_points]) % 2:
            # The unstable branch never turns back, and the exact solution lies beyond its end.
            inner.append(max(best - 1, math.log(self._quality(self._scan[0][-1]))))
        cuts = [min([worst, *inner]) - 1, *inner, max([best, *inner]) + 1]
        rising = [self._gain(cut, load) > 0 for cut in cuts]
        return [(low, high, up) for (low, up), (high, still) in pairwise(zip(cuts, rising, strict=True)) if up != still]

    def _largest_load_solved(self, low: float, high: float) -> float:
        """A mismatched iteration moves in a plane, so it may pass a bad fixed point by; bisect on what it does."""
        recursion, goal = self._recursion, self._quality(self._turning_points[-1])
        goal = goal if len(self._turning_points) % 2 == 0 else self._quality(self._scan[0][-1])

        def outcome(load: float) -> float:
            signal, learned = IGNORANCE, None
            for _ in range(2000):
                self.beat(f"following the iteration at load {load:.6g}")
                before = quality(signal)
                signal, learned = recursion.step(recursion.symbols.overlaps(signal), load, learned)
                if quality(signal) > goal or abs(quality(signal) - before) < self._tolerance * before:
                    break
            return quality(signal) - goal

        if not outcome(1.0001 * low) > 0 > outcome(high):
            return low
        return float(optimize.bisect(outcome, 1.0001 * low, high, rtol=1e-6))

    def _optimal(self, algorithmic: float, coexistence: float | None) -> float | None:
        recursion = self._recursion
        # Without noise the exact solution is the only one that fits, at any load.
        if not recursion.observations.is_matched or recursion.observations.is_noiseless:
            return None

        def advantage(log_load: float) -> float:
            load = math.exp(log_load)
            brackets = self._brackets(load)
            bad, good = (recursion.free_energy(self._solve(*brackets[end][:2], load), load) for end in (0, -1))
            return bad - good

        low, top = math.log(algorithmic), math.log(coexistence or LARGEST_LOAD)
        inset = 1e-3 * min(top - low, 1)
        low, top = low + inset, top - inset
        high = min(low + 1, top)
        while advantage(high) > 0 and high < top:
            low, high = high, min(high + 1, top)
        if not advantage(low) > 0 > advantage(high):
            # Next to the critical point the free energies differ by less than rounding, and the thresholds hardly do.
            return math.exp((low + high) / 2) if high - low < 1e-3 else None
        return math.exp(optimize.brentq(advantage, low, high, xtol=1e-9))

    @cached_property
    def _best_quality(self) -> float:
        """With fixed columns, no load is small enough to pass the quality of a lone user."""
        recursion = self._recursion
        return math.inf if recursion.fixed_rows else quality(recursion.step(recursion.solution, SMALLEST_LOAD)[0])

    @cached_property
    def _load_can_help(self) -> bool:
        """Whether more users, and so a larger field, can beat a lone user, as under counts. No one curve then holds."""
        recursion = self._recursion
        if recursion.fixed_rows or recursion.observations.is_additive:
            return False
        return any(
            quality(recursion.step(recursion.solution, load)[0]) > 1.02 * self._best_quality for load in (0.2, 1)
        )

    def _quality(self, t: float) -> float:
        """The curve's parameter t is ln s, stretched so that it never passes the best quality."""
        return 1 / (math.exp(-t) + 1 / self._best_quality)

    def _log_load(self, t: float) -> float:
        if t not in self._log_loads:
            self._log_loads[t] = self._find_log_load(t)
        return self._log_loads[t]

    def _find_log_load(self, t: float) -> float:
        recursion, target = self._recursion, self._quality(t)
        if recursion.fixed_rows and recursion.observations.is_matched:
            return self._gain(math.log(target), 1.0)

        @cache
        def shortfall(load: float) -> float:
            return math.expm1(-self._gain(math.log(target), load))

        error = recursion.symbols.overlaps(Signal(target, target, target)).error
        low, high = SMALLEST_LOAD, 2 * recursion.parts / (target * max(error, 1e-200))
        growth, tolerance = 4.0, self._tolerance / 10
        if not recursion.observations.is_additive:
            # Each try is slow, so start at a neighbour's load.
            nearest = min(self._log_loads, key=lambda other: abs(other - t), default=None)
            high = min(high, 1) if nearest is None else math.exp(self._log_loads[nearest])
            low = next((load for load in (high / 1.3, high / 10) if shortfall(load) < 0), low)
            growth, tolerance = 1.3, max(tolerance, 1e-7)
        while shortfall(high) < 0 and high < LARGEST_LOAD:
            low, high, growth = high, growth * high, min(1.1 * growth, 4)
        if not shortfall(low) < 0 <= shortfall(high):
            return math.log(SMALLEST_LOAD if shortfall(low) >= 0 else high)
        return math.log(optimize.brentq(shortfall, low, high, xtol=1e-300, rtol=tolerance, disp=False))

    def _slope(self, t: float) -> float:
        return (self._log_load(t + DIFFERENCE_STEP) - self._log_load(t - DIFFERENCE_STEP)) / (2 * DIFFERENCE_STEP)

    @cached_property
    def _scan(self) -> tuple[list[float], list[float]]:
        """Values of t from the first hint of a signal until the curve is sure to go on as it is, and its slopes."""
        recursion = self._recursion
        symbols, observations = recursion.symbols, recursion.observations
        places = [SCAN_STEP * round(math.log(0.1 / symbols.power) / SCAN_STEP)]
        while len(places) < 400:
            places.append(SCAN_STEP * (round(places[-1] / SCAN_STEP) + 1))
            target, log_load = self._quality(places[-1]), self._log_load(places[-1])
            error = symbols.overlaps(Signal(target, target, target)).error
            least = 1e3 * observations.floor / recursion.row_energy(math.exp(log_load))
            at_floor = error < (least if observations.is_additive else 1e3 * GENERAL_FLOOR * symbols.power)
            falling = log_load < self._log_load(places[-2])
            resolved = error < 1e-4 * symbols.power if recursion.fixed_rows else target > 0.999 * self._best_quality
            if len(places) > 3 and (at_floor or log_load > math.log(LARGEST_LOAD) or (falling and resolved)):
                break
        slopes = np.diff([self._log_load(t) for t in places]) / SCAN_STEP
        return [t + SCAN_STEP / 2 for t in places[:-1]], slopes.tolist()

    @cached_property
    def _steepest(self) -> tuple[float, float]:
        places, slopes = self._scan
        near = places[int(np.argmax(slopes))]
        bounds = (near - SCAN_STEP, near + SCAN_STEP)
        best = optimize.minimize_scalar(lambda t: -self._slope(t), bounds=bounds, options={"xatol": 1e-6})
        return float(best.x), -float(best.fun)

    @cached_property
    def _turning_points(self) -> list[float]:
        places, slopes = self._scan
        if max(slopes) <= 0:
            # Next to the critical point the whole loop fits between two points of the scan.
            t, slope = self._steepest if max(slopes) > -0.1 else (0.0, -1.0)
            return [_root_from(self._slope, t, side * SCAN_STEP) for side in (-1, 1)] if slope > 0 else []
        turns = []
        for (left, before), (right, after) in pairwise(zip(places, slopes, strict=True)):
            if (before > 0) != (after > 0):
                sign, bounds = (1 if after > 0 else -1), (left - SCAN_STEP / 2, right + SCAN_STEP / 2)
                found = optimize.minimize_scalar(
                    lambda t, sign: sign * self._log_load(t), args=(sign,), bounds=bounds, options={"xatol": 1e-5}
                )
                turns.append(float(found.x))
        return turns


def _root_from(function: Callable[[float], float], start: float, step: float) -> float:
    """The first zero of a function that is positive at `start`, in the direction of `step`."""
    end = start + step
    while function(end) > 0:
        end += step
    return float(optimize.brentq(function, start, end, xtol=1e-8))
