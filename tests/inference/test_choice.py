import attrs
import numpy as np
import pytest
from factorgraph_models import CDMA, MIMO
from scipy import sparse
from support import Doubt, allows, channel, expects, problem, stacked, wrong

import factorgraph as fg

TOO_SMALL = "a 40×20 matrix is too small for the dense iteration"
ENUMERATED = "the frames are small enough to enumerate"


@allows(Doubt.SMALL_MATRIX, Doubt.NO_CONVERGENCE)
@pytest.mark.parametrize(
    ("shape", "options", "backend", "why"),
    [
        ((400, 100), {}, "dense", "the matrix is large and its columns look independent"),
        ((40, 20), {}, "search", TOO_SMALL),
        ((40, 20), {"likelihood": fg.Laplace(0.3)}, "mcmc", f"{TOO_SMALL}, and other backends would be overconfident"),
        ((16, 8), {"likelihood": fg.Laplace(0.3)}, "exact", ENUMERATED),
        ((40, 20), {"schedule": fg.Flooding()}, "search", TOO_SMALL),
        ((8, 4), {"pool": True}, "exact", ENUMERATED),
        ((8, 4), {}, "exact", ENUMERATED),
        ((8, 4), {"tolerance": 0}, "exact", ENUMERATED),
        ((8, 4), {"ansatz": fg.RS()}, "covariance", "a 8×4 matrix is too small for the dense iteration"),
        ((40, 20), {"schedule": fg.Sequential()}, "edges", "Sequential sends on chosen edges"),
    ],
)
def test_the_choice_and_its_reason(shape, options, backend, why):
    result = fg.infer(*problem(*shape)[::2], **options)
    assert result.backend == backend
    assert result.reason == why


# Dense goes astray where it is forced, and its residuals with it.
@allows(Doubt.STRUCTURED_MATRIX, Doubt.OFFSET, Doubt.SYMBOL_SIZE)
@pytest.mark.parametrize(("ansatz", "backend"), [(None, "search"), ("rs", "covariance")])
def test_a_correlated_channel_leaves_dense(ansatz, backend):
    model = MIMO(receive_correlation=0.9, noise_variance=0.005)
    matrix, symbols, y = stacked(model, 10)
    result = fg.infer(matrix, y, prior=model.prior(), ansatz=ansatz)
    assert (result.backend, "overlap" in result.reason) == (backend, True)
    with pytest.warns(fg.InferenceWarning, match="too structured"):
        forced = fg.infer(matrix, y, prior=model.prior(), backend="dense", tolerance=0, max_iterations=30)
    assert wrong(result, symbols).mean() < 0.01 < 0.3 < wrong(forced, symbols).mean()


@allows(Doubt.SMALL_MATRIX)
@pytest.mark.parametrize("likelihood", [None, fg.Gaussian(0.01)], ids=repr)
@pytest.mark.parametrize(("ansatz", "backend"), [(None, "search"), ("bp", "covariance")])
def test_only_the_frames_that_go_wrong_fall_back(likelihood, ansatz, backend):
    matrix, symbols, _ = problem(300, 100, frames=(3,), shared=False)
    # A named ansatz's glance sees only the first columns.
    matrix[1, :, 30:] += 0.08
    y = np.matvec(matrix, symbols) + np.random.default_rng(1).normal(0, 0.1, (3, 300))
    result = fg.infer(matrix, y, likelihood=likelihood, ansatz=ansatz)
    assert (result.backend, "1 of 3 frames" in result.reason) == (f"dense+{backend}", True)
    assert np.array_equal(result.estimate, symbols)
    assert result.converged.all()
    assert np.array_equal(result.history[-1].mean, result.mean)
    assert fg.infer(matrix[1], y[1], likelihood=likelihood, ansatz=ansatz).backend == backend


@allows(Doubt.NO_CONVERGENCE)
@pytest.mark.parametrize(("stated", "doubt"), [(0.01, "far larger"), (5.0, "far smaller")])
def test_a_wrong_noise_level_is_doubted_and_not_blamed_on_the_matrix(stated, doubt):
    with pytest.warns(fg.InferenceWarning, match=doubt) as caught:
        result = fg.infer(*problem(400, 100)[::2], likelihood=fg.Gaussian(stated))
    assert doubt in result.warnings[0]
    assert [str(warning.message) for warning in caught] == list(result.warnings)
    assert caught[0].filename == __file__
    assert result.backend == "dense"


@pytest.mark.parametrize("shape", [(400, 100), (40, 20), (8, 4)])
@pytest.mark.parametrize("likelihood", [None, fg.Gaussian(0.1)], ids=repr)
def test_sound_input_raises_no_doubt_about_the_noise(shape, likelihood):
    matrix, _, y = problem(*shape, 0.1, frames=(300,))
    assert not [text for text in fg.infer(matrix, y, likelihood=likelihood).warnings if "residuals" in text]


def test_a_run_that_is_cut_short_says_so():
    with pytest.warns(fg.InferenceWarning, match="no convergence in 2 iterations"):
        result = fg.infer(*problem(400, 100)[::2], max_iterations=2)
    assert (result.converged, result.backend) == (False, "dense")


@pytest.mark.parametrize(
    ("backend", "limit"),
    [
        ("nodes", "20,000"),
        ("edges", "10,000,000"),
        ("exact", "1,048,576"),
        ("covariance", "4,096"),
        ("search", "1,024"),
    ],
)
def test_a_run_too_large_is_refused_with_the_limit(backend, limit):
    with pytest.raises(ValueError, match=limit):
        fg.infer(fg.PackedMatrix.random(3000, 5000, 0), np.zeros(3000), backend=backend)


