"""The points of a sweep or of a prediction."""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sized
from typing import Any, TypeAlias

import attrs
import numpy as np

from ..model import Model
from ..numerics.foreign import as_number, is_number
from .configuration import describe

NOISE_LEVELS = ("noise_variance", "snr_db", "ebn0_db")
NO_LEVEL: dict[str, Any] = dict.fromkeys(NOISE_LEVELS)
#: Every point is set up before the first is run, which at this many takes minutes.
MOST_POINTS = 1_000_000

#: The values of a model's parameters by name, which may be of any type.
Point: TypeAlias = dict[str, Any]
Grid: TypeAlias = Mapping[str, Iterable[Any]]


def points(model: Model, over: Grid) -> Iterator[tuple[Point, Model]]:
    """Each combination of the swept values, with its model."""
    if not hasattr(over, "items"):
        raise ValueError(f'over must be a dictionary of lists, such as {{"snr_db": [0, 5]}}, not {over!r}')
    fields = [field.name for field in attrs.fields(type(model)) if field.name != "_factors"]
    lists: dict[str, list[Any]] = {}
    for name, values in over.items():
        if name not in (*fields, "load"):
            raise ValueError(f"over names {name!r}, but {type(model).__name__} has only {', '.join(fields)} and load")
        given = [values] if is_number(values) else values
        first = itertools.islice(given, MOST_POINTS + 1)
        lists[name] = [value.item() if isinstance(value, np.generic) else as_number(value) for value in first]
        if not lists[name]:
            raise ValueError(f"over gives no values for {name}")
    check_count_of_points(lists)
    # A noise variance that is only set may still be meant for a detector, through `trusted_likelihood`.
    if levels := [
        name
        for name in NOISE_LEVELS
        if name in lists or (name != "noise_variance" and getattr(model, name) is not None)
    ]:
        check_follows_level(model, levels[0])
    # Sweeping the noise in one unit replaces a level that the model has in another.
    cleared = NO_LEVEL if lists.keys() & set(NOISE_LEVELS) else {}
    for values in itertools.product(*lists.values()):
        point = dict(zip(lists, values, strict=True))
        varied = attrs.evolve(model, **cleared | {name: value for name, value in point.items() if name in fields})
        yield point, varied.at_load(point["load"]) if "load" in point and "load" not in fields else varied


def check_count_of_points(over: Grid) -> None:
    sizes = {name: len(values) for name, values in over.items() if isinstance(values, Sized)}
    if (count := math.prod(sizes.values())) > MOST_POINTS:
        grid = " × ".join(f"{size:,} of {name}" for name, size in sizes.items())
        raise ValueError(
            f"a grid holds at most {MOST_POINTS:,} points, and this has at least {count:,} ({grid}); take fewer values"
        )


def follows_level(model: Model) -> bool:
    """Whether the observations depend on the noise level that the model is given."""
    try:
        quiet, loud = (attrs.evolve(model, **NO_LEVEL | {"noise_variance": level}) for level in (0.1, 10.0))
        if describe(quiet.true_likelihood()) != describe(loud.true_likelihood()):
            return True
        return not np.array_equal(quiet.sample(0).observations, loud.sample(0).observations)
    except ValueError:  # It has a view on these levels, so it does look at them.
        return True


def check_follows_level(model: Model, name: str) -> None:
    if not follows_level(model):
        raise ValueError(
            f"{type(model).__name__}.true_likelihood ignores {name} (--{name.replace('_', '-')}); leave it out, "
            "or build the likelihood from self.true_noise_variance()"
        )
