"""One step of density evolution, at any load."""

import math

import attrs

from ..likelihoods import Likelihood
from .observations import ObservationSide
from .symbols import Controls, Overlaps, Signal, SymbolSide

IGNORANCE = Signal(0.0, 0.0, 0.0)


@attrs.frozen(eq=False)
class Recursion:
    symbols: SymbolSide
    observations: ObservationSide
    #: The energy of a row if `fixed_rows`, else of a column; the other follows from the load.
    energy: float
    fixed_rows: bool
    #: 2 for complex observations.
    parts: int
    #: The share of the observations that is not missing.
    present: float = 1.0

    @property
    def solution(self) -> Overlaps:
        return Overlaps(0.0, 0.0, 0.0, self.symbols.power)

    def row_energy(self, load: float) -> float:
        return self.energy * (1 if self.fixed_rows else load)

    def step(
        self, overlaps: Overlaps, load: float, previous: Likelihood | None = None, controls: Controls = ()
    ) -> tuple[Signal, Likelihood]:
        """The signal that all factors together send back, and the likelihood as learned so far."""
        row_energy = self.row_energy(load)
        one, learned = self.observations.signal(overlaps, row_energy, previous, controls)
        c = self.present * self.parts * row_energy / load
        # A row sums over the coordinates of each symbol, where `squared_response` is a mean over them.
        gain = c * row_energy * self.symbols.coordinates * one.gain
        return Signal(c * one.E, c * one.F, c * one.precision, gain, one.between and c * one.between, controls), learned

    def stability(self, signal: Signal) -> float:
        """λ = c·e₂·⟨(∂g/∂u)²⟩·⟨(∂m/∂h)²⟩."""
        return signal.gain * self.symbols.squared_response(signal)

    def free_energy(self, signal: Signal, load: float) -> float:
        """−ln Z a symbol at a fixed point of a matched model."""
        overlaps = self.symbols.overlaps(signal)
        entropy = self.parts * self.observations.entropy(overlaps, self.row_energy(load))
        # Only under additive noise are the parts of a complex observation scaled, by √2 each.
        entropy = self.present * (entropy - math.log(self.parts) * self.observations.is_additive)
        return self.symbols.information(signal) - signal.E * overlaps.error / 2 + entropy / load


def quality(signal: Signal) -> float:
    """E²/F: the signal-to-noise ratio of a field, which alone sets the error rate of ±1 symbols."""
    return signal.E * (signal.E / signal.F) if signal.F > 0 else 0.0
