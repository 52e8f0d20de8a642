"""A job as plain data: what a store keeps, and tells one configuration from another by."""

import hashlib
import types
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

OWN_PACKAGES = ("factorgraph", "factorgraph_models")
SIMPLE = (bool, int, float, complex, str, tuple, list, dict, np.ndarray, np.generic)


def describe(value: Any) -> Any:
    """JSON data that is equal for equal configurations, in any process."""
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, bool | int | str):
        return value
    if isinstance(value, float):
        # 1 and 1.0 are the same setting.
        return int(value) if value.is_integer() else value
    if isinstance(value, np.ndarray):
        return {"array": [*value.shape, value.dtype.name], "digest": _digest(value.tobytes())}
    if isinstance(value, tuple | list):
        return [describe(item) for item in value]
    if isinstance(value, Mapping):
        return {str(name): describe(item) for name, item in value.items()}
    if isinstance(value, types.FunctionType):
        return {"function": value.__qualname__, "code": _digest(repr(_function_parts(value, set())).encode())}
    if hasattr(value, "dist") and hasattr(value, "kwds"):
        # A frozen scipy distribution also holds the global random state, which is no part of it.
        return {"distribution": value.dist.name, "arguments": describe([value.args, value.kwds])}
    kind = type(value)
    if attrs.has(kind):
        settings = {field.name: getattr(value, field.name) for field in attrs.fields(kind) if field.init}
        return {"class": kind.__qualname__, **_own_code(kind), **describe(settings)}
    import joblib

    return {"class": kind.__qualname__, **_own_code(kind), "digest": joblib.hash(getattr(value, "__dict__", value))}


def _own_code(kind: type) -> dict[str, str]:
    """A digest of a user's class, so that editing it, as one does in a notebook, makes a new configuration."""
    parts: list[Any] = []
    for base in kind.__mro__:
        if base.__module__.split(".")[0] in (*OWN_PACKAGES, "builtins", "abc"):
            continue
        for name, member in sorted(vars(base).items()):
            member = getattr(member, "fget", getattr(member, "__func__", member))
            if name.startswith("__") and name != "__attrs_post_init__":
                continue
            if isinstance(member, types.FunctionType):
                parts.append([name, _function_parts(member, set())])
            elif isinstance(member, SIMPLE):
                parts.append([name, describe(member)])
    return {"code": _digest(repr(parts).encode())} if parts else {}


def _function_parts(function: types.FunctionType, seen: set[types.CodeType]) -> list[Any]:
    """Its code, and the constants, helpers and classes of its own module that the code refers to."""
    if function.__code__ in seen:
        return []
    seen.add(function.__code__)
    names: list[str] = []
    parts = [_code_parts(function.__code__, names), describe(function.__defaults__)]
    used = [function.__globals__[name] for name in dict.fromkeys(names) if name in function.__globals__]
    for item in used + [cell.cell_contents for cell in function.__closure__ or ()]:
        own = getattr(item, "__module__", None) == function.__module__
        members = vars(item).values() if own and isinstance(item, type) else [item] if own else []
        helpers = [m for m in members if isinstance(m, types.FunctionType) and not m.__name__.startswith("__")]
        parts += [_function_parts(helper, seen) for helper in helpers]
        if isinstance(item, SIMPLE) or (attrs.has(type(item)) and not own):
            parts.append(describe(item))
    return parts


def _code_parts(code: types.CodeType, names: list[str]) -> list[Any]:
    names += code.co_names

    def constant(item: Any) -> Any:
        if isinstance(item, types.CodeType):
            return _code_parts(item, names)
        return sorted(map(repr, item)) if isinstance(item, frozenset) else repr(item)

    return [code.co_code, code.co_names, [constant(item) for item in code.co_consts]]


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:32]
