"""The points of a sweep or of a prediction."""

import itertools
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, TypeAlias

import attrs
import numpy as np

from ..graph import Model

NOISE_LEVELS = ("noise_variance", "snr_db", "ebn0_db")

#: The values of a model's parameters by name, which may be of any type.
Point: TypeAlias = dict[str, Any]
Grid: TypeAlias = Mapping[str, Iterable[Any]]


def points(model: Model, over: Grid) -> Iterator[tuple[Point, Model]]:
    """Each combination of the swept values, with its model."""
    fields = [field.name for field in attrs.fields(type(model))]
    lists: dict[str, list[Any]] = {}
    for name, values in over.items():
        if name not in (*fields, "load"):
            raise ValueError(f"over names {name!r}, but {type(model).__name__} has only {', '.join(fields)} and load")
        given = [values] if isinstance(values, str) or not isinstance(values, Iterable) else values
        lists[name] = [value.item() if isinstance(value, np.generic) else value for value in given]
        if not lists[name]:
            raise ValueError(f"over gives no values for {name}")
    # Sweeping the noise in one unit replaces a level that the model has in another.
    cleared = dict.fromkeys(NOISE_LEVELS) if lists.keys() & set(NOISE_LEVELS) else {}
    for values in itertools.product(*lists.values()):
        point = dict(zip(lists, values, strict=True))
        varied = attrs.evolve(model, **cleared | {name: value for name, value in point.items() if name in fields})
        yield point, varied.at_load(point["load"]) if "load" in point and "load" not in fields else varied
