"""Side information: fields of a likelihood that hold one value for each observation."""

import copy
from collections.abc import Mapping
from functools import lru_cache
from typing import Any, TypeVar

import attrs
import numpy as np

from ..numerics.arrays import SAME_ARRAY, Array, read_only

L = TypeVar("L")
Side = Mapping[str, Array]


def per_row(default: Any = attrs.NOTHING) -> Any:
    """Mark an attrs field of a likelihood as side information, with one value for each observation.

    It is given as an array that broadcasts against the observations, (…, N). Inside `log_density`, `sample` and
    `smoothed` it holds the values of the observations in hand, and broadcasts against them.

    Parameters
    ----------
    default : array_like, optional
        The field's default.

    Returns
    -------
    attrs field
        To assign in the class's body.

    Examples
    --------
    >>> from scipy import stats
    >>> @attrs.frozen
    ... class Counts(fg.Likelihood):
    ...     exposure: np.ndarray = per_row()
    ...     def log_density(self, y, field):
    ...         return stats.poisson.logpmf(y, self.exposure * np.exp(field))
    ...     def sample(self, field, rng):
    ...         return rng.poisson(self.exposure * np.exp(field))
    >>> fg.infer([[1.0], [1.0]], [0, 4], likelihood=Counts(exposure=[1, 10])).estimate
    array([-1.])
    """
    return attrs.field(default=default, converter=_as_array, eq=SAME_ARRAY, hash=False, metadata={"per_row": True})


def _as_array(values: Any) -> Array:
    array = read_only(values, None)
    if array.dtype.kind not in "biuf":
        raise ValueError(f"side information must be real numbers, not {array.dtype}")
    return array


def side_of(likelihood: object) -> dict[str, Array]:
    """The side information that differs from observation to observation, or may."""
    values = ((name, getattr(likelihood, name)) for name in _marked(type(likelihood)))  # type: ignore[arg-type]
    return {name: value for name, value in values if not _is_number(value)}


def _is_number(value: Any) -> bool:
    return value is None or isinstance(value, float) or not np.ndim(value)


def with_side(likelihood: L, side: Side) -> L:
    """The same likelihood for other observations. Their values are some of its own, which were checked once."""
    if not side:
        return likelihood
    likelihood = copy.copy(likelihood)
    for name, values in side.items():
        object.__setattr__(likelihood, name, values)
    return likelihood


def check_fit(likelihood: object, name: str, shape: tuple[int, ...], observations: tuple[int, ...]) -> None:
    """Side information may be shared along any axis, but may not add frames or rows."""
    if len(shape) > len(observations) or any(
        a not in (1, b) for a, b in zip(shape[::-1], observations[::-1], strict=False)
    ):
        by_frame = f"; for one value per frame, pass {name}[..., None]" if shape == observations[:-1] else ""
        raise ValueError(
            f"{type(likelihood).__name__}.{name} has shape {shape}, which does not broadcast against the observations, "
            f"{observations}{by_frame}"
        )


@lru_cache(maxsize=256)
def _marked(kind: type) -> tuple[str, ...]:
    return tuple(field.name for field in attrs.fields(kind) if "per_row" in field.metadata) if attrs.has(kind) else ()
