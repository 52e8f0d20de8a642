"""Survey propagation and coupled replicas, against sums, differences, belief propagation and published figures."""

import ast
import importlib
import itertools
from pathlib import Path

import attrs
import numpy as np
import pytest
from click.testing import CliRunner
from factorgraph_models import CDMA, PerceptronStorage
from scipy import special
from support import Doubt, UserLaplace, allows, assert_mean_near, assert_study_near, channel, expects, problem

import factorgraph as fg
from factorgraph.cli import main

TRUE, ASSUMED = fg.Gaussian(0.25), fg.Gaussian(0.01)
ALPHABETS = {"signs": fg.Binary(0.3), "pam4": fg.Constellation.pam(4), "psk8": fg.Constellation.psk(8)}
#: The Parisi parameter, the error rate and λ, for CDMA at a load of 0.25 under those two noises.
TABLE = [(1, 0.029025, 3.92), (0.2, 0.028612, 1.09), (0.05, 0.028336, 0.689)]


class General(fg.Survey):
    """A subclass gets no closed form."""


def side(prior, h, precision, between, s):
    """The probabilities and the rest of a belief, where `precision` is Γ_w."""
    field = fg.Field(np.array([h], float), np.full((1, 1), precision - s * between))
    belief = fg.Survey().variable_side(
        prior, field, prior.log_weights, np.full((1, 1), between), {"parisi": np.full((1, 1), s)}
    )
    return special.softmax(belief.log_belief[0], axis=-1), belief


@pytest.mark.parametrize("between", [0.01, 1.5, 30])
@pytest.mark.parametrize("name", ALPHABETS)
def test_s_of_two_is_a_sum_over_two_coupled_symbols(name, between):
    prior, h, precision = ALPHABETS[name], [0.7, -0.4], 2.2 * between
    points = np.asarray(prior.points)
    fields = [complex(*h)] if prior.is_complex else h
    probabilities, _ = side(prior, h, precision, between, 2)
    for found, field in zip(probabilities, fields, strict=True):
        alone = np.log(prior.weights) + (np.conj(field) * points).real - precision * abs(points) ** 2 / 2
        pairs = special.softmax(alone[:, None] + alone + between * abs(points[:, None] + points) ** 2 / 2)
        assert found == pytest.approx(pairs.sum(axis=1), abs=2e-4)


@pytest.mark.parametrize("s", [0.05, 0.6])
@pytest.mark.parametrize("name", ALPHABETS)
def test_the_response_is_the_derivative_of_the_mean(name, s):
    prior, h, nudge = ALPHABETS[name], np.array([0.7, -0.4]), np.array([1e-4, 0])
    above, below = (prior.moments(side(prior, h + sign * nudge, 3, 2, s)[0]).mean[0] for sign in (1, -1))
    assert side(prior, h, 3, 2, s)[1].response[0, 0] == pytest.approx((above - below) / 2e-4, rel=1e-6)


@pytest.mark.parametrize(
    "likelihood", [fg.Gaussian(0.2), fg.Gaussian(), fg.Laplace(0.3), UserLaplace(0.3), fg.Probit(0.1)], ids=repr
)
def test_s_of_one_is_belief_propagation(likelihood):
    matrix, _, y = problem(300, 60, frames=(2,))
    y = np.sign(y) if isinstance(likelihood, fg.Probit) else y
    options = {"likelihood": likelihood, "max_iterations": 4, "tolerance": 0, "backend": "dense"}
    survey, bp = (fg.infer(matrix, y, ansatz=ansatz, **options) for ansatz in (fg.Survey(1), fg.BP()))
    np.testing.assert_allclose(survey.llr, bp.llr, atol=0.02, rtol=2e-3)
    np.testing.assert_allclose(survey.X, bp.X, rtol=2e-3)


@expects(Doubt.NO_CONVERGENCE)
@pytest.mark.parametrize("name", ["qam16", "psk8"])
def test_s_of_one_is_belief_propagation_on_complex_alphabets(name):
    prior = fg.Constellation.named(name)
    matrix, _, y = channel(120, 24, prior, 0.1, frames=1)
    prior = prior.with_llr(np.random.default_rng(0).normal(size=(24, prior.labels.shape[1])))
    options = {"prior": prior, "likelihood": fg.Gaussian(0.1), "max_iterations": 3, "backend": "dense"}
    survey, bp = (fg.infer(matrix, y, ansatz=ansatz, **options) for ansatz in (fg.Survey(1), fg.BP()))
    np.testing.assert_allclose(survey.mean, bp.mean, atol=1e-4)


