"""The two-sided ansätze, and the schedules."""

from functools import partial
from typing import Any

import numpy as np
from factorgraph_models import CDMA, PerceptronStorage

import factorgraph as fg

from .measure import Figures, Setting, seconds

TOLD = fg.Gaussian(0.01)


def survey(_: Setting) -> Figures:
    def run(sample: fg.Sample, ansatz: fg.Ansatz) -> Any:
        return fg.infer(
            sample.matrix, sample.observations, likelihood=TOLD, ansatz=ansatz, max_iterations=30, tolerance=0
        )

    works = {
        "one 2000×500 frame": partial(run, CDMA().sample(0)),
        "one 1000×250 frame": partial(run, CDMA(users=250, chips=1000).sample(0)),
        "a sweep at 2000×500": partial(fg.simulate, CDMA(), trials=32, iterations=30),
        "200 frames on one 2000×500 matrix": partial(run, CDMA().sample(0, frames=200)),
    }
    for what, work in works.items():
        ours, bp = seconds(partial(work, fg.Survey(0.05)), partial(work, fg.BP()), rounds=9)
        yield f"`Survey` on {what}", f"{ours / bp:.1f} times `BP`'s time"
    for row in fg.compare(
        CDMA(), ["bp", *map(fg.Survey, (1, 0.2, 0.05)), "survey", "rs"], trials=2000, iterations=20, workers=2
    ):
        assert row.detector is not None
        theory = fg.DensityEvolution.of(CDMA(), row.detector.ansatz).run()
        simulated = f"{row.ber:.5f} ± {row.margin_by_iteration[-1]:.5f}, information {row.information:.2f}"
        figure = f"{simulated}, D {row.D_by_iteration[-1]:.1g}; theory {theory.ber:.6f}, λ {theory.stability:.3g}"
        yield f"CDMA told 0.01, {row.ansatz}, 20 steps", figure


def storage(_: Setting) -> Figures:
    for examples in (501, 601, 701, 751, 801):
        model = PerceptronStorage(examples=examples)
        coupled = fg.simulate(model, trials=20, workers=2)["coupled"]
        bp = fg.simulate(model, fg.Detector("bp", backend="dense"), trials=20, workers=2)["bp"]
        figure = f"{coupled.solved_share:.0%} solved, {coupled.seconds / 20:.1f} s each"
        yield f"{examples} labels", f"{figure}; BP {bp.solved_share:.0%}, with {bp.bit_errors / 20:.0f} labels wrong"


def schedules(_: Setting) -> Figures:
    for chips, users, noise in ((80, 20, 0.25), (60, 40, 0.15), (50, 50, 0.05)):
        model = CDMA(users=users, chips=chips, noise_variance=noise, assumed_variance=noise)
        graphs = [model.graph(model.sample(seed)) for seed in range(40)]
        figures = []
        for schedule in (fg.Flooding(), fg.Sequential(), fg.Residual()):
            rounds = np.array([_updates_to_rest(graph, schedule) for graph in graphs]) / (2 * chips * users)
            figures.append(f"{type(schedule).__name__} {np.median(rounds):.1f} ({np.isinf(rounds).sum()} never)")
        yield f"{chips}×{users} at {noise}: message updates over messages", ", ".join(figures)


def _updates_to_rest(graph: fg.FactorGraph, schedule: fg.Schedule) -> float:
    """The messages sent until every mean stays within 0.001 of the fixed point that this schedule reaches."""
    scheduler = fg.Scheduler(graph, schedule=schedule, backend="edges", tolerance=1e-12, max_iterations=200)
    states = list(scheduler.steps())
    if states[-1].D > 1e-12:
        return np.inf
    moving = np.flatnonzero([np.abs(state.mean - states[-1].mean).max() > 1e-3 for state in states])
    turns = [state.turn for state in states[: moving[-1] + 2] if state.turn is not None]
    return graph.shape[0] * sum(graph.shape[1] if turn.variables is None else len(turn.variables) for turn in turns)
