"""Compiling kernels with numba. Importing this loads numba, so only kernels' own modules do."""

import sys
from collections.abc import Callable
from typing import TypeVar

import numba
from numba.core import event
from numba.extending import register_jitable

F = TypeVar("F", bound=Callable[..., object])

#: Sums may be reordered, so that they vectorise; infinities keep their meaning, and division by zero gives one.
REORDERED = {"fastmath": {"contract", "reassoc", "nsz", "arcp"}, "error_model": "numpy"}


def compiled(function: F, *signatures: object, **options: object) -> F:
    """A kernel that releases the GIL. With `signatures` it is compiled now, and for those alone."""
    try:
        kernel: F = numba.njit(*signatures, nogil=True, cache=True, **options)(function)
    except RuntimeError:  # No folder is writable, so each process compiles for itself.
        kernel = numba.njit(*signatures, nogil=True, **options)(function)
    return kernel


def part_of_kernel(function: F) -> F:
    """A function that only kernels call. It needs no wrapper for Python, which shortens the compile."""
    part: F = register_jitable(no_cfunc_wrapper=True, **REORDERED)(function)
    return part


class Announcement(event.Listener):  # type: ignore[misc]
    """Says once, on standard error, that a wait is numba's. A kernel that is found in the cache says nothing."""

    def __init__(self, text: str) -> None:
        self.text = text

    def on_start(self, _: object) -> None:
        if self.text:
            print(self.text, file=sys.stderr, flush=True)
        self.text = ""

    def on_end(self, _: object) -> None:
        pass


def compiled_aloud(function: F, signature: object, what: str) -> F:
    with event.install_listener("numba:compile", Announcement(f"factorgraph: compiling {what}; this happens once")):
        return compiled(function, signature, **REORDERED)


def read_only_array(dimensions: int) -> object:
    """The type of an array of doubles that a kernel only reads. Writable arrays fit it too."""
    return numba.types.Array(numba.float64, dimensions, "C", readonly=True)
