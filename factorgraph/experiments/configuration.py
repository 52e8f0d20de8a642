"""A job as plain data: what a store keeps, and tells one configuration from another by."""

import hashlib
import types
from collections.abc import Mapping
from typing import Any, TypeAlias

import attrs
import numpy as np

from ..backends import Backend

Json: TypeAlias = Any

OWN_PACKAGES = ("factorgraph", "factorgraph_models")
SIMPLE = (bool, int, float, complex, str, tuple, list, dict, np.ndarray, np.generic)


def describe(value: object, layout: Json = None) -> Json:
    """JSON data that is equal for equal configurations, in any process.

    A `layout` is an earlier description. Fields that a class has gained since are left out while at their defaults.
    """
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
        return [describe(item, _within(layout, index)) for index, item in enumerate(value)]
    if isinstance(value, Mapping):
        return {str(name): describe(item, _within(layout, str(name))) for name, item in value.items()}
    if isinstance(value, types.FunctionType):
        return {"function": value.__qualname__, "code": _digest(repr(_function_parts(value, set())).encode())}
    if isinstance(value, type) and issubclass(value, Backend):
        return {"class": value.__qualname__, **_own_code(value)}
    if hasattr(value, "dist") and hasattr(value, "kwds") and hasattr(value, "args"):
        # A frozen scipy distribution also holds the global random state, which is no part of it.
        return {"distribution": value.dist.name, "arguments": describe([value.args, value.kwds])}
    kind = type(value)
    if attrs.has(kind):
        fields = [field for field in attrs.fields(kind) if field.init and not _is_later(value, field, layout)]
        settings = {field.name: getattr(value, field.name) for field in fields}
        return {"class": kind.__qualname__, **_own_code(kind), **describe(settings, layout)}
    import joblib

    return {"class": kind.__qualname__, **_own_code(kind), "digest": joblib.hash(getattr(value, "__dict__", value))}


def layout_of(description: Json) -> Json:
    """A description's names without its values, which the points of a sweep have in common."""
    if isinstance(description, dict):
        return {name: layout_of(item) for name, item in description.items()}
    return [layout_of(item) for item in description] if isinstance(description, list) else None


def _within(layout: Json, key: str | int) -> Json:
    return (dict(enumerate(layout)) if isinstance(layout, list) else layout or {}).get(key)


def _is_later(value: Any, field: "attrs.Attribute[Any]", layout: Json) -> bool:
    # An object that a user's code refers to is described with no layout, and its digest must not change either.
    if field.metadata.get("stored_if_given"):
        return getattr(value, field.name) is None
    if not isinstance(layout, dict) or field.name in layout or field.default is attrs.NOTHING:
        return False
    # Building it anew applies the field's factory and converter.
    given = {other.alias: getattr(value, other.name) for other in attrs.fields(type(value)) if other.init}
    try:
        plain = type(value)(**{name: item for name, item in given.items() if name != field.alias})
    except ValueError:  # The default does not go with the other fields, so it is not what this one has.
        return False
    return bool(describe(getattr(plain, field.name)) == describe(getattr(value, field.name)))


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


def _function_parts(function: types.FunctionType, seen: set[types.CodeType]) -> list[Json]:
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


def _code_parts(code: types.CodeType, names: list[str]) -> list[Json]:
    names += code.co_names

    def constant(item: object) -> Json:
        if isinstance(item, types.CodeType):
            return _code_parts(item, names)
        return sorted(map(repr, item)) if isinstance(item, frozenset) else repr(item)

    return [code.co_code, code.co_names, [constant(item) for item in code.co_consts]]


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:32]
