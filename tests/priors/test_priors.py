import numpy as np
import pytest
from scipy import special
from support import assert_mean_near, complex_normal, problem

import factorgraph as fg

NAMES = ["bpsk", "qpsk", "qam16", "64-QAM", "qam256", "psk4", "psk8", "psk16", "pam4", "pam8"]


@pytest.mark.parametrize("name", NAMES)
def test_gray_labels_and_unit_power(name):
    prior = fg.Constellation.named(name)
    distances = np.abs(prior.points[:, None] - prior.points)
    neighbours = np.isclose(distances, distances[distances > 0].min())
    assert np.all((prior.labels[:, None] != prior.labels).sum(axis=2)[neighbours] == 1)
    assert np.mean(np.abs(prior.points) ** 2) == pytest.approx(1)
    start = fg.Scheduler(fg.FactorGraph([[1j]], [0j], prior)).start()
    assert (start.mean[0], start.variance[0]) == pytest.approx((0, 1), abs=1e-12)


def test_qam_follows_the_3gpp_formula():
    prior = fg.Constellation.qam(16)
    b0, b1, b2, b3 = 1 - 2 * prior.labels.T
    assert prior.points == pytest.approx((b0 * (2 - b2) + 1j * b1 * (2 - b3)) / np.sqrt(10))


@pytest.mark.parametrize(
    "prior", [*map(fg.Constellation.named, ["qam16", "psk8", "pam4"]), fg.Constellation([0, 3, 2j], [0.5, 0.3, 0.2])]
)
@pytest.mark.parametrize("backend", ["nodes", "edges", "covariance", "exact"])
@pytest.mark.parametrize("informed", [False, True])
def test_one_symbol_has_its_textbook_posterior(prior, backend, informed):
    rng = np.random.default_rng(0)
    y, llr = complex_normal(rng, 5, 1), informed * rng.standard_normal((5, 1, prior.labels.shape[1]))
    logits = np.log(prior.weights) - np.abs(y - prior.points) ** 2 / 0.7 - llr[:, 0] @ prior.labels.T
    options = {"likelihood": fg.Gaussian(0.7), "backend": backend, "tolerance": 0, "max_iterations": 12}
    result = fg.infer([[1.0]], y, prior=prior.with_llr(llr) if informed else prior, **options)
    posterior = special.softmax(logits, axis=1)
    assert result.mean[:, 0] == pytest.approx(posterior @ prior.points, abs=1e-7)
    assert result.estimate[:, 0] == pytest.approx(prior.points[posterior.argmax(axis=1)])
    assert result.llr[:, 0] == pytest.approx(
        np.log(posterior @ (1 - prior.labels) / (posterior @ prior.labels)), abs=1e-6
    )


def test_a_subclass_needs_only_points_and_weights():
    class OnOff(fg.Prior):
        points, weights = (0, 2), (0.8, 0.2)

    rng = np.random.default_rng(0)
    matrix, symbols = problem(200, 100)[0], OnOff().sample(rng, (100,))
    assert np.array_equal(fg.infer(matrix, matrix @ symbols + rng.normal(0, 0.1, 200), prior=OnOff()).estimate, symbols)
    assert_mean_near(OnOff().sample(rng, (10_000,)), 0.4)


def test_llrs_and_probabilities_are_the_same_prior():
    matrix, _, y = problem(120, 30, frames=(9,))
    llr = np.random.default_rng(0).normal(0, 2, (9, 30))
    by_llr, by_chance = (
        fg.infer(matrix, y, prior=p) for p in (fg.Binary().with_llr(llr), fg.Binary(special.expit(llr)))
    )
    assert by_llr.llr == pytest.approx(by_chance.llr)
    assert by_llr.llr[4] == pytest.approx(fg.infer(matrix, y[4], prior=fg.Binary(llr=llr[4])).llr)
    assert by_llr.mean == pytest.approx(np.tanh(by_llr.llr / 2))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fg.Binary(1.2), "between 0 and 1"),
        (lambda: fg.Binary(llr=[np.nan]), "NaN"),
        (lambda: fg.Constellation([1, 1]), "different"),
        (lambda: fg.Constellation([0, 1], [0.2, 0.2]), "sum to 1"),
        (lambda: fg.Constellation.qam(8), "order"),
        (lambda: fg.Constellation.named("fm"), "qam16"),
        (lambda: fg.Constellation.qam(16).with_llr(np.zeros((3, 2))), r"\(…, K, 4\)"),
        (lambda: fg.infer(np.ones((4, 2)), np.ones(4), prior=fg.Binary([0.1] * 3)), r"\(3,\).*\(2,\)"),
    ],
)
def test_bad_priors_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize("order", [4, 64])
@pytest.mark.parametrize("shape", [(), (1,), (5,), (3, 1), (3, 5)])
def test_a_grid_worked_on_by_axis_equals_one_worked_on_whole(order, shape):
    class Whole(fg.Constellation):
        """A subclass is never split."""

    rng, prior = np.random.default_rng(0), fg.Constellation.qam(order)
    matrix, y, llr = (
        complex_normal(rng, 20, 5),
        complex_normal(rng, 3, 20),
        rng.normal(0, 2, (*shape, prior.labels.shape[1])),
    )
    options = {"likelihood": fg.Gaussian(1.0), "backend": "dense", "max_iterations": 4}
    split, whole = (fg.infer(matrix, y, prior=p.with_llr(llr), **options) for p in (prior, Whole(prior.points)))
    for name in ("mean", "variance", "estimate", "llr", "extrinsic", "log_evidence"):
        assert getattr(split, name) == pytest.approx(getattr(whole, name))
