"""The two classes that a noise model derives from."""

from abc import ABC, abstractmethod

import numpy as np
import numpy.typing as npt

from ..numerics.arrays import Array
from ..numerics.checks import checked_return
from ..numerics.quadrature import Smoothed
from . import learning, smoothing
from .cavity import Cavity


class Likelihood(ABC):
    """P(y | field), where the field is one entry of A·b.

    A subclass supplies `log_density` and `sample`, both elementwise and broadcasting. That is enough for every
    ansatz, backend and sweep, and for the theory. Override `smoothed` if you have a closed form.

    Examples
    --------
    >>> class Logistic(Likelihood):
    ...     def log_density(self, y, field):
    ...         return -np.logaddexp(0, -y * field)
    ...     def sample(self, field, rng):
    ...         return np.sign(field + rng.logistic(size=np.shape(field)))
    >>> float(np.exp(Logistic().smoothed(1.0, 0.0, 2.0).log_value).round(6))
    0.5
    """

    __slots__ = ()

    def __init_subclass__(cls, **kwargs: object) -> None:
        super().__init_subclass__(**kwargs)
        # An inherited closed form belongs to the parent's density, not to the new one.
        if "log_density" in vars(cls) and "smoothed" not in vars(cls):
            cls.smoothed = Likelihood.smoothed  # type: ignore[method-assign]

    @abstractmethod
    def log_density(self, y: Array, field: Array) -> Array:
        """ln P(y | field): a density for continuous y, a probability for discrete y.

        Parameters
        ----------
        y, field : array
            Real, of shapes that broadcast.

        Returns
        -------
        array
            Of their broadcast shape; −inf where y is impossible.
        """

    @abstractmethod
    def sample(self, field: Array, rng: np.random.Generator) -> Array:
        """One y for each entry of `field`.

        Parameters
        ----------
        field : array
            Real, of any shape.
        rng : numpy.random.Generator
            The only source of randomness to use.

        Returns
        -------
        array
            y, shaped as `field`.
        """

    def smoothed(self, y: npt.ArrayLike, field: npt.ArrayLike, variance: npt.ArrayLike) -> Smoothed:
        """ln G, with G = ∫ N(Δ; field, variance) P(y | Δ) dΔ, and three derivatives in `field`.

        Parameters
        ----------
        y, field, variance : array_like
            The observations, and the mean and the variance of their fields. All broadcast.

        Returns
        -------
        Smoothed
            Four arrays of the broadcast shape, by default from quadrature.
        """
        arrays = np.broadcast_arrays(*(np.asarray(value, float) for value in (y, field, variance)))
        flat = self._by_quadrature(*(array.ravel() for array in arrays))
        return Smoothed(*(part.reshape(arrays[0].shape) for part in flat))

    @property
    def is_learned(self) -> bool:
        """Whether some parameter is taken from the data."""
        return bool(learning.learned_fields(self))

    def learn(self, cavity: Cavity, previous: "Likelihood | None" = None) -> "Likelihood":
        """Fit the learned parameters to one step's observations.

        Parameters
        ----------
        cavity : Cavity
            y, u and X of S observations.
        previous : Likelihood, optional
            What the last step returned.

        Returns
        -------
        Likelihood
            The one whose learned parameters maximise Σ ln G.
        """
        return learning.fit(self, cavity, learning.learned_fields(self), previous)

    def observe(self, field: Array, rng: np.random.Generator) -> Array:
        """Observations of a field, drawn by `sample` and checked.

        Parameters
        ----------
        field : array
            A·b, of any shape. Only an `AdditiveNoise` takes a complex one.
        rng : numpy.random.Generator
            The source of the draws.

        Returns
        -------
        array
            y, shaped as `field`.
        """
        if np.iscomplexobj(field):
            raise ValueError(f"{type(self).__name__} describes real observations only, and the field is complex")
        return checked_return(self, "sample", self.sample(field, rng), field.shape)

    def log_probability(self, y: Array, field: Array) -> Array:
        """`log_density`, checked, and with the same arguments for every kind of likelihood.

        Parameters
        ----------
        y, field : array
            Real, of shapes that broadcast.

        Returns
        -------
        array
            ln P(y | field), of their broadcast shape.
        """
        y, field = np.broadcast_arrays(y, field)
        return smoothing.checked_log_density(self, y, field)

    def _by_quadrature(self, y: Array, field: Array, variance: Array) -> Smoothed:
        return smoothing.smooth_in_field(self, y, field, variance)


class AdditiveNoise(Likelihood):
    """A likelihood of y − field.

    A subclass supplies `log_density(noise)` and `sample(rng, shape)`. Both are real. Complex noise is (n₁ + i·n₂)/√2
    for two independent draws, so that E|n|² is this noise's variance.

    Examples
    --------
    >>> class Uniform(AdditiveNoise):
    ...     def log_density(self, noise):
    ...         return np.where(abs(noise) <= 1, -np.log(2), -np.inf)
    ...     def sample(self, rng, shape):
    ...         return rng.uniform(-1, 1, shape)
    >>> float(np.exp(Uniform().smoothed(1.0, 0.0, 0.01).log_value).round(6))
    0.25
    """

    __slots__ = ()

    @abstractmethod
    def log_density(self, noise: Array) -> Array:  # type: ignore[override]
        """ln p(noise), elementwise.

        Parameters
        ----------
        noise : array
            y − field: real, of any shape.

        Returns
        -------
        array
            Shaped as `noise`; −inf outside the support.
        """

    @abstractmethod
    def sample(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:  # type: ignore[override]
        """Independent draws of the noise.

        Parameters
        ----------
        rng : numpy.random.Generator
            The only source of randomness to use.
        shape : tuple of int
            The shape of the result.

        Returns
        -------
        array
            Real, of that shape.
        """

    def observe(self, field: Array, rng: np.random.Generator) -> Array:
        """The field plus noise, which is complex if the field is."""

        def draw() -> Array:
            return checked_return(self, "sample", self.sample(rng, field.shape), field.shape)

        noise = (draw() + 1j * draw()) / np.sqrt(2) if np.iscomplexobj(field) else draw()
        observations: Array = field + noise
        return observations

    def log_probability(self, y: Array, field: Array) -> Array:
        """`log_density` of y − field, checked."""
        return smoothing.checked_log_density(self, y - field)

    def _by_quadrature(self, y: Array, field: Array, variance: Array) -> Smoothed:
        return smoothing.noise_smoothing(self).exact(field - y, variance)


def interpolated(likelihood: Likelihood, y: Array, field: Array, variance: Array) -> Smoothed:
    """`smoothed` for flat arrays; an additive noise without a closed form is read from its tables."""
    if isinstance(likelihood, AdditiveNoise) and type(likelihood).smoothed is Likelihood.smoothed:
        return smoothing.noise_smoothing(likelihood).tables(field - y, variance)
    return likelihood.smoothed(y, field, variance)
