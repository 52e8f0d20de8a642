"""pandas' labels. Arrays are paired by position, so labels are kept only to refuse a pairing that they contradict."""

import itertools
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import numpy.typing as npt

#: A pandas index for each of an array's last axes.
Labels: TypeAlias = tuple[Any, ...]


class _Labelled:
    """The `base` of a plain array, so that no code meets a subclass, and no slice or copy inherits the labels."""

    def __init__(self, array: npt.NDArray[Any], labels: Labels) -> None:
        self.__array_interface__ = array.__array_interface__
        self.owner = array
        self.labels = labels


class MisalignedError(ValueError):
    """Two arguments have the same label in different places."""


def with_labels(array: npt.NDArray[Any], labels: Labels) -> npt.NDArray[Any]:
    return np.asarray(_Labelled(array, labels)) if labels else array


def labels_of(array: object) -> Labels:
    holder = getattr(array, "base", None)
    return holder.labels if type(holder) is _Labelled else ()


def check_same_order(indexes: Mapping[str, Any], what: str) -> None:
    """`indexes` are those that some arguments, by name, have for one axis. `what` is what lies along it."""
    for (name, index), (other_name, other) in itertools.combinations(indexes.items(), 2):
        place = _first_misplaced(index, other)
        if place is not None:
            raise MisalignedError(
                f"{name} and {other_name} label their {what} in different orders: at position {place} one has "
                f"{index.tolist()[place]!r} and the other {other.tolist()[place]!r}; align them with .reindex(…), "
                "or pass .to_numpy() to pair them by position"
            )


def _first_misplaced(index: Any, other: Any) -> int | None:
    """Of a label that both have. Lengths that differ are left to the checks of shapes."""
    if len(index) != len(other) or index.equals(other):
        return None
    ours, theirs = index.tolist(), other.tolist()
    shared = set(ours) & set(theirs)
    # pandas numbers what has no labels, and such numbers speak only against a reordering of themselves.
    if list(range(len(ours))) in (ours, theirs) and len(shared) < len(ours):
        return None
    for place, (label, other_label) in enumerate(zip(ours, theirs, strict=True)):
        if label != other_label and label in shared:
            return place
    return None
