"""Compiling kernels with numba. Importing this loads numba, so only kernels' own modules do."""

import math
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.extending import register_jitable

from .kernel_cache import KernelCache

F = TypeVar("F", bound=Callable[..., object])

#: Sums may be reordered, so that they vectorise; infinities keep their meaning, and division by zero gives one.
REORDERED = {"fastmath": {"contract", "reassoc", "nsz", "arcp"}, "error_model": "numpy"}
#: `negative_exp` raises its argument to this, far below rounding error and far above the slow denormal numbers.
LEAST_EXPONENT = -120.0
#: A double holds its binary exponent plus this bias,
EXPONENT_BIAS = 1023
#: above this many bits of fraction.
FRACTION_BITS = 52


def compiled(function: F, *signatures: object, **options: object) -> F:
    """A kernel that releases the GIL. With `signatures` it is compiled now, and for those alone."""
    if numba.config.DISABLE_JIT:
        return function
    kernel = numba.njit(nogil=True, **options)(function)
    with suppress(RuntimeError):  # No folder is writable, so each process compiles for itself.
        # The two decorators stand for the options that they compile a kernel's parts with.
        settings = (options, part_of_kernel, inner_loop)
        # This is what cache=True does. numba has no option for the cache's class.
        kernel._cache = KernelCache(function, settings)  # noqa: SLF001
    for signature in signatures:
        kernel.compile(signature)
    if signatures:
        kernel.disable_compile()
    return cast(F, kernel)


def part_of_kernel(function: F) -> F:
    """A function that only kernels call. It needs no wrapper for Python, which shortens the compile."""
    part: F = register_jitable(no_cfunc_wrapper=True, **REORDERED)(function)
    return part


def inner_loop(function: F) -> F:
    """A part of a kernel that allocates nothing, and so can do without counting references to its arrays."""
    part: F = register_jitable(no_cfunc_wrapper=True, _nrt=False, forceinline=True, **REORDERED)(function)
    return part


class Announcement(event.Listener):  # type: ignore[misc]
    """Says once, on standard error, that a wait is numba's. A kernel that is found in the cache says nothing."""

    def __init__(self, what: str) -> None:
        self.text = f"factorgraph: compiling {what}; this happens once"

    def on_start(self, _: object) -> None:
        if self.text:
            print(self.text, file=sys.stderr, flush=True)
        self.text = ""

    def on_end(self, _: object) -> None:
        pass


def compiled_aloud(function: F, signature: object, what: str) -> F:
    with event.install_listener("numba:compile", Announcement(what)):
        return compiled(function, signature, **REORDERED)


def read_only_array(dimensions: int) -> object:
    """The type of an array of doubles that a kernel only reads. Writable arrays fit it too."""
    return numba.types.Array(numba.float64, dimensions, "C", readonly=True)


def compiled_on_use(what: str) -> Callable[[F], F]:
    """For a kernel that takes either precision, and is compiled aloud for each when it is first called with it."""

    def decorate(function: Any) -> Any:
        kernel = compiled(function, **REORDERED)
        announcement = Announcement(what)

        @wraps(function)
        def call(*arguments: object) -> object:
            with event.install_listener("numba:compile", announcement):
                return kernel(*arguments)

        return call

    return decorate


@inner_loop
def series_exp(x: float) -> float:
    """e^x for |x| ≤ 700, to 1e-13. Unlike the library's, a loop over it runs on vectors."""
    # e^x = 2^k·e^r, where r is small enough for Taylor's series. The bias makes k positive, so that truncating rounds.
    biased_k = np.int32(x * math.log2(math.e) + (EXPONENT_BIAS + 0.5))
    r = x - np.int32(biased_k - EXPONENT_BIAS) * math.log(2)
    series = 1 + r * (1 / 2 + r * (1 / 6 + r * (1 / 24 + r * (1 / 120 + r * (1 / 720 + r * (1 / 5040))))))
    series += r**7 * (1 / 40_320 + r * (1 / 362_880 + r * (1 / 3_628_800)))
    power_of_two = np.int64(np.int64(biased_k) << FRACTION_BITS).view(np.float64)
    return (1 + r * series) * power_of_two


@inner_loop
def negative_exp(x: float) -> float:
    """e^x for x ≤ 0, and no less than e^−120."""
    return series_exp(LEAST_EXPONENT if x < LEAST_EXPONENT else x)
