"""Pictures of a run, of sweeps and of the theory."""

from collections import defaultdict
from collections.abc import Sequence
from numbers import Real
from pathlib import Path
from typing import TypeVar

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..backends import BASELINES
from ..experiments.detector import has_white_noise, theory_of
from ..experiments.estimates import Difference, Estimate
from ..experiments.prediction import Prediction, errors_of
from ..experiments.tables import cell
from ..files import atomic_path
from ..inference import Result
from ..numerics.arrays import Array
from ..priors import ContinuousPrior
from ..theory import PhaseDiagram
from .style import (
    BER_LABEL,
    CHANGE_LABEL,
    LEGEND_FONT_SIZE,
    colour,
    finish,
    label_by_iteration,
    literal,
    marked,
    panels,
    panels_over_strips,
)

Row = TypeVar("Row", Estimate, Prediction)

SCORES = {"information": "information per coded bit, at most 1", "solved_share": "share of the sets solved"}
#: A saved panel is then about 600 pixels wide.
DOTS_AN_INCH = 110
#: A curve of the theory gets about this many markers at most, so that they do not hide it.
MOST_MARKERS = 30
#: A sweep's scale ends this factor below the least measured error, however far the theory falls.
DEPTH_BELOW_DATA = 30
#: The meaning and the line style of each threshold, in the order of `Thresholds`.
THRESHOLD_LINES = (
    ("message passing succeeds above", "-"),
    ("good solution is optimal above", "--"),
    ("good solution exists above", ":"),
)


def save(figure: Figure, path: Path) -> None:
    with atomic_path(path) as temporary:
        figure.savefig(temporary, dpi=DOTS_AN_INCH)
    plt.close(figure)


def plot_study(
    results: Sequence[Estimate], differences: Sequence[Difference], theory: bool, information: bool = True
) -> Figure:
    rows = [row for row in results if row.error is not None]
    if not rows:
        raise ValueError("no trial has finished, so there is nothing to plot")
    varied = _varied(rows)
    score = _first_score(rows) if information else None
    if varied:
        figure, axes = panels(1 if score is None else 2)
        draw_sweep(axes[0], rows, varied, theory)
        if score is not None:
            _draw_score(axes[1], rows, varied, score)
        return figure
    paired = [row for row in differences if row.reference == rows[0].ansatz]
    figure, axes = panels_over_strips(2, strips=bool(paired) + (score is not None), lines=len(rows))
    draw_iterations(axes[0], axes[1], rows, theory)
    if paired:
        _draw_differences(axes[2], paired)
        axes[2].set_xlabel(f"difference in {_measure(rows[0].ber)} on the same trials")
    if score is not None:
        _draw_score_bars(axes[-1], rows, score)
    return figure


def _first_score(rows: Sequence[Estimate]) -> str | None:
    """The first of the `SCORES` that any row has."""
    for name in SCORES:
        if any(getattr(row, name) is not None for row in rows):
            return name
    return None


def plot_result(result: Result) -> Figure:
    """How sure a run is, and how it got there."""
    figure, (beliefs, changes) = panels(2)
    _draw_beliefs(beliefs, result)
    iterations = np.arange(len(result.history)) + 1
    mean_changes = [np.mean(step.D) for step in result.history]
    changes.plot(iterations, mean_changes, label=literal(result.backend), **marked(0))
    label_by_iteration(changes, CHANGE_LABEL)
    finish(changes)
    return figure


def _draw_beliefs(axes: Axes, result: Result) -> None:
    """The first frame's means under a continuous prior, and otherwise a histogram of all LLRs."""
    first_prior = np.ravel(np.array(result.prior, object))[0]
    if isinstance(first_prior, ContinuousPrior):
        symbols = result.mean.shape[-1]
        mean = result.mean.reshape(-1, symbols)[0]
        deviation = result.variance.reshape(-1, symbols)[0] ** 0.5
        axes.errorbar(np.arange(symbols), mean.real, 2 * deviation, fmt=".", color=colour(0), elinewidth=0.5)
        axes.set(xlabel="symbol", ylabel="posterior mean, ± two standard deviations")
    else:
        axes.hist(result.llr[np.isfinite(result.llr)], bins=60, color=colour(0))
        axes.set(xlabel="log-likelihood ratio", ylabel="number of bits")