@allows(Doubt.SMALL_MATRIX)
@expects(Doubt.NO_CONVERGENCE)
def test_a_subclassed_node_is_used_or_the_run_is_refused():
    @attrs.frozen(eq=False)
    class Timid(fg.FactorNode):
        def message(self, variable, incoming, rule):
            return fg.Field(*(part / 2 for part in super().message(variable, incoming, rule)))

    class Mute(fg.VariableNode):
        def message(self, factor, incoming):
            return fg.Moments(0.0, 1.0)

    matrix, _, y = problem(12, 4)
    first = fg.infer(matrix, y, backend="edges", max_iterations=1)
    timid = fg.FactorGraph(matrix, y, factor_node=Timid)
    assert fg.Scheduler(timid, max_iterations=1).run().llr == pytest.approx(first.llr / 2)
    assert fg.Scheduler(fg.FactorGraph(matrix, y, variable_node=Mute)).run().llr == pytest.approx(first.llr)
    with pytest.raises(ValueError, match="would be ignored"):
        fg.Scheduler(timid, backend="dense")
    with pytest.raises(ValueError, match=r"20,000 edges.*rules of their own"):
        fg.Scheduler(fg.FactorGraph(*problem(400, 100)[::2], factor_node=Timid))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"backend": "gpu"}, "backend must be one of"),
        ({"damping": 1}, "damping must be below 1"),
        ({"max_iterations": 0}, "max_iterations"),
        ({"tolerance": -1}, "tolerance"),
        ({"ansatz": fg.RS}, "instance"),
        ({"schedule": fg.Sequential(), "backend": "dense"}, "only floods"),
        ({"ansatz": fg.RS(), "backend": "lmmse"}, "no ansatz"),
        ({"likelihood": fg.GaussianMixture(), "backend": "exact"}, "cannot learn"),
        ({"ansatz": fg.RS("paper"), "likelihood": fg.Laplace(1)}, "Gaussian"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        fg.infer(*problem(12, 4)[::2], **options)


@pytest.mark.parametrize("shape", [(8, 4), (40, 20)])
def test_a_fixed_number_of_iterations_holds_when_a_sum_answers(shape):
    result = fg.infer(*problem(*shape, frames=(3,))[::2], max_iterations=7, tolerance=0)
    assert (list(result.iterations), len(result.history), result.converged.all()) == ([7] * 3, 7, True)
    assert np.array_equal(result.history[5].llr, result.llr)
    assert result.history[5].mean == pytest.approx(result.mean)


@allows(Doubt.SMALL_MATRIX)
def test_a_scheduler_iterates_where_infer_sums():
    for shape in [(8, 4), (40, 20)]:
        assert fg.Scheduler(fg.FactorGraph(*problem(*shape)[::2])).run().backend == "covariance"


def band(size, taps=(0.5, 0.7, 0.5)):
    return sparse.diags_array(taps, offsets=-np.arange(len(taps)), shape=(size, size))


def blur(side):
    return sparse.kron(*[band(side, (0.8, 0.6))] * 2)


def spreading(chips, users, each):
    return CDMA(users=users, chips=chips, chips_per_user=each).sample(0).matrix


@allows(Doubt.SMALL_MATRIX)
@pytest.mark.parametrize(
    ("matrix", "options", "backend", "why"),
    [
        (band(8), {}, "exact", "enumerate"),
        (band(30), {}, "search", "too small"),
        (band(30), {"likelihood": fg.Laplace(0.2)}, "sparse", "banded"),
        (band(100), {}, "sparse", "banded"),
        (band(100), {"ansatz": "rs"}, "covariance", "too small"),
        (band(300) + 0.5 * sparse.eye_array(300, k=299), {}, "sparse", "banded"),
        (spreading(200, 300, 3), {}, "sparse", "few short loops"),
        (spreading(1000, 500, 20), {}, "dense", "independent"),
        (blur(18), {}, "search", "short loops"),
    ],
)
def test_the_choice_for_a_matrix_that_is_mostly_zeros(matrix, options, backend, why):
    rng = np.random.default_rng(0)
    y = matrix @ rng.choice([-1, 1], matrix.shape[1]) + rng.normal(0, 0.3, matrix.shape[0])
    result = fg.infer(matrix, y, **options)
    assert (result.backend, why in result.reason) == (backend, True)
    assert "ansatz" in options or not result.warnings


@pytest.mark.parametrize("backend", ["auto", "sparse"])
def test_short_loops_that_nothing_mends_are_named(backend):
    rng = np.random.default_rng(0)
    with pytest.warns(fg.InferenceWarning, match=Doubt.SHORT_LOOPS) as caught:
        fg.infer(blur(30), blur(30) @ rng.choice([-1, 1], 900) + rng.normal(0, 0.3, 900), backend=backend)
    assert "short loops" in str(caught[0].message)


def test_a_long_job_under_a_stated_noise_goes_to_the_search_which_is_as_exact():
    qam = fg.Constellation.qam(16)
    matrix, _, y = channel(3, 3, qam, 0.02, 1024)
    told = {"prior": qam, "likelihood": fg.Gaussian(0.02)}
    searched = fg.infer(matrix, y, **told)
    enumerated = fg.infer(matrix[:200], y[:200], **told)
    assert (searched.backend, enumerated.backend) == ("search", "exact")
    # It prunes what is 10⁴ times less likely than the best, and each of a few hundred children may be that.
    assert np.mean(np.abs(searched.mean[:200] - enumerated.mean)) < 1e-3
