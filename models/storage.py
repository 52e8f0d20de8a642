"""The storage problem: K weights of ±1 that give N examples their random labels."""

from typing import Any, Literal

import attrs
import numpy as np

import factorgraph as fg
from factorgraph import validators

from .ilp import IsingLinearPerceptron, Student


@attrs.frozen(kw_only=True)
class PerceptronStorage(IsingLinearPerceptron):
    """A sign perceptron must store labels that are drawn at random, with no teacher behind them.

    Weights that do so exist up to 0.833 labels per weight. A sweep's errors are labels that come out wrong, and its
    `solved_share` is the share of the sets with none.

    Parameters
    ----------
    weights : int
        K. If it is even, a field can be zero, which counts as a wrong label.
    examples : int
        N, the number of labels to store.

    Examples
    --------
    >>> model = PerceptronStorage(weights=201, examples=80)
    >>> lesson = model.sample(seed=0)
    >>> weights = model.learn(lesson.matrix, lesson.observations).weights
    >>> np.array_equal(np.sign(lesson.matrix @ weights), lesson.observations)
    True
    """

    default_noise_variance = 0.0
    default_ansatze = ("coupled",)
    has_true_symbols = False

    weights: int = fg.parameter(1001, "Number of weights, K.", validators.count())
    examples: int = fg.parameter(601, "Number of labels to store, N.", validators.count())
    output: Literal["sign"] = attrs.field(default="sign", init=False)

    def __attrs_post_init__(self) -> None:
        if self.noise_variance or self.assumed_variance or self.snr_db is not None or self.ebn0_db is not None:
            raise ValueError("random labels have no noise; give no noise_variance, snr_db, ebn0_db or assumed_variance")

    def sample(self, seed: Any, **options: Any) -> fg.Sample:
        """Examples and their random labels, with the options of `Model.sample`. The symbols are zeros."""
        rng = np.random.default_rng(seed)
        taught = super().sample(rng, **options)
        labels = taught.observations * rng.choice([-1, 1], taught.observations.shape).astype(np.int8)
        return fg.Sample(taught.matrix, np.zeros_like(taught.symbols), labels)

    def theory_obstacle(self) -> str:
        """Density evolution follows the overlap with a teacher."""
        return "its labels have no teacher"

    def learn(self, examples: Any, labels: Any, **options: Any) -> Student:
        """As the perceptron's `learn`, but by default with `fg.Coupled`."""
        return super().learn(examples, labels, **{"ansatz": fg.Coupled(), **options})
