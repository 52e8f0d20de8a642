"""The cache of compiled kernels on disk. Importing this loads numba."""

import hashlib
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from types import CodeType, FunctionType, ModuleType, NoneType
from typing import Any

import numba
import numpy as np
from numba.core.caching import FunctionCache

#: Their functions are compiled from numba's own versions, and its cache knows numba's release.
LIBRARIES = frozenset({"numba", "numpy", "scipy", *sys.stdlib_module_names})
#: Values that their `repr` describes in full.
CONSTANT_TYPES = (int, float, complex, str, bytes, np.generic, np.dtype, type, NoneType)


class KernelCache(FunctionCache):  # type: ignore[misc]
    """numba's cache, which here survives a damaged file, and notices a change outside the kernel's own file."""

    def __init__(self, function: Callable[..., object], settings: object) -> None:
        """`settings` is whatever else decides the compiled code. A change in it makes the cached kernel stale."""
        super().__init__(function)
        self.function = function
        self.settings = settings

    def load_overload(self, signature: object, context: object) -> object:
        try:
            return super().load_overload(signature, context)
        except Exception:  # Unpickling a damaged file can raise anything.
            return None

    def save_overload(self, signature: object, result: object) -> None:
        try:
            super().save_overload(signature, result)
        except Exception:  # Saving reads the index first, so a damaged one has to go.
            with suppress(OSError):  # A full disk costs only another compile.
                self.flush()
                super().save_overload(signature, result)

    def _index_key(self, signature: object, codegen: object) -> object:
        # Not made in __init__, when functions further down the kernel's file are not defined yet.
        ingredients = (self.function, self.settings)
        digest = hashlib.sha256()
        for text in _describe(ingredients, seen=set()):
            digest.update(text.encode() + b"\0")
        return super()._index_key(signature, codegen), digest.hexdigest()


def _describe(value: object, seen: set[FunctionType]) -> Iterator[str]:
    """Whatever of `value` is compiled into a kernel that uses it, as texts that are equal in every process."""
    if isinstance(value, CONSTANT_TYPES):
        yield repr(value)
    elif isinstance(value, np.ndarray):
        yield f"{value.dtype} {value.shape} {value.tobytes().hex()}"
    elif isinstance(value, tuple | list):
        yield f"{len(value)} items"
        for item in value:
            yield from _describe(item, seen)
    elif isinstance(value, set | frozenset):
        yield from _describe(sorted(value, key=repr), seen)
    elif isinstance(value, dict):
        yield from _describe(list(value.items()), seen)
    elif isinstance(value, CodeType):
        yield from _describe((value.co_code, value.co_consts, value.co_names, value.co_varnames), seen)
    elif isinstance(value, FunctionType) and not _is_library(value.__module__):
        yield value.__qualname__
        if value not in seen:
            seen.add(value)
            yield from _describe((value.__code__, value.__defaults__, _used_values(value)), seen)
    elif numba.extending.is_jitted(value):
        kernel: Any = value
        yield from _describe((kernel.py_func, kernel.targetoptions), seen)
    elif hasattr(value, "__wrapped__"):  # An intrinsic.
        yield from _describe(value.__wrapped__, seen)
    else:
        yield str(getattr(value, "__name__", ""))


def _used_values(function: FunctionType) -> list[object]:
    """The globals that a function names, also as `module.name`, and the variables that it closes over."""
    names = _names_in(function.__code__)
    values = [cell.cell_contents for cell in function.__closure__ or ()]
    namespaces = [function.__globals__]
    modules: set[ModuleType] = set()
    while namespaces:
        namespace = namespaces.pop()
        found = [namespace[name] for name in names if name in namespace]
        values += found
        for value in found:
            if isinstance(value, ModuleType) and value not in modules and not _is_library(value.__name__):
                modules.add(value)
                namespaces.append(vars(value))
    return values


def _names_in(code: CodeType) -> list[str]:
    names = list(code.co_names)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):  # An inner function or a comprehension.
            names += _names_in(constant)
    return names


def _is_library(module: str | None) -> bool:
    return module is not None and module.partition(".")[0] in LIBRARIES