@allows(Doubt.LARGE_RESIDUALS, Doubt.FROZEN, Doubt.OUTLIERS)  # One sample is wild, and a stated noise may be too low.
@pytest.mark.parametrize(("parisi", "variance"), [(0.05, 0.01), (0.5, 0.25), (2, 0.25), (None, 0.01), (0.1, None)])
def test_the_closed_forms_equal_the_general_ones(parisi, variance):
    matrix, _, y = problem(240, 60, frames=(3,))
    y[0, 0] = 30 if variance else y[0, 0]
    prior = fg.Binary(llr=np.where(np.arange(60) == 0, np.inf, 0.3))
    options = {"prior": prior, "likelihood": fg.Gaussian(variance), "max_iterations": 5, "tolerance": 0}
    closed, general = (fg.infer(matrix, y, ansatz=kind(parisi), **options) for kind in (fg.Survey, General))
    for ours, theirs in zip(closed.history, general.history, strict=True):
        np.testing.assert_allclose(ours.mean, theirs.mean, atol=2e-4)
    np.testing.assert_allclose(closed.parameters["parisi"], general.parameters["parisi"])
    assert np.isfinite(closed.extrinsic).all()


@pytest.mark.parametrize(("parisi", "ber", "stability"), TABLE)
def test_the_theory_gives_the_published_table(parisi, ber, stability):
    theory = fg.DensityEvolution(TRUE, 0.25, assumed=ASSUMED, ansatz=fg.Survey(parisi)).run()
    assert (round(theory.ber, 6), float(f"{theory.stability:.3g}")) == (ber, stability)


def test_a_simulation_follows_the_theory_and_settles_where_bp_does_not():
    study = fg.compare(CDMA(), ["bp", fg.Survey(0.05), "survey"], trials=60, iterations=30)
    assert_study_near(study["survey-0.05"], 0.028336)
    assert study["survey"].D_by_iteration[-1] < study["bp"].D_by_iteration[-1] / 30
    assert study["survey-0.05"].D_by_iteration[-1] < study["bp"].D_by_iteration[-1] / 30


@expects(Doubt.LARGE_RESIDUALS)
def test_the_theory_follows_a_simulation_on_qam():
    prior, ansatz = fg.Constellation.qam(16), fg.Survey(0.2)
    matrix, symbols, y = channel(400, 100, prior, 0.08, frames=20)
    result = fg.infer(matrix, y, prior=prior, likelihood=ASSUMED, ansatz=ansatz, max_iterations=4, tolerance=0)
    theory = fg.DensityEvolution(fg.Gaussian(0.08), 0.25, assumed=ASSUMED, ansatz=ansatz, prior=prior).run(4)
    assert_mean_near(np.mean(prior.bits(result.estimate) != prior.bits(symbols), axis=(1, 2)), theory.ber)


@pytest.mark.parametrize("assumed", [0.01, 1e-3])
def test_left_to_itself_s_falls_until_the_iteration_is_stable(assumed):
    theory = fg.DensityEvolution(TRUE, 0.25, assumed=fg.Gaussian(assumed), ansatz=fg.Survey()).run()
    assert theory.converged and theory.stability < 1


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("kind", [fg.Survey, General])
def test_no_noise_and_other_units(kind, dtype):
    matrix, symbols, y = problem(200, 50, variance=0)
    for unit in (1e-6, 1e6):
        result = fg.infer(
            (unit * matrix).astype(dtype), (unit * y).astype(dtype), likelihood=fg.Gaussian(0), ansatz=kind()
        )
        assert np.array_equal(result.estimate, symbols) and result.converged and result.llr.dtype == dtype


@allows(Doubt.FROZEN, Doubt.NO_CONVERGENCE)
@expects(Doubt.LARGE_RESIDUALS)
def test_a_batch_equals_a_loop():
    matrix, _, y = problem(400, 100, frames=(3,))
    batch = fg.infer(matrix, y, likelihood=fg.Gaussian(0.02), ansatz="survey")
    for frame in range(3):
        alone = fg.infer(matrix, y[frame], likelihood=fg.Gaussian(0.02), ansatz="survey")
        assert batch.iterations[frame] == alone.iterations
        np.testing.assert_allclose(batch.mean[frame], alone.mean, atol=1e-6)
        assert batch.stability[frame] == pytest.approx(alone.stability, rel=1e-4)


