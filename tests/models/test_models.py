import numpy as np
import pytest
from factorgraph_models import CDMA, MIMO, BiGaussianCDMA, IsingLinearPerceptron, Series, gold_codes
from scipy import sparse
from support import SIGMAS, assert_mean_near, assert_study_near, stacked

import factorgraph as fg


@pytest.mark.parametrize("degree", [3, 5, 6, 7, 9, 10])
def test_gold_codes_have_three_cross_correlations(degree):
    codes, peak = gold_codes(2**degree - 1), 2 ** ((degree + 2) // 2) + 1
    assert codes.shape[1] == 2**degree + 1
    for shift in (0, 1, 5):
        products = codes.T @ np.roll(codes, shift, axis=0)
        assert set(products[np.triu_indices(codes.shape[1], 1)]) <= {-peak, -1, peak - 2}


def test_the_energies_of_each_ensemble():
    spread = np.sum(CDMA(users=11, chips=31, codes="gold", power_spread_db=20).sample(0).matrix ** 2, axis=0)
    assert (spread.mean(), spread.max() / spread.min()) == pytest.approx((1, 100))
    assert np.sum(CDMA(users=2, chips=9, powers=[1, 4]).sample(0).matrix ** 2, axis=0) == pytest.approx([1, 4])
    assert np.sum(IsingLinearPerceptron(weights=9, examples=5).sample(0).matrix ** 2, axis=1) == pytest.approx(1)


@pytest.mark.parametrize(("users", "chips", "each"), [(30, 7, 5), (6, 4, 2), (3, 50, 4), (9, 5, 5), (700, 500, 3)])
def test_low_density_codes(users, chips, each):
    model = CDMA(users=users, chips=chips, chips_per_user=each, noise_variance=0)
    sample = model.sample(0, frames=2, dtype=np.float32)
    assert (sparse.issparse(sample.matrix), sample.matrix.dtype) == (users == 700, np.float32)
    codes = sparse.csr_array(sample.matrix).toarray()
    assert np.all(np.count_nonzero(codes, axis=0) == each)
    assert np.ptp(np.count_nonzero(codes, axis=1)) <= 1
    assert np.sum(codes**2, axis=0) == pytest.approx(1)
    assert sample.observations == pytest.approx(sample.symbols @ codes.T, abs=1e-5)
    assert each == chips or "density evolution does not apply" in model.theory_obstacle()


@pytest.mark.parametrize("users", [120, 300])
def test_a_sweep_of_low_density_spreading(users, tmp_path):
    model = CDMA(users=users, chips=users, chips_per_user=3, noise_variance=0.12)
    study = fg.simulate(model, ["auto", "sparse", "lmmse"], trials=8, iterations=30, store=tmp_path / "store.sqlite")
    assert [(row.trials, row.failed) for row in study.results] == [(8, 0)] * 3
    assert study["auto"].backend == "sparse"
    assert (
        study["sparse"].ber + study["sparse"].margin_by_iteration[-1]
        < study["lmmse"].ber - study["lmmse"].margin_by_iteration[-1]
    )
    assert "sparsity 2" in fg.load_store(tmp_path / "store.sqlite").results[0].point["revisions"]


def test_packed_and_plain_samples_are_the_same():
    plain, packed = (CDMA(users=13, chips=21, noise_variance=0).sample(3, packed=flag) for flag in (False, True))
    assert np.array_equal(packed.matrix.toarray(), plain.matrix)
    assert packed.observations == pytest.approx(plain.matrix @ plain.symbols)


@pytest.mark.parametrize(
    "model",
    [
        CDMA(users=3, chips=40, snr_db=7),
        CDMA(users=60, chips=40, snr_db=7),
        BiGaussianCDMA(users=10, chips=40, snr_db=7, offset=0.15),
        IsingLinearPerceptron(weights=20, examples=40, snr_db=7),
        MIMO(receivers=16, transmitters=2, snr_db=7, rician_factor=3),
        MIMO(receivers=16, transmitters=12, snr_db=7, transmit_correlation=0.5, modulation="bpsk"),
        MIMO(channels=[[3, 1j], [0, 2]], snr_db=7),
    ],
    ids=lambda model: type(model).__name__,
)
def test_the_snr_asked_for_is_the_snr_measured(model):
    matrix, symbols, y = stacked(model, 600)
    signal = np.matvec(matrix, symbols)
    assert_mean_near(np.mean(np.abs(signal) ** 2 - 10**0.7 * np.abs(y - signal) ** 2, axis=1), 0)


def test_the_channels_correlation():
    matrix = stacked(MIMO(receivers=4, transmitters=3, receive_correlation=0.7, transmit_correlation=0.4), 3000)[0]
    products = 4 * (matrix * matrix[:, :1, :1].conj()).real
    assert_mean_near(products, np.outer(0.7 ** np.arange(4), 0.4 ** np.arange(3)))


def test_the_bigaussian_table_by_simulation():
    """The table is of 500 trials, ± 0.0005. Most of a rate's error is the luck of the trials, which pairs cancel."""
    table = {"rs": 0.0308, "1rsb": 0.0293, "resummed": 0.0276, "series-1rsb": 0.0276, "series-1rsb-printed": 0.0275}
    detectors, trials = {name: name for name in table} | {"gaussian": fg.Gaussian()}, 150
    table["gaussian"] = 0.0281
    study = fg.simulate(BiGaussianCDMA(), detectors, trials=trials, seed=0)
    for name, expected in table.items():
        assert_study_near(study[name], expected, 0.0005)
    assert len(study.differences) == 15
    for gap in study.differences:
        expected, error = table[gap.ansatz] - table[gap.reference], (gap.interval[1] - gap.difference) / 1.96
        # The table's difference has the same error at its own number of trials, and that of two rounded numbers.
        band = SIGMAS * np.sqrt(error**2 * (1 + trials / 500) + 2 * 0.0001**2 / 12)
        assert gap.difference == pytest.approx(expected, abs=band), gap
        # Two that the table tells apart come in its order.
        assert abs(expected) < 2 * 0.0005 or gap.difference * expected > 0, gap


def test_one_step_of_symmetry_breaking_beats_rs_on_paired_samples():
    # The theory's gap is 0.0024; 80,000 bits put that at about five standard errors.
    gap = fg.simulate(BiGaussianCDMA(users=1000, chips=4000), ["rs", "1rsb"], trials=80).differences[0]
    assert (gap.ansatz, gap.reference) == ("1rsb", "rs")
    assert gap.interval[1] < 0


@pytest.mark.parametrize(("printed", "order"), [(False, 5), (True, 3)])
def test_the_order_of_the_series(printed, order):
    def error(offset):
        residual = np.linspace(-6, 6, 2001)
        density = np.exp(fg.BiGaussian(0.3, offset, 0.6).log_density(residual))
        sample = fg.Cavity(residual, np.zeros(2001), np.array([0.05]), density / density.sum())
        smoother, series = fg.Smoother(fg.BiGaussian(0.01, offset, 0.6), sample), Series(printed=printed)
        exact = fg.BiGaussian(0.3, offset, 0.6).smoothed(residual, 0, 0).first
        return np.abs(series.message(smoother, sample, series.tune(smoother)) - exact)[np.abs(residual) < 1].max()

    found = np.log2(error(0.01) / error(0.005))
    assert found == pytest.approx(order, abs=0.15)


@pytest.mark.parametrize("output", ["linear", "sign"])
def test_the_generalisation_error_is_what_new_inputs_show(output):
    model = IsingLinearPerceptron(weights=300, examples=150, output=output, noise_variance=0.1)
    lesson = model.sample(0)
    student = model.learn(lesson.matrix, lesson.observations)
    inputs = np.random.default_rng(1).standard_normal((20_000, 300)) / np.sqrt(300)
    truth, guess = inputs @ lesson.symbols, student.predict(inputs)
    errors = (guess - truth) ** 2 if output == "linear" else guess != np.sign(truth)
    assert_mean_near(errors, student.generalisation_error(lesson.symbols))
    assert 0.1 < errors.mean() < 0.7


def test_a_perfect_student_stays_perfect():
    model = IsingLinearPerceptron(weights=300, examples=700, output="sign", noise_variance=0)
    assert fg.simulate(model, trials=10, iterations=60).results[0].bit_errors == 0


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: CDMA(users=0), "users"),
        (lambda: CDMA(noise_variance=-1), "noise_variance"),
        (lambda: CDMA(noise_variance=1, snr_db=3), "only one"),
        (lambda: CDMA(codes="gold"), "1023"),
        (lambda: CDMA(codes="gold", chips=31), "at most 33"),
        (lambda: CDMA(chips=5, chips_per_user=6), "at most the 5 chips"),
        (lambda: CDMA(chips_per_user=0), "chips_per_user"),
        (lambda: CDMA(users=5, chips=31, codes="gold", chips_per_user=3), "needs random codes"),
        (lambda: CDMA(users=3, powers=[1]), "each of 3"),
        (lambda: CDMA(users=40_000, chips=40_000).sample(0), "packed=True"),
        (lambda: MIMO(modulation="qam7"), "order"),
        (lambda: MIMO(channels=[[1]], rician_factor=1), "as given"),
    ],
)
def test_bad_parameters_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
