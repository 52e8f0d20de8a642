"""The arrays that a file declares, and the choice of one of them."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray

from .errors import Refusal
from .limits import check_size

Array = NDArray[Any]
NUMERIC_KINDS = "biufc"
UNNAMED = ""
NAMES_SHOWN = 12


@attrs.frozen
class Variable:
    """A numeric array that has been declared but not loaded."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    load: Callable[[], Array]

    def read(self, max_bytes: int) -> Array:
        if 0 in self.shape:
            raise Refusal(f"the array has shape {self.shape}, so it is empty; save it again with its values")
        check_size(f"the array of shape {self.shape}", math.prod(self.shape) * self.dtype.itemsize, max_bytes)
        values = self.load()
        return values.astype(values.dtype.newbyteorder("="), copy=False)


@attrs.frozen
class Wanted:
    """Which variable to read: the name given, the option that gives one, and the names that go without saying."""

    name: str | None
    option: str
    conventional: tuple[str, ...] = ()

    def choose(self, variables: Mapping[str, Variable]) -> str:
        if not variables:
            raise Refusal("holds no numeric array; save one as a variable of its own, outside any struct or cell")
        if self.name is None:
            candidates = [name for name in variables if len(variables) == 1 or name in self.conventional]
            if len(candidates) == 1:
                return candidates[0]
            raise Refusal(f"holds several arrays: {_listing(variables)}; name one with {self.option}")
        if UNNAMED in variables:
            raise Refusal(f"holds one array, which has no name; leave out {self.option}")
        if self.name not in variables:
            raise Refusal(f"has no numeric array {self.name!r}, only {_listing(variables)}; correct {self.option}")
        return self.name


def _listing(variables: Mapping[str, Variable]) -> str:
    entries = [f"{name} {variable.shape}" for name, variable in variables.items()]
    return ", ".join(entries[:NAMES_SHOWN]) + ", …" * (len(entries) > NAMES_SHOWN)
