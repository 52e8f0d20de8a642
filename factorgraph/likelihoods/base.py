"""The two classes that a noise model derives from."""

from abc import ABC, abstractmethod
from typing import ClassVar, Self

import numpy as np
import numpy.typing as npt

from ..numerics.arrays import Array
from ..numerics.checks import checked_return, learned_fields, new_if_decorated
from ..numerics.density import checked_log_density
from ..numerics.quadrature import Smoothed
from . import learning, smoothing
from .cavity import Cavity
from .rows import L, check_fit, side_of, with_side


class Likelihood(ABC):
    """P(y | field), where the field is one entry of A·b.

    A subclass supplies `log_density` and `sample`, both elementwise and broadcasting. That is enough for every
    ansatz, backend and sweep, and for the theory. Override `smoothed` if you have a closed form.

    Attributes
    ----------
    applies_to_each_part : bool
        Set it to take complex observations: the real and the imaginary part of y then each follow this likelihood,
        given that part of the field. An `AdditiveNoise` takes them without it.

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
    applies_to_each_part: ClassVar[bool] = False

    def __new__(cls, *args: object, **kwargs: object) -> Self:
        return new_if_decorated(cls, bool(args or kwargs))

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
        side = side_of(self)
        arrays = np.broadcast_arrays(*(np.asarray(value, float) for value in (y, field, variance)), *side.values())
        y, field, variance, *values = (array.ravel() for array in arrays)
        if is_plain_noise(self):
            flat = smoothing.smooth_noise(self, y, field, variance, from_tables=False)
        else:
            flat = smoothing.smooth_in_field(with_side(self, dict(zip(side, values, strict=True))), y, field, variance)
        return Smoothed(*(part.reshape(arrays[0].shape) for part in flat))

    def for_parts(self, parts: int) -> "Likelihood":
        """The likelihood of one real number, if it `applies_to_each_part`. By default that is itself.

        Parameters
        ----------
        parts : {1, 2}
            How many real numbers make an observation.
        """
        return self

    @property
    def is_learned(self) -> bool:
        """Whether some parameter is taken from the data."""
        return bool(learned_fields(self))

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
        is_quadrature_in_a_run = cavity.weights is None and type(self).smoothed is Likelihood.smoothed
        quicker = interpolated if is_quadrature_in_a_run and side_of(self).keys() <= cavity.side.keys() else None
        return learning.fit(self, cavity, learned_fields(self), previous, quicker)

    def observe(self, field: Array, rng: np.random.Generator) -> Array:
        """Observations of a field, drawn by `sample` and checked.

        Parameters
        ----------
        field : array
            A·b, of any shape. A complex one needs an `AdditiveNoise`, or `applies_to_each_part`.
        rng : numpy.random.Generator
            The source of the draws.

        Returns
        -------
        array
            y, shaped as `field`.
        """
        check_complex(self, np.iscomplexobj(field))
        parts = [field.real, field.imag] if np.iscomplexobj(field) else [field]
        one = _for_shape(self.for_parts(len(parts)), field.shape)
        real, *imaginary = (checked_return(self, "sample", one.sample(part, rng), field.shape) for part in parts)
        return real + 1j * imaginary[0] if imaginary else real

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
        y, field, *_ = np.broadcast_arrays(y, field, *side_of(self).values())
        return checked_log_density(self, y, field)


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
            return checked_return(self, "sample", _for_shape(self, field.shape).sample(rng, field.shape), field.shape)

        noise = (draw() + 1j * draw()) / np.sqrt(2) if np.iscomplexobj(field) else draw()
        observations: Array = field + noise
        return observations

    def log_probability(self, y: Array, field: Array) -> Array:
        """`log_density` of y − field, checked."""
        return checked_log_density(self, np.broadcast_arrays(y - field, *side_of(self).values())[0])


def is_plain_noise(likelihood: Likelihood) -> bool:
    """Whether it is one function of y − field for all observations, which one table can hold."""
    return isinstance(likelihood, AdditiveNoise) and not side_of(likelihood)


def is_by_part(likelihood: Likelihood) -> bool:
    return likelihood.applies_to_each_part and not isinstance(likelihood, AdditiveNoise)


def check_complex(likelihood: Likelihood, is_complex: bool) -> None:
    if is_complex and not (isinstance(likelihood, AdditiveNoise) or likelihood.applies_to_each_part):
        raise ValueError(
            f"{type(likelihood).__name__} describes real observations only, and these are complex; if it applies to "
            "the real and the imaginary part alike, set applies_to_each_part = True in its class"
        )


def _for_shape(likelihood: L, shape: tuple[int, ...]) -> L:
    side = side_of(likelihood)
    for name, values in side.items():
        check_fit(likelihood, name, values.shape, shape)
    return with_side(likelihood, {name: np.broadcast_to(values, shape) for name, values in side.items()})


def interpolated(likelihood: Likelihood, cavity: Cavity, variance: Array) -> Smoothed:
    """`smoothed` as a run needs it. Without a closed form it is read from tables, or found by a quicker quadrature."""
    if not side_of(likelihood).keys() <= cavity.side.keys():
        name = type(likelihood).__name__
        raise ValueError(f"{name} needs each observation's side information; make cavities with take() or shifted()")
    likelihood, y, field = with_side(likelihood, cavity.side), cavity.observation, cavity.mean
    if type(likelihood).smoothed is not Likelihood.smoothed:
        return likelihood.smoothed(y, field, variance)
    in_theory = cavity.weights is not None
    # What is still being learned changes at every step, and would never repay its tables.
    if is_plain_noise(likelihood) and (in_theory or not learned_fields(likelihood)):
        return smoothing.smooth_noise(likelihood, y, field, variance, from_tables=True)
    if in_theory:
        return smoothing.smooth_in_field(likelihood, y, field, variance)
    y, field = (np.zeros(y.size), field - y) if is_plain_noise(likelihood) else (y, field)
    return smoothing.smooth_roughly(likelihood, y, field, variance)
