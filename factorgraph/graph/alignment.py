"""Which axes of a problem's arguments run along the same things, so that their pandas labels must agree."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from ..factors import SymbolFactor
from ..likelihoods import Likelihood
from ..likelihoods.rows import side_of
from ..numerics.arrays import Array
from ..numerics.labels import check_same_order, labels_of
from ..priors import AnyPrior, Prior

FRAMES, ROWS, SYMBOLS = "frames", "rows", "symbols"


class Argument(NamedTuple):
    name: str
    array: Any
    #: What each of its last axes runs along; None for one that no other argument has.
    axes: tuple[str | None, ...]


def check_aligned(arguments: Iterable[Argument]) -> None:
    by_axis: dict[str, dict[str, Any]] = defaultdict(dict)
    for name, array, axes in arguments:
        sides = ("columns", "index") if len(labels_of(array)) > 1 else ("index",)
        for axis, index, side in zip(reversed(axes), reversed(labels_of(array)), sides, strict=False):
            if axis is not None:
                by_axis[axis][f"{name}.{side}"] = index
    for axis, indexes in by_axis.items():
        check_same_order(indexes, axis)


def of_problem(
    matrix: Any, observations: Array, prior: AnyPrior, likelihood: Likelihood | None, factors: Iterable[SymbolFactor]
) -> Iterator[Argument]:
    yield Argument("matrix", matrix, (ROWS, SYMBOLS))
    is_column = observations.shape[-1:] == (1,) and getattr(matrix, "shape", (1, 1))[-2] > 1
    yield Argument("observations", observations, (ROWS, None) if is_column else (FRAMES, ROWS))
    yield from _of_prior(prior)
    for name, values in side_of(likelihood).items():
        yield Argument(name, values, (FRAMES, ROWS))
    yield Argument("covariance", getattr(likelihood, "covariance", None), (ROWS, ROWS))
    for factor in factors:
        if factor.variables is None:
            yield Argument(f"{type(factor).__name__}.density", getattr(factor, "density", None), (SYMBOLS,))


def _of_prior(prior: AnyPrior) -> Iterator[Argument]:
    has_several_bits = isinstance(prior, Prior) and len(prior.points) > 2
    for name in ("probability", "weights", "llr", "density", "variance"):
        has_own_last_axis = name == "weights" or (name == "llr" and has_several_bits)
        axes = (SYMBOLS, None) if has_own_last_axis else (FRAMES, SYMBOLS)
        yield Argument(f"prior.{name}", getattr(prior, name, None), axes)