def plot_predictions(predictions: Sequence[Prediction]) -> Figure:
    """The error rate by iteration or along a swept parameter, and the phase diagram if the noise was swept."""
    first = predictions[0]
    by_noise = {row.noise_variance: row.thresholds for row in predictions if row.ansatz == first.ansatz}
    has_phases = len(by_noise) > 1 and any(any(thresholds) for thresholds in by_noise.values())
    figure, axes = panels(2 if has_phases else 1)
    _draw_predictions(axes[0], predictions)
    if has_phases:
        draw_phase_diagram(axes[1], PhaseDiagram(tuple(by_noise), tuple(by_noise.values()), first.critical_point))
    return figure


def _draw_predictions(axes: Axes, predictions: Sequence[Prediction]) -> None:
    varied = _varied(predictions)
    if not varied:
        along = "iteration"
    elif "load" in varied:
        along = "load"
    else:
        along = varied[0]
    for index, (label, curve) in enumerate(_curves(predictions, varied, along).items()):
        if varied:
            rates = np.array([errors_of(row.trajectory)[-1] for row in curve])
            places = [row.point[along] for row in curve]
        else:
            rates = errors_of(curve[0].trajectory)
            places = list(range(1, len(rates) + 1))
        axes.plot(places, rates, label=label, markevery=1 + len(rates) // MOST_MARKERS, **marked(index))
    axes.set(xlabel=along.replace("_", " "), ylabel=f"{_measure(predictions[0].trajectory.ber)}, in theory")
    finish(axes)


def _varied(rows: Sequence[Row]) -> list[str]:
    """The parameters that differ between the rows."""
    return [name for name in rows[0].point if len({repr(row.point.get(name)) for row in rows}) > 1]


def _curves(rows: Sequence[Row], varied: Sequence[str], along: str) -> dict[str, list[Row]]:
    """Rows by label: one curve for each detector and each setting of the other parameters."""
    curves: dict[str, list[Row]] = defaultdict(list)
    for row in rows:
        words = [row.label if isinstance(row, Estimate) else row.ansatz]
        for name in varied:
            if name != along:
                words.append(f"{name.replace('_', ' ')} {cell(row.point.get(name))}")
        curves[literal(", ".join(words))].append(row)
    return curves


def predicted(row: Estimate) -> Array | None:
    """The theory's error rate at each of a result's iterations, where there is a theory."""
    model = row.model
    detector = row.detector
    if model is None or detector is None or detector.backend in BASELINES or model.theory_obstacle() is not None:
        return None
    if detector.learns_shape and not has_white_noise(model):  # Some frames take the noise as Gaussian, and some do not.
        return None
    try:
        return errors_of(theory_of(detector, model).run(row.D_by_iteration.size))
    except ValueError:  # The theory says why it does not describe this detector; a plot just goes without the line.
        return None


def draw_iterations(rates: Axes, changes: Axes, rows: Sequence[Estimate], theory: bool) -> None:
    """The error rate and D by iteration."""
    for index, row in enumerate(rows):
        steps = np.arange(1, row.D_by_iteration.size + 1)
        name = literal(row.label)
        rates.errorbar(steps, errors_of(row), row.margin_by_iteration, ls="", capsize=2, label=name, **marked(index))
        curve = predicted(row) if theory else None
        if curve is not None:
            rates.plot(steps, curve, color=colour(index), linewidth=1, label=f"{name}, theory")
        if row.backend not in BASELINES:
            changes.plot(steps, row.D_by_iteration, linewidth=1, label=name, **marked(index))
    for panel, label in ((rates, _errors_label(rows)), (changes, CHANGE_LABEL)):
        label_by_iteration(panel, label)
        finish(panel)


def draw_sweep(axes: Axes, rows: Sequence[Estimate], varied: Sequence[str], theory: bool) -> None:
    """The error rate against the first numeric parameter that varies; the others make separate curves."""
    along = _along(rows, varied)
    for index, (label, curve) in enumerate(_curves(rows, varied, along).items()):
        places = _places(curve, along)
        _draw_measured(axes, places, curve, label, index)
        if theory:
            _draw_theory(axes, places, curve, label, index)
    axes.set(xlabel=along.replace("_", " "), ylabel=_errors_label(rows))
    # A point with no errors is drawn at its upper bound.
    least_drawn = min(row.error or row.ber_interval[1] for row in rows)
    finish(axes, least=least_drawn / DEPTH_BELOW_DATA)


def _draw_measured(axes: Axes, places: Array, curve: Sequence[Estimate], label: str, index: int) -> None:
    rates = np.array([row.error for row in curve], float)
    low, high = np.transpose([row.mse_interval or row.ber_interval for row in curve])
    has_errors = rates > 0
    margins = np.maximum([rates - low, high - rates], 0)[:, has_errors]
    axes.errorbar(places[has_errors], rates[has_errors], margins, ls="", capsize=2, label=label, **marked(index))
    if not has_errors.all():
        bound_label = f"{label}: no errors, upper bound"
        axes.plot(places[~has_errors], high[~has_errors], "1", color=colour(index), ms=9, label=bound_label)


def _draw_theory(axes: Axes, places: Array, curve: Sequence[Estimate], label: str, index: int) -> None:
    """The theory's line, if it describes every point of the curve."""
    last_rates = []
    for row in curve:
        by_iteration = predicted(row)
        if by_iteration is None:
            return
        last_rates.append(by_iteration[-1])
    order = np.argsort(places)
    axes.plot(places[order], np.array(last_rates)[order], color=colour(index), linewidth=1, label=f"{label}, theory")


def _errors_label(rows: Sequence[Estimate]) -> str:
    measure = _measure(rows[0].ber) if rows[0].solved_share is None else "share of the labels wrong"
    return f"{measure}, with 95% intervals"


def _measure(ber: float | None) -> str:
    return "mean squared error" if ber is None else BER_LABEL


def _along(rows: Sequence[Estimate], varied: Sequence[str]) -> str:
    """The parameter of the horizontal axis: the first that is numeric, or else the first."""
    for name in varied:
        if all(isinstance(row.point.get(name), Real) for row in rows):
            return name
    return varied[0]


def _places(curve: Sequence[Estimate], along: str) -> Array:
    values = [row.point.get(along) for row in curve]
    return np.array([value if isinstance(value, Real) else literal(str(value)) for value in values])


def _draw_score(axes: Axes, rows: Sequence[Estimate], varied: Sequence[str], score: str) -> None:
    along = _along(rows, varied)
    for index, (label, curve) in enumerate(_curves(rows, varied, along).items()):
        places = _places(curve, along)
        values = np.array([getattr(row, score) for row in curve], float)
        order = np.argsort(places)
        axes.plot(places[order], values[order], linewidth=1, label=label, **marked(index))
    axes.set(xlabel=along.replace("_", " "), ylabel=SCORES[score])
    axes.legend(fontsize=LEGEND_FONT_SIZE)


def _draw_score_bars(axes: Axes, rows: Sequence[Estimate], score: str) -> None:
    """Bars from zero, so that a small difference looks small."""
    values = np.array([getattr(row, score) for row in rows], float)
    places = range(len(rows))
    bars = axes.barh(places, values, height=0.6, color=[colour(index) for index in places])
    axes.bar_label(bars, fmt="%.3f", padding=3, fontsize=LEGEND_FONT_SIZE)
    axes.axvline(0, color="black", linewidth=1)
    axes.set_yticks(places, [literal(row.label) for row in rows])
    axes.margins(x=0.15)
    axes.set(xlabel=SCORES[score], ylim=(len(rows) - 0.5, -0.5))


def draw_phase_diagram(axes: Axes, diagram: PhaseDiagram) -> None:
    """The thresholds as 1/β against the noise, ending in the critical point."""
    end = diagram.critical_point
    for index, (meaning, line_style) in enumerate(THRESHOLD_LINES):
        loads = [thresholds[index] for thresholds in diagram.thresholds]
        curve = [(level, 1 / load) for level, load in zip(diagram.noise_variances, loads, strict=True) if load]
        if end is not None:
            curve.append((end.noise_variance, 1 / end.load))
        if curve:
            levels, inverse_loads = np.transpose(sorted(curve))
            axes.plot(levels, inverse_loads, color=colour(index), ls=line_style, label=meaning)
    if end is not None:
        label = f"critical point ({end.noise_variance:.4f}, {1 / end.load:.4f})"
        axes.plot(end.noise_variance, 1 / end.load, "o", color="black", markerfacecolor="white", label=label)
    axes.set(xlabel=r"noise variance $\sigma_0^2$", ylabel=r"observations per symbol, $1/\beta$")
    axes.legend(fontsize=LEGEND_FONT_SIZE)


def _draw_differences(axes: Axes, rows: Sequence[Difference]) -> None:
    for index, row in enumerate(rows, 1):
        margins = [[row.difference - row.interval[0]], [row.interval[1] - row.difference]]
        axes.errorbar(row.difference, index, xerr=margins, capsize=3, **marked(index))
    axes.axvline(0, color="black", linewidth=1)
    axes.xaxis.set_major_locator(MaxNLocator(4))
    axes.set_yticks(range(1, len(rows) + 1), [literal(row.label) for row in rows])
    axes.set(ylim=(len(rows) + 0.5, 0.5))
