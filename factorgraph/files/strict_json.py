"""JSON that every parser accepts."""

import json
import math
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from .errors import FileError


def to_json(obj: object) -> str:
    """Nested values as strict JSON.

    Parameters
    ----------
    obj : object
        Dicts, lists, numbers, text and NumPy values. A complex number becomes [real, imag], NaN becomes null, and ±inf
        the largest finite float of that sign.

    Raises
    ------
    FileError
        If it holds anything else that JSON cannot.

    Examples
    --------
    >>> to_json({"mean": np.array([1 + 2j]), "noise_variance": np.nan})
    '{"mean": [[1.0, 2.0]], "noise_variance": null}'
    """
    return json.dumps(_plain(obj), allow_nan=False)


def _plain(value: Any) -> Any:
    match value:
        case float() | np.floating():
            return None if math.isnan(value) else max(-sys.float_info.max, min(float(value), sys.float_info.max))
        case complex() | np.complexfloating():
            return [_plain(value.real), _plain(value.imag)]
        case np.ndarray() | np.generic():
            return _plain(value.tolist())
        case None | int() | str():
            return value
        case Mapping():
            return {str(key): _plain(item) for key, item in value.items()}
        case list() | tuple():
            return [_plain(item) for item in value]
    raise FileError(f"JSON cannot hold a {type(value).__name__}; convert it to numbers, text, lists or dicts")