@allows(Doubt.SMALL_MATRIX, Doubt.ONE_SOLUTION)
@expects(Doubt.NO_CONVERGENCE)
@pytest.mark.parametrize("ansatz", [fg.Survey(), fg.Coupled()], ids=repr)
def test_what_cannot_run_it_says_so(ansatz):
    matrix, _, y = problem(20, 5)
    for options in (
        {"backend": "edges"},
        {"backend": "nodes"},
        {"backend": "covariance"},
        {"schedule": fg.Sequential()},
    ):
        with pytest.raises(ValueError, match=f"cannot run {type(ansatz).__name__}, which only dense can"):
            fg.infer(matrix, y, ansatz=ansatz, **options)
    with pytest.raises(ValueError, match=type(ansatz).__name__):
        fg.DensityEvolution(TRUE, 0.25, ansatz=ansatz).thresholds()
    result = fg.infer(matrix, y, ansatz=ansatz, max_iterations=3)
    assert (result.backend, result.log_evidence) == ("dense", None)


@allows(Doubt.SMALL_MATRIX, Doubt.ONE_SOLUTION)
@expects(Doubt.NO_CONVERGENCE)
@pytest.mark.parametrize("name", ["survey", "coupled"])
def test_an_outsider_could_have_written_it(name):
    """Its source runs, and gives the same answer, with the package's exports in place of its own imports."""
    tree = ast.parse(Path(importlib.import_module(f"factorgraph.ansatz.{name}").__file__).read_text(encoding="utf-8"))
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.level:
            assert {alias.name for alias in node.names} <= set(fg.__all__)
            node.module, node.level = "factorgraph", 0
        assert not (isinstance(node, ast.Attribute) and node.attr.startswith("_"))
    names = {"__name__": __name__}
    exec(compile(tree, name, "exec"), names)
    matrix, _, y = problem(100, 41)
    options = {"likelihood": fg.Probit(0.1), "max_iterations": 6}
    theirs, ours = (fg.infer(matrix, np.sign(y), ansatz=a, **options) for a in (names[name.title()](), name))
    np.testing.assert_allclose(theirs.mean, ours.mean, atol=1e-4)


def test_the_coupled_belief_is_a_sum_over_the_replicas_and_their_centre():
    h, gamma, n = 0.3, 0.4, 4
    spins = np.array(list(itertools.product([1, -1], repeat=n + 1)))
    weights = special.softmax((h + gamma * spins[:, :1]) * spins[:, 1:] @ np.ones(n))
    field = fg.Field(np.full((1, 1), h), np.ones((1, 1)))
    belief = fg.Coupled(n).variable_side(fg.Binary(), field, None, None, {"coupling": np.full((1, 1), gamma)})
    assert special.softmax(belief.log_belief[0, 0]) @ [1, -1] == pytest.approx(weights @ spins[:, 1])


@expects(Doubt.ONE_SOLUTION, Doubt.NO_CONVERGENCE)
def test_one_replica_is_belief_propagation():
    matrix, _, y = problem(200, 50)
    options = {"likelihood": TRUE, "max_iterations": 5, "damping": 0.5, "backend": "dense"}
    one, bp = (fg.infer(matrix, y, ansatz=ansatz, **options) for ansatz in (fg.Coupled(replicas=1), fg.BP()))
    np.testing.assert_allclose(one.llr, bp.llr, atol=1e-9)


def test_coupled_replicas_store_labels_that_bp_cannot_and_say_what_their_beliefs_are():
    model = PerceptronStorage()
    lesson = model.sample(seed=0)
    with pytest.warns(fg.InferenceWarning, match="not posterior marginals"):
        student = model.learn(lesson.matrix, lesson.observations)
    assert np.array_equal(np.sign(lesson.matrix @ student.weights), lesson.observations)
    assert student.result.converged and len(student.result.warnings) == 1
    marginals = model.learn(lesson.matrix, lesson.observations, ansatz="bp", backend="dense")
    assert np.any(np.sign(lesson.matrix @ marginals.weights) != lesson.observations)


