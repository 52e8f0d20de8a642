"""What the factors see of the variables."""

import attrs
import numpy as np

from ..numerics.arrays import Array, take_frames


@attrs.frozen(eq=False)
class Cavity:
    """Observations y, each with the mean u and the variance X of its field as the other factors see it.

    In a run these are the rows of a frame. In density evolution they are quadrature nodes.

    Attributes
    ----------
    observation : array
        y, (S,).
    mean : array
        u, (S,).
    variance : array
        X, (S,), or (1,) when all share it.
    weights : array or None
        The probabilities of the quadrature nodes, (S,), summing to 1; None in a run.
    between : array or None
        V_b, the part of X that lies between states, (S,) or (1,); None unless the ansatz's variable side sends one.
    side : dict of str to array
        The likelihood's `per_row` fields for these observations, (S,) or (1,) each.

    Examples
    --------
    >>> cavity = Cavity(np.array([1.0, 3.0]), np.array([0.0, 1.0]), np.array([0.5]))
    >>> cavity.average(cavity.residual**2)
    2.5
    """

    observation: Array
    mean: Array
    variance: Array
    weights: Array | None = None
    between: Array | None = attrs.field(default=None, kw_only=True)
    side: dict[str, Array] = attrs.field(factory=dict, kw_only=True)
    #: Where each observation stands in the cavity that this one was taken or shifted from, and that one's y.
    origin: tuple[Array, Array] | None = attrs.field(default=None, kw_only=True, repr=False)

    @property
    def residual(self) -> Array:
        """d = y − u."""
        difference: Array = self.observation - self.mean
        return difference

    @property
    def count(self) -> float:
        """How many observations stand behind an average: infinitely many in the theory."""
        return self.mean.size if self.weights is None else np.inf

    def average(self, values: Array) -> float:
        """The mean over the observations, by their `weights` if they have any.

        Parameters
        ----------
        values : array
            One value per observation, (S,), or (1,) when all share it.
        """
        return float(np.mean(values) if self.weights is None or values.size == 1 else self.weights @ values)

    def shifted(self, offsets: Array) -> "Cavity":
        """The same observations at Z other means each, one whole copy after another.

        Parameters
        ----------
        offsets : array
            What is added to u, (Z, S) or (Z, 1).
        """
        mean = self.mean + offsets
        copies = self.take(np.tile(np.arange(self.mean.size), len(mean)))
        return attrs.evolve(copies, observation=np.tile(self.observation, len(mean)), mean=mean.ravel(), weights=None)

    def take(self, rows: Array) -> "Cavity":
        """Some of the observations.

        Parameters
        ----------
        rows : array of int
            Their indices.
        """
        taken = take_frames(attrs.asdict(self, recurse=False), rows)
        origin = (rows, self.observation) if self.origin is None else (self.origin[0][rows], self.origin[1])
        taken["origin"] = origin
        return Cavity(**taken)

    def excess_variance(self) -> float:
        """The power of the residuals that X does not explain: the estimate of the noise variance."""
        return float(noise_estimate(self.average(self.residual**2), self.average(self.variance)))


def noise_estimate(power: Array | float, variance: Array | float) -> Array:
    """v − X, which cannot be negative."""
    return np.asarray(np.maximum(power - variance, 0))
