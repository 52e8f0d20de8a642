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
        """ln P(y | field): a density for continuous y, a probability for discrete y, −inf where impossible."""

    @abstractmethod
    def sample(self, field: Array, rng: np.random.Generator) -> Array:
        """One y for each entry of `field`."""

    def smoothed(self, y: npt.ArrayLike, field: npt.ArrayLike, variance: npt.ArrayLike) -> Smoothed:
        """ln G, with G = ∫ N(Δ; field, variance) P(y | Δ) dΔ, and three derivatives in `field`. All broadcast."""
        arrays = np.broadcast_arrays(*(np.asarray(value, float) for value in (y, field, variance)))
        flat = self._by_quadrature(*(array.ravel() for array in arrays))
        return Smoothed(*(part.reshape(arrays[0].shape) for part in flat))

    @property
    def is_learned(self) -> bool:
        """Whether some parameter is taken from the data."""
        return bool(learning.learned_fields(self))

    def learn(self, cavity: Cavity, previous: "Likelihood | None" = None) -> "Likelihood":
        """The likelihood whose learned parameters maximise Σ ln G; `previous` is what the last step returned."""
        return learning.fit(self, cavity, learning.learned_fields(self), previous)

    def observe(self, field: Array, rng: np.random.Generator) -> Array:
        """Observations of a field, drawn by `sample` and checked."""
        if np.iscomplexobj(field):
            raise ValueError(f"{type(self).__name__} describes real observations only, and the field is complex")
        return checked_return(self, "sample", self.sample(field, rng), field.shape)

    def log_probability(self, y: Array, field: Array) -> Array:
        """`log_density`, checked, and with the same arguments for every kind of likelihood."""
        y, field = np.broadcast_arrays(y, field)
        return smoothing.checked_log_density(self, y, field)

    def _by_quadrature(self, y: Array, field: Array, variance: Array) -> Smoothed:
        return smoothing.smooth_in_field(self, y, field, variance)


class AdditiveNoise(Likelihood):
    """A likelihood of y − field. A subclass supplies `log_density(noise)` and `sample(rng, shape)`.

    Both are real. Complex noise is (n₁ + i·n₂)/√2 for two independent draws, so that E|n|² is this noise's variance.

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
        """ln p(noise), elementwise; −inf outside the support."""

    @abstractmethod
    def sample(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:  # type: ignore[override]
        """Independent draws of the noise."""

    def observe(self, field: Array, rng: np.random.Generator) -> Array:
        def draw() -> Array:
            return checked_return(self, "sample", self.sample(rng, field.shape), field.shape)

        noise = (draw() + 1j * draw()) / np.sqrt(2) if np.iscomplexobj(field) else draw()
        observations: Array = field + noise
        return observations

    def log_probability(self, y: Array, field: Array) -> Array:
        return smoothing.checked_log_density(self, y - field)

    def _by_quadrature(self, y: Array, field: Array, variance: Array) -> Smoothed:
        return smoothing.noise_smoothing(self).exact(field - y, variance)


def interpolated(likelihood: Likelihood, y: Array, field: Array, variance: Array) -> Smoothed:
    """`smoothed` for flat arrays; an additive noise without a closed form is read from its tables."""
    if isinstance(likelihood, AdditiveNoise) and type(likelihood).smoothed is Likelihood.smoothed:
        return smoothing.noise_smoothing(likelihood).tables(field - y, variance)
    return likelihood.smoothed(y, field, variance)