@expects(Doubt.ONE_SOLUTION, Doubt.NO_CONVERGENCE)
def test_a_set_that_cannot_be_stored_is_not_called_converged():
    lesson = PerceptronStorage(weights=51, examples=120).sample(seed=0)
    result = fg.infer(lesson.matrix, lesson.observations, likelihood=fg.Probit(), ansatz=fg.Coupled(rate=0.05))
    assert not result.converged and "explains every observation" in result.warnings[1]


@expects(Doubt.ONE_SOLUTION, Doubt.NO_CONVERGENCE)
def test_a_sweep_counts_wrong_labels_and_solved_sets(tmp_path):
    model, ansatz, store = PerceptronStorage(weights=101), fg.Coupled(rate=0.02), tmp_path / "runs.sqlite"
    study = fg.simulate(model, ansatz, over={"examples": [30, 120]}, trials=4, dtype=float, store=store)
    for row in study:
        samples = [row.model.sample(np.random.SeedSequence(0, spawn_key=(trial,))) for trial in range(4)]
        weights = [model.learn(s.matrix, s.observations, ansatz=ansatz).weights for s in samples]
        wrong = [np.sum(np.sign(s.matrix @ w) != s.observations) for s, w in zip(samples, weights, strict=True)]
        assert row.solved_share == np.mean(np.equal(wrong, 0)) and row.information is None
    assert [row.solved_share for row in fg.load_store(store)] == [1, 0]
    assert "solved" in repr(study) and study.plot().axes[1].get_ylabel() == "share of the sets solved"


def test_by_name_on_the_command_line():
    def output(line):
        return CliRunner().invoke(main, line.split(), catch_exceptions=False).output

    assert "0.02828" in output("theory cdma --ansatz survey")
    assert "survey − bp" in output("compare cdma --users 50 --chips 200 --ansatz bp,survey --trials 4 --workers 1")
    assert "100%" in output("simulate storage --weights 51 --examples 10 --trials 2 --workers 1")


def test_bad_input():
    for make in (
        lambda: fg.Survey(0),
        lambda: fg.Coupled(0),
        lambda: fg.Coupled(rate=0),
        lambda: PerceptronStorage(snr_db=3),
    ):
        with pytest.raises(ValueError, match=r"must be|no noise"):
            make()
    with pytest.raises(ValueError, match="two points"):
        fg.infer(*problem(20, 5)[::2], prior=fg.Constellation.pam(4), ansatz="coupled")

    @attrs.frozen
    class Misshapen(fg.BP):
        def variable_side(self, prior, field, log_weights, between, controls):
            return fg.Belief(field.field)

    with pytest.raises(ValueError, match=r"Misshapen\.variable_side returned shape"):
        fg.infer(*problem(20, 5)[::2], ansatz=Misshapen())


def tempered(field):
    return fg.Field(field.field / 2, field.precision / 2)


class TemperedSide(fg.BP):
    def variable_side(self, prior, field, log_weights, between, controls):
        return fg.Belief(prior.log_belief(tempered(field), log_weights))


class TemperedBelief(fg.BP):
    def log_belief(self, prior, field, log_weights):
        return prior.log_belief(tempered(field), log_weights)


@allows(Doubt.SMALL_MATRIX, Doubt.STRUCTURED_MATRIX)
@pytest.mark.parametrize("name", ["bpsk", "psk8"])
def test_a_belief_that_gives_no_response_gets_the_right_onsager_term(name):
    """The edges need no such term. With the right one the gap to them falls as 1/√N, here to a quarter."""
    prior = fg.Constellation.named(name)
    options = {"prior": prior, "likelihood": TRUE, "max_iterations": 4, "tolerance": 0}
    gaps = []
    for rows, frames in ((16, 16), (256, 1)):
        matrix, _, y = channel(rows, rows // 2, prior, 0.25, frames)
        edges = fg.infer(matrix, y, ansatz=TemperedBelief(), backend="edges", **options)
        dense = [
            fg.infer(matrix, y, ansatz=kind(), backend="dense", **options) for kind in (TemperedSide, TemperedBelief)
        ]
        gaps.append(np.array([np.sqrt(np.mean(np.abs(result.mean - edges.mean) ** 2)) for result in dense]))
    assert np.all(gaps[1] < gaps[0] / 2)
