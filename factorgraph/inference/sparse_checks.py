"""Whether a sparse signal's beliefs speak against what its `SpikeAndSlab` takes for granted."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from ..diagnostics.doubts import ALL_FRAMES, Doubt
from ..diagnostics.false_alarms import WARNING_OF_A_BATCH
from ..likelihoods import AdditiveNoise
from ..numerics.arrays import Array, as_complex, take_frames
from ..priors import SpikeAndSlab
from .solution import Solution

#: Such faults are those of a whole batch, so this many frames are enough to find them.
TESTED_FRAMES = 4
#: Columns whose energies are within this factor are in the same units.
SAME_UNITS = 10.0
#: With fewer rows, energies are far apart by chance.
LEAST_ROWS = 8
#: A slab that is scaled to each column must make the effects likelier by this many nats.
LEAST_GAIN = 4.0
#: Beyond this factor, weak columns' effects may all have been missed. One slab must then be likelier by that much.
FAR_APART = 1e3
LEAST_LOSS = 5.0
#: The data have measured an effect if its variance is below this share of the effects' mean square.
MEASURED = 0.25
#: The residual is regressed on up to this many of the strongest columns.
MOST_TESTED_COLUMNS = 32


def doubts_of_slab(solution: Solution) -> Iterator[Doubt]:
    backend = solution.backend
    prior = backend.graph.prior
    if (
        not isinstance(prior, SpikeAndSlab)
        or backend.is_linear
        or not all(state.iteration for state in solution.states)
    ):
        return
    frames = range(min(solution.frames, TESTED_FRAMES))
    if prior.variance is None and _has_mixed_units(solution, frames):
        finding = "the columns seem to be in different units, which one variance for all symbols does not fit"
        yield Doubt(ALL_FRAMES, finding, "standardise them, or use factorgraph.estimators, which does")
    has_complex_rows = backend.graph.shape[0] > backend.graph.matrix.shape[-2]
    may_be_complex = has_complex_rows and not prior.is_complex and isinstance(backend.output.likelihood, AdditiveNoise)
    if may_be_complex and any(_has_imaginary_part(solution, frame) for frame in frames):
        finding = "the residuals hold an imaginary part of the signal, which a real prior leaves out"
        yield Doubt(ALL_FRAMES, finding, "use SpikeAndSlab(is_complex=True)")


def _has_mixed_units(solution: Solution, frames: range) -> bool:
    """Whether the effects' sizes speak for a slab that is scaled to each column, against one for all."""
    operator = solution.backend.operator
    energies = operator.column_energy[:, :: 2 if operator.complex_symbols else 1].astype(float)
    span = energies.max() / energies.min(where=energies > 0, initial=np.inf)
    if span <= SAME_UNITS or operator.shape[0] < LEAST_ROWS:
        return False
    mean, variance = solution.symbol_belief()
    log_odds = solution.inclusion_log_odds()
    gain = 0.0
    for frame in frames:
        energy = energies[frame % len(energies)]
        found = (log_odds[frame] > 0) & (energy > 0)
        squares = np.abs(mean[frame]) ** 2 + variance[frame]
        if found.any():  # An effect that the data leave open has the slab's size, and would only confirm the slab.
            found &= variance[frame] < MEASURED * squares[found].mean()
        if found.any():
            as_one = np.log(squares[found].mean())
            as_scaled = np.log(np.mean(squares[found] * energy[found])) - np.log(energy[found]).mean()
            gain += found.sum() * (as_one - as_scaled) / 2
    return gain > (-LEAST_LOSS if span > FAR_APART else LEAST_GAIN)


def _has_imaginary_part(solution: Solution, frame: int) -> bool:
    """An F test of the residual on i times the columns of the strongest effects."""
    own = solution.backend.take(np.array([frame]))
    mean = solution.gather(lambda _, state: state.messages.belief.mean)[frame]
    observed = own.output.observed
    freedom = int(np.ravel(observed.rows_present)[0])
    strengths = mean**2 * own.operator.column_energy[0]
    if freedom < 4:
        return False
    residual = (observed.values - own.operator.forward(mean[None]))[0].astype(float)
    if np.mean(residual**2) <= take_frames(observed.negligible_power, slice(1)).item():
        return False
    strongest = np.argsort(-strengths)[: min(MOST_TESTED_COLUMNS, freedom // 4)]
    units = np.zeros((strongest.size, mean.size), mean.dtype)
    units[np.arange(strongest.size), strongest] = 1
    columns = own.operator.forward(units).astype(float)
    # The real fit has used up some of the rows' freedom: at most one for each symbol, and at most half of it.
    free_rows = freedom - min(mean.size, freedom // 2)
    return any(
        _chance_of_fit(columns[:count], residual, free_rows) < WARNING_OF_A_BATCH / (2 * TESTED_FRAMES)
        for count in (-(-strongest.size // 4), strongest.size)
    )


def _chance_of_fit(columns: Array, residual: Array, free_rows: int) -> float:
    """That noise would lie as much along i times these columns."""
    turned = (1j * as_complex(columns)).view(float).T
    fit = turned @ np.linalg.lstsq(turned, residual)[0]
    share = min(fit @ fit / (residual @ residual), 1)
    return float(special.betaincc(len(columns) / 2, (free_rows - len(columns)) / 2, share))
