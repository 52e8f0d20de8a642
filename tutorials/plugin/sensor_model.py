"""A model in a package of its own."""

import attrs
import numpy as np
from numpy.typing import NDArray

import factorgraph as fg


@attrs.frozen(kw_only=True)
class SensorArray(fg.Model):
    """Sensors that each hear a Gaussian mix of sources, which are on (+1) or off (−1)."""

    dimensions = ("sensors", "sources")

    sensors: int = fg.parameter(400, "Number of sensors.")
    sources: int = fg.parameter(100, "Number of sources.")
    activity: float = fg.parameter(0.2, "The chance that a source is on.")

    def matrix(self, rng: np.random.Generator) -> NDArray[np.float64]:
        return rng.normal(0, self.sensors**-0.5, self.shape)

    def prior(self) -> fg.Prior:
        return fg.Binary(self.activity)
