"""Argument checks whose messages name the argument and the mend."""

import importlib
import math
import numbers
from collections.abc import Callable
from functools import lru_cache
from types import ModuleType
from typing import Any

import attrs
import numpy as np
import numpy.typing as npt

from .arrays import Array, T
from .foreign import as_array

LOOSEST_TOLERANCE = 1e-2

Validator = Callable[[Any, Any, Any], None]


class InferenceWarning(UserWarning):
    """Doubt about a result: no convergence, residuals unlike the assumed noise, or an unsuitable matrix.

    A result keeps their texts in `warnings`, so they can be silenced.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(action="ignore", category=InferenceWarning):
    ...     fg.infer([[1.0], [1.0]], [0.9, 1.2], backend="edges", max_iterations=1).warnings
    ('no convergence in 1 iterations; allow more with max_iterations, or try damping=0.5',)
    """


def check_number(name: str, value: object, low: float = -math.inf, high: float = math.inf, ends: str = "[]") -> None:
    """Require a finite real number in an interval.

    Parameters
    ----------
    name : str
        What the error calls the value.
    value : object
        The value to check.
    low, high : float
        The ends of the interval.
    ends : {"[]", "[)", "(]", "()"}
        Which ends belong to it: those with a square bracket.

    Raises
    ------
    ValueError
        If the value is anything else.

    Examples
    --------
    >>> check_number("damping", 1.0, 0, 1, "[)")
    Traceback (most recent call last):
    ValueError: damping must be below 1, not 1
    """
    value = value.item() if isinstance(value, np.ndarray) and value.ndim == 0 else value
    if not isinstance(value, float | int | numbers.Real) or not math.isfinite(value):
        raise ValueError(f"{name} must be a finite number, not {value!r}{_how_to_unwrap(value)}")
    number = float(value)
    if number < low or (number == low and ends[0] == "("):
        raise ValueError(f"{name} must be {'above' if ends[0] == '(' else 'at least'} {low:g}, not {number:g}")
    if number > high or (number == high and ends[1] == ")"):
        raise ValueError(f"{name} must be {'below' if ends[1] == ')' else 'at most'} {high:g}, not {number:g}")


def check_count(name: str, value: object, least: int = 1) -> None:
    """Require a whole number."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}{_how_to_unwrap(value)}")


def _how_to_unwrap(value: object) -> str:
    """The end of an error's text, for one number inside an array or a tensor."""
    is_wrapped = getattr(value, "shape", None) in ((), (1,)) and not isinstance(value, np.generic)
    return "; take the number out with .item()" if is_wrapped else ""


def within(low: float = -math.inf, high: float = math.inf, ends: str = "[]") -> Validator:
    """An attrs validator for a finite real number in an interval.

    Parameters
    ----------
    low, high, ends
        As for `check_number`.

    Examples
    --------
    >>> @attrs.frozen
    ... class Settings:
    ...     share: float = attrs.field(validator=within(0, 1))
    >>> Settings(1.5)
    Traceback (most recent call last):
    ValueError: share must be at most 1, not 1.5
    """
    return lambda _, attribute, value: check_number(attribute.name, value, low, high, ends)


def count(least: int = 1) -> Validator:
    """An attrs validator for a whole number.

    Parameters
    ----------
    least : int
        The smallest that is allowed.

    Examples
    --------
    >>> @attrs.frozen
    ... class Settings:
    ...     users: int = attrs.field(validator=count(2))
    >>> Settings(1)
    Traceback (most recent call last):
    ValueError: users must be a whole number of at least 2, not 1
    """
    return lambda _, attribute, value: check_count(attribute.name, value, least)


def one_of(*choices: str) -> Validator:
    """An attrs validator for a named option.

    Parameters
    ----------
    *choices : str
        The names that are allowed.

    Examples
    --------
    >>> @attrs.frozen
    ... class Settings:
    ...     codes: str = attrs.field(validator=one_of("random", "gold"))
    >>> Settings("walsh")
    Traceback (most recent call last):
    ValueError: codes must be one of random, gold, not 'walsh'
    """

    def check(_: object, attribute: "attrs.Attribute[object]", value: object) -> None:
        if value not in choices:
            raise ValueError(f"{attribute.name} must be one of {', '.join(choices)}, not {value!r}")

    return check


def check_instance(name: str, value: object, kind: type, example: str) -> None:
    """Require an instance, where passing the class itself or a number is the usual slip."""
    if not isinstance(value, kind):
        raise ValueError(f"{name} must be an instance of {kind.__name__}, such as {example}, not {value!r}")


def new_if_decorated(cls: type[T], has_arguments: bool) -> T:
    """`__new__` for a class that users subclass, where the usual slip is to mark fields and forget the decorator."""
    if names := _stray_fields(cls):  # type: ignore[arg-type]
        raise ValueError(f"{cls.__name__} marks {', '.join(names)} as a field, so it needs the decorator @attrs.frozen")
    if has_arguments and cls.__init__ is object.__init__:
        raise TypeError(f"{cls.__name__}() takes no arguments; to give it fields, decorate it with @attrs.frozen")
    return object.__new__(cls)


@lru_cache(maxsize=256)
def _stray_fields(cls: type) -> list[str]:
    marker = type(attrs.field())
    return [name for base in cls.__mro__ for name, value in vars(base).items() if isinstance(value, marker)]


def learned_fields(owner: object) -> dict[str, bool]:
    """The fields marked `learned`, each with whether it must stay positive."""
    kind = type(owner)
    fields = attrs.fields(kind) if attrs.has(kind) else ()
    return {f.name: f.metadata["learned_is_positive"] for f in fields if "learned_is_positive" in f.metadata}


def checked_return(owner: object, method: str, values: npt.ArrayLike, shape: tuple[int, ...]) -> Array:
    """What a user's method returned, or an error that names the class and the method."""
    name, array = f"{type(owner).__name__}.{method}", as_array(values)
    if array.shape != shape:
        raise ValueError(f"{name} returned shape {array.shape} where {shape} was due; make it elementwise")
    if array.dtype.kind not in "fiub":
        raise ValueError(f"{name} returned {array.dtype} values; it must return real numbers")
    if np.isnan(array).any():
        raise ValueError(f"{name} returned NaN; it must return numbers, and a log-density −inf where it is zero")
    return array


def loose_tolerance(tolerance: float) -> tuple[str, ...]:
    """A warning's text if runs would stop far from rest, as they do when 1e6 is typed for 1e-6."""
    text = f"a tolerance of {tolerance:g} stops a run before it has converged; the usual one is 1e-6"
    return (text,) if tolerance > LOOSEST_TOLERANCE else ()


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(f"this needs {module}: pip install 'replica-factorgraph[{extra}]'") from error


finite = within()
non_negative = within(0)
positive = within(0, ends="(]")
