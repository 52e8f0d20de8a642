"""95% intervals that take the trial as the unit, since the bits of a frame fail together."""

import math

from scipy import special

from .tally import Tally

TAIL = 0.025


def error_rate_interval(tally: Tally) -> tuple[float, float]:
    """A gamma interval with the trials' own variance, after Fay and Feuer.

    Near a transition a few frames hold most of the errors, and a normal interval ends too low. The upper end
    therefore allows for one more burst. Trials that failed widen the interval to cover their being anywhere from
    right to half wrong.
    """
    trials, errors = tally.trials - tally.failed, tally.bit_errors
    if trials < 2 or not tally.bits:
        return 0.0, 1.0
    variance = _variance_of_sum(trials, errors, tally.squared_errors) or errors * (1 - errors / tally.bits)
    variance *= (special.stdtrit(trials - 1, TAIL) / special.ndtri(TAIL)) ** 2
    burst = _unseen_burst(tally, trials)
    low = _gamma_quantile(TAIL, errors, variance) / tally.bits
    high = min(_gamma_quantile(1 - TAIL, errors + burst, variance + burst**2) / tally.bits, 1.0)
    finished = trials / tally.trials
    return low * finished, high * finished + (1 - finished) / 2


def mse_interval(tally: Tally) -> tuple[float, float] | None:
    """Of the trials that finished: a gamma interval too, which allows for one more trial as bad as those seen."""
    trials = tally.trials - tally.failed
    if not tally.mse_by_iteration:
        return None
    total, squares = tally.mse_by_iteration[-1], tally.mse_squares_by_iteration[-1]
    if trials < 2:
        return 0.0, math.inf
    variance = _variance_of_sum(trials, total, squares)
    burst = variance / total if total else 0.0
    variance *= (special.stdtrit(trials - 1, TAIL) / special.ndtri(TAIL)) ** 2
    low, high = _gamma_quantile(TAIL, total, variance), _gamma_quantile(1 - TAIL, total + burst, variance + burst**2)
    return low / trials, high / trials


def _unseen_burst(tally: Tally, trials: int) -> float:
    """How many errors one more bad trial might add."""
    largest_seen = tally.most_errors - tally.bit_errors / trials
    # While few trials have had any error, the next one may be half wrong.
    unexplored = tally.bits / trials / 2 / (1 + tally.trials_with_errors) ** 2
    # Frames that lagged on the way and then caught up show how large a frame that sticks would be.
    sums = zip(tally.errors_by_iteration, tally.squares_by_iteration, strict=True)
    lagging = (_variance_of_sum(trials, total, squares) / total for total, squares in sums if total)
    return max(largest_seen, unexplored, *lagging)


def mean_margin(trials: int, total: float, squares: float) -> float:
    """Half the width of Student's interval for a mean over trials."""
    if trials < 2:
        return math.inf
    return -float(special.stdtrit(trials - 1, TAIL)) * math.sqrt(_variance_of_sum(trials, total, squares)) / trials


def _variance_of_sum(trials: int, total: float, squares: float) -> float:
    return max(squares * trials - total**2, 0) / (trials - 1)


def _gamma_quantile(probability: float, mean: float, variance: float) -> float:
    if mean == 0 or variance == 0:
        return mean
    return float(special.gammaincinv(mean**2 / variance, probability) * variance / mean)
