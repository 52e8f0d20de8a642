"""The noise of each block whose matrix is learned under a noise that is not Gaussian."""

import numpy as np

from ..likelihoods import AdditiveNoise, Gaussian, Likelihood
from ..numerics.arrays import Array
from ..pilots.other_noise import fitted_to
from .solution import Solution


class BlockNoises:
    def __init__(self, blocks: int) -> None:
        #: The noise of the later rounds, once they have begun.
        self.kind: Likelihood | None = None
        #: What each block that takes part in them has made of it; None for the others.
        self.fitted = np.full(blocks, None, object)

    @property
    def is_fitted_each_round(self) -> bool:
        """An additive noise is, since that costs far less than a detector that learns it."""
        return isinstance(self.kind, AdditiveNoise) and self.kind.is_learned

    @property
    def is_left_to_detector(self) -> bool:
        return self.kind is not None and self.kind.is_learned and not self.is_fitted_each_round

    def fit(self, blocks: Array, draws: list[Array], pool: bool) -> None:
        """To a draw of each block's noise."""
        assert self.kind is not None
        if pool:
            self.fitted[blocks] = fitted_to(np.concatenate(draws), self.kind, self.fitted[0])
            return
        for block, draw in zip(blocks, draws, strict=True):
            self.fitted[block] = fitted_to(draw, self.kind, self.fitted[block])

    def after_detection(self, solution: Solution, blocks: Array, levels: Array) -> list[Likelihood]:
        """The noises that some blocks were detected under; none before the later rounds."""
        if self.kind is None:
            return []
        if self.is_fitted_each_round:
            return [self.stated(block, levels) for block in blocks]
        self.fitted[blocks] = self.kind
        if self.kind.is_learned:
            frames_a_block = solution.frames // self.fitted.size
            self.fitted[blocks] = solution.likelihoods()[blocks * frames_a_block]
        return list(self.fitted[blocks])

    def stated(self, block: int, levels: Array) -> AdditiveNoise:
        """The noise as it was last fitted, or Gaussian noise for a block that has needed no other."""
        return self.fitted[block] or Gaussian(float(levels[block]))
