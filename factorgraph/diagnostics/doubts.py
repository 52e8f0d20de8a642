"""A doubt about an answer, and the words that several backends use for theirs."""

from typing import NamedTuple

import numpy as np

from ..numerics.arrays import Array

#: A mask that holds for every frame.
ALL_FRAMES = np.ones(1, bool)
NO_FRAMES = np.zeros(1, bool)
LEAVE_THE_CHOICE = "call fg.infer with no ansatz, damping, schedule or backend"
TRUST_THE_SIGNS = "trust the signs more than the sizes"


class Doubt(NamedTuple):
    #: The frames that it concerns: (B,), or (1,) if that is all or none.
    frames: Array
    finding: str
    remedy: str
    #: What the mask counts.
    unit: str = "frames"
    #: Whether it only holds against a noise that the user has stated.
    blames_stated_noise: bool = False

    def __str__(self) -> str:
        return f"{self.finding}{in_frames(self.frames, self.unit)}; {self.remedy}"


def in_frames(frames: Array, unit: str = "frames") -> str:
    """The words " in 3 of 20 frames" for a mask; none if there is only one frame."""
    if frames.size == 1:
        return ""
    return f" in {int(frames.sum())} of {frames.size} {unit}"


class Overconfidence(NamedTuple):
    """The doubts of a backend that passes messages."""

    backend: str
    is_continuous: bool
    is_default_run: bool

    def at_size(self, rows: int, columns: int) -> Doubt:
        finding = f"the {self.backend} backend's {self._beliefs} are often overconfident on {rows}×{columns} matrices"
        return Doubt(ALL_FRAMES, finding, self._remedy)

    def on_structure(self, frames: Array, detail: str = "") -> Doubt:
        finding = f"the matrix is too structured for the {self.backend} backend"
        return Doubt(frames, f"{finding}, whose {self._beliefs} may be overconfident{detail}", self._remedy)

    def with_signal_left(self, frames: Array) -> Doubt:
        return Doubt(
            frames, "the residuals still hold part of the signal, so some sure symbols may be wrong", self._remedy
        )

    @property
    def _beliefs(self) -> str:
        return "variances" if self.is_continuous else "LLRs"

    @property
    def _remedy(self) -> str:
        if not self.is_default_run:
            return LEAVE_THE_CHOICE
        return "trust the means more than the variances" if self.is_continuous else TRUST_THE_SIGNS
