"""The results of a sweep."""

import html
import os
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from ..graph import Model
from ..numerics.arrays import Array
from .detector import Detector
from .intervals import error_rate_interval, mean_margin
from .tables import aligned, cell, write_rows
from .tally import Tally

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@attrs.frozen(eq=False, kw_only=True)
class Estimate:
    """One detector at one point. Rates are None if no trial finished; intervals are at 95%."""

    #: The values of the swept parameters.
    point: dict[str, Any]
    #: The detector's name.
    ansatz: str
    ber: float | None
    ber_interval: tuple[float, float]
    bit_errors: int
    bits: int
    trials: int
    #: How many of the trials raised an error, and the first few messages.
    failed: int
    failures: tuple[str, ...]
    ser: float | None
    frame_error_rate: float | None
    converged_share: float | None
    #: Time spent detecting, summed over the workers.
    seconds: float
    backend: str
    ber_by_iteration: Array
    #: Half the width of the interval about each of those.
    margin_by_iteration: Array
    D_by_iteration: Array
    #: Both None in results read from a store.
    model: Model | None = attrs.field(repr=False)
    detector: Detector | None = attrs.field(repr=False)


@attrs.frozen(kw_only=True)
class Difference:
    """The bit error rate of `ansatz` less that of `reference`, on the same trials."""

    point: dict[str, Any]
    ansatz: str
    reference: str
    difference: float
    interval: tuple[float, float]


def estimate(
    point: dict[str, Any], name: str, tally: Tally, model: Model | None, detector: Detector | None
) -> Estimate:
    finished = tally.trials - tally.failed

    def rate(count: int, total: int) -> float | None:
        return count / total if total else None

    def listed(sums: Any) -> list[Any]:
        return list(sums) if finished else []

    sums = zip(listed(tally.errors_by_iteration), listed(tally.squares_by_iteration), strict=True)
    return Estimate(
        point=point,
        ansatz=name,
        ber=rate(tally.bit_errors, tally.bits),
        ber_interval=error_rate_interval(tally),
        bit_errors=tally.bit_errors,
        bits=tally.bits,
        trials=tally.trials,
        failed=tally.failed,
        failures=tuple(tally.reasons),
        ser=rate(tally.symbol_errors, tally.symbols),
        frame_error_rate=rate(tally.frame_errors, tally.frames),
        converged_share=rate(tally.converged, tally.frames),
        seconds=tally.seconds,
        backend="+".join(tally.backends),
        ber_by_iteration=np.array([errors / tally.bits for errors in listed(tally.errors_by_iteration)]),
        margin_by_iteration=np.array([min(mean_margin(finished, *pair) * finished / tally.bits, 1) for pair in sums]),
        D_by_iteration=np.array([change / tally.frames for change in listed(tally.change_by_iteration)]),
        model=model,
        detector=detector,
    )


def differences(point: dict[str, Any], names: Sequence[str], tallies: Sequence[Tally]) -> list[Difference]:
    """Each detector against each earlier one."""
    found = []
    for index, tally in enumerate(tallies):
        for earlier in range(index if tally.bits else 0):
            trials, total, squares = tally.pairs[earlier]
            if trials:
                bits = tally.bits / (tally.trials - tally.failed)
                mean, margin = total / trials / bits, mean_margin(trials, total, squares) / bits
                interval = (max(mean - margin, -1.0), min(mean + margin, 1.0))
                pair = {"ansatz": names[index], "reference": names[earlier]}
                found.append(Difference(point=point, difference=mean, interval=interval, **pair))
    return found


@attrs.frozen(eq=False, repr=False)
class Study:
    """A sweep's `results`, an `Estimate` for each point and detector, and the paired `differences`. Prints as a table.

    >>> from factorgraph_models import CDMA
    >>> study = fg.simulate(CDMA(users=50, chips=200), over={"noise_variance": [0.2, 0.4]}, trials=10)
    >>> [(row.point, row.ansatz, row.bits) for row in study.results]
    [({'noise_variance': 0.2}, 'rs', 500), ({'noise_variance': 0.4}, 'rs', 500)]
    """

    results: tuple[Estimate, ...]
    differences: tuple[Difference, ...]
    #: Whether Ctrl-C ended the sweep; the results then hold what had finished.
    interrupted: bool = False

    def __iter__(self) -> Iterator[Estimate]:
        return iter(self.results)

    def __getitem__(self, name: str) -> Estimate:
        """The estimate of the detector with this name, in a study of one point."""
        found = [row for row in self.results if row.ansatz == name]
        if len(found) != 1:
            raise KeyError(f"{len(found)} results are named {name!r}; pick from .results")
        return found[0]

    def to_dict(self) -> dict[str, Any]:
        """Plain values, as `--json` prints them."""
        plain = attrs.filters.exclude("model", "detector")
        return {
            "results": [attrs.asdict(row, filter=plain, recurse=False) for row in self.results],
            "differences": [attrs.asdict(row, recurse=False) for row in self.differences],
            "interrupted": self.interrupted,
        }

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """One row for each point and detector, with the figures by iteration in numbered columns."""
        rows = []
        for row in self.to_dict()["results"]:
            low, high = row.pop("ber_interval")
            series = {name: row.pop(name) for name in list(row) if name.endswith("_by_iteration")}
            numbered = {f"{name}_{t + 1}": value for name, values in series.items() for t, value in enumerate(values)}
            failures = "; ".join(row.pop("failures"))
            rows.append({**row.pop("point"), **row, "ber_low": low, "ber_high": high, "failures": failures, **numbered})
        write_rows(path, rows)

    def plot(self, theory: bool = True) -> "Figure":
        """Error rates against the first swept parameter, or by iteration at one point, with the theory as lines."""
        from .plots import plot_study

        return plot_study(self, theory)

    def _tables(self) -> list[list[list[str]]]:
        swept = list(dict.fromkeys(name for row in self.results for name in row.point))

        def place(point: dict[str, Any]) -> list[str]:
            return [cell(point.get(name)) for name in swept]

        rates = [[*swept, "ansatz", "BER", "95% interval", "errors", "trials", "failed", "converged", "ms/trial"]]
        for row in self.results:
            counts = [f"{count:,}" for count in (row.bit_errors, row.trials, row.failed)]
            converged = "-" if row.converged_share is None else f"{row.converged_share:.0%}"
            time = f"{1e3 * row.seconds / max(row.trials, 1):.1f}"
            rates.append(
                [*place(row.point), row.ansatz, cell(row.ber), cell(row.ber_interval), *counts, converged, time]
            )
        paired = [[*swept, "on the same trials", "difference", "95% interval"]] + [
            [*place(row.point), f"{row.ansatz} − {row.reference}", cell(row.difference), cell(row.interval)]
            for row in self.differences
        ]
        return [rates, paired] if self.differences else [rates]

    def __repr__(self) -> str:
        return "\n\n".join(map(aligned, self._tables())) + "\n(interrupted)" * self.interrupted

    def _repr_html_(self) -> str:
        def line(cells: list[str], tag: str) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in cells) + "</tr>"

        tables = (line(head, "th") + "".join(line(row, "td") for row in rows) for head, *rows in self._tables())
        return "".join(f"<table>{table}</table>" for table in tables)
