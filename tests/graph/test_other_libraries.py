"""Arguments from pandas, PyTorch, PyLops and scipy give what plain arrays give, or an error that says what to pass."""

import numpy as np
import pytest
from factorgraph_models import CDMA
from scipy import sparse
from support import Counts, Doubt, allows, complex_normal, enumerated_mean, problem

import factorgraph as fg

pd = pytest.importorskip("pandas")

MATRIX, SYMBOLS, Y = problem(6, 3, frames=(2,))
ROWS, COLUMNS, FRAMES = list("abcdef"), list("xyz"), ["first", "second"]
TABLE = pd.DataFrame(MATRIX, ROWS, COLUMNS)
SERIES = pd.Series(Y[0], ROWS)
BATCH = pd.DataFrame(Y, FRAMES, ROWS)
LEVELS = pd.Series(np.linspace(0.2, 0.7, 6), ROWS)
CHANCES = pd.Series([0.2, 0.5, 0.9], COLUMNS)
NOISE, PAM = fg.Gaussian(0.25), fg.Constellation.pam(4)
COVARIANCE = pd.DataFrame(np.diag(LEVELS) + 0.1, ROWS, ROWS)


def mean(matrix=TABLE, y=SERIES, likelihood=NOISE, **options):
    return fg.infer(matrix, y, likelihood=likelihood, **options).mean


def with_pilots(pilots=lambda table: table, where=lambda mask: mask):
    rng = np.random.default_rng(0)
    sent = pd.DataFrame(rng.choice([-1.0, 1.0], (20, 2)), 100 + np.arange(20), ["u", "v"])
    sent.iloc[:2] = [[1, 1], [1, -1]]
    y = sent @ rng.standard_normal((2, 8)) + rng.normal(0, 0.2, (20, 8))
    unknown = fg.UnknownMatrix(pilots(sent[:2]), where=where(pd.Series(np.arange(20) < 2, sent.index)))
    return mean(unknown, y, fg.Gaussian(0.04))


def on_both_axes(f, table):
    return f(pd.DataFrame(f(table)).T)


#: Each passes one argument through `f`, which acts on its first axis.
PAIRINGS = {
    "y": lambda f: mean(y=f(SERIES)),
    "y as a column": lambda f: mean(y=f(SERIES.to_frame())),
    "a batch": lambda f: mean(y=f(BATCH.T).T),
    "a list of frames": lambda f: mean(MATRIX, [BATCH.iloc[0], f(BATCH.iloc[1])]),
    "matrix": lambda f: mean(f(TABLE)),
    "levels": lambda f: mean(likelihood=fg.Gaussian(f(LEVELS))),
    "levels beside y alone": lambda f: mean(MATRIX, likelihood=fg.Gaussian(f(LEVELS))),
    "levels by frame": lambda f: mean(y=BATCH, likelihood=fg.Gaussian(f(pd.DataFrame([0.2, 0.6], FRAMES)))),
    "side information": lambda f: mean(y=SERIES.abs().round(), likelihood=Counts(f(LEVELS))),
    "covariance": lambda f: mean(likelihood=fg.CorrelatedGaussian(on_both_axes(f, COVARIANCE))),
    "covariance with itself": lambda f: fg.CorrelatedGaussian(f(COVARIANCE)).covariance,
    "probability": lambda f: mean(prior=fg.Binary(f(CHANCES))),
    "llr": lambda f: mean(prior=fg.Binary().with_llr(f(CHANCES))),
    "llr by frame": lambda f: mean(y=BATCH, prior=fg.Binary(llr=f(pd.DataFrame(SYMBOLS, FRAMES, COLUMNS)))),
    "llr by bit": lambda f: mean(prior=PAM.with_llr(f(pd.DataFrame({"high": CHANCES, "low": -CHANCES})))),
    "weights": lambda f: mean(prior=fg.Constellation([1, -1], f(pd.DataFrame({1: CHANCES, -1: 1 - CHANCES})))),
    "density": lambda f: fg.FactorGraph(TABLE, SERIES, fg.SpikeAndSlab(f(CHANCES), 1)).prior.density,
    "new rows": lambda f: fg.infer(TABLE, SERIES, likelihood=NOISE).predict(f(TABLE.T).T).mean,
    "pilots": lambda f: with_pilots(pilots=f),
    "where": lambda f: with_pilots(where=f),
}


@pytest.mark.parametrize("name", PAIRINGS)
def test_labels_in_another_order_are_refused(name):
    run = PAIRINGS[name]
    with pytest.raises(ValueError, match=r"in different orders.*reindex.*to_numpy"):
        run(lambda table: table.iloc[::-1])
    np.testing.assert_allclose(run(lambda table: table), run(lambda table: table.to_numpy()))


def test_labels_that_contradict_nothing_pair_by_position():
    expected = enumerated_mean(MATRIX, Y[0], [1, -1], lambda noise: -2 * noise**2)
    sampled = pd.DataFrame(MATRIX, [9, 3, 0, 7, 1, 2])
    for matrix, y in [(TABLE, SERIES), (sampled, pd.Series(Y[0])), (TABLE, SERIES.set_axis(list("ghijkl")))]:
        assert mean(matrix, y) == pytest.approx(expected)
    with pytest.raises(ValueError, match="at position 0 one has 0 and the other 5"):
        mean(pd.DataFrame(MATRIX), pd.Series(Y[0])[::-1])


def test_nullable_and_mixed_columns_and_the_advice_on_missing_values():
    mixed = TABLE.astype("Float64").assign(z=TABLE.z > 0)
    assert mean(mixed) == pytest.approx(mean(np.column_stack([MATRIX[:, :2], MATRIX[:, 2] > 0])))
    gapped = SERIES.astype("Float64").mask(SERIES.index == "a")
    with pytest.raises(ValueError, match="different orders"):  # A masked array would have no labels to check.
        mean(y=gapped[::-1])
    with pytest.raises(ValueError, match=r"np\.ma\.masked_invalid\(observations\)"):
        mean(y=gapped)
    assert mean(y=np.ma.masked_invalid(gapped)) == pytest.approx(mean(MATRIX[1:], Y[0, 1:]))


def test_a_mask_or_an_imaginary_part_is_never_dropped():
    with pytest.raises(ValueError, match="only observations may be masked"):
        fg.Binary(llr=np.ma.masked_greater([1.0, 9.0], 5))
    with pytest.raises(ValueError, match="real numbers are due"):
        fg.Binary(llr=np.array([1j, 1]))


def untidy(kind):
    """A banded matrix whose entries come in two halves, out of order, with stored zeros; and the same as an array."""
    array = np.eye(30) + 0.5 * np.eye(30, k=1) + 0.5 * np.eye(30, k=-1)
    columns = (np.arange(30)[:, None] + [1, 0, -1, 0, 5]) % 30
    data = np.take_along_axis(array, columns, axis=1) * [1, 0.5, 1, 0.5, 1]
    if kind is sparse.coo_array:
        return kind((data.ravel(), (np.arange(30).repeat(5), columns.ravel()))), array
    return kind((data.ravel(), columns.ravel(), 5 * np.arange(31))), array


@allows(Doubt.SMALL_MATRIX, Doubt.NO_CONVERGENCE)
@pytest.mark.parametrize("kind", [sparse.csr_array, sparse.csc_matrix, sparse.coo_array])
@pytest.mark.parametrize("options", [{}, {"backend": "dense"}, {"backend": "sparse"}])
def test_a_sparse_matrix_is_left_as_it_was(kind, options):
    matrix, array = untidy(kind)
    y = array @ np.repeat([1, -1, 1], 10) + np.random.default_rng(0).normal(0, 0.5, 30)
    assert mean(matrix, y, **options) == pytest.approx(mean(array, y, **options), abs=1e-5)
    assert np.array_equal(matrix.data, untidy(kind)[0].data)
    assert np.array_equal(matrix.tocoo().col, untidy(kind)[0].tocoo().col)


@allows(Doubt.SMALL_MATRIX, Doubt.NO_CONVERGENCE, Doubt.LARGE_RESIDUALS)  # Message passing fails on so few rows.
@pytest.mark.parametrize("backend", ["auto", "dense", "covariance", "vamp", "edges", "exact", "lmmse"])
@pytest.mark.parametrize("is_complex", [False, True])
def test_an_array_is_left_as_it_was(backend, is_complex):
    unit = 1 + 1j if is_complex else 1
    for levels in (np.array([0.25]), LEVELS.to_numpy(copy=True)):
        given = [unit * MATRIX, unit * Y, levels, CHANCES.to_numpy(copy=True)]
        before = [array.copy() for array in given]
        mean(*given[:2], fg.Gaussian(levels), prior=fg.Binary(llr=given[3]), backend=backend)
        assert all(map(np.array_equal, given, before))
        assert all(array.flags.writeable for array in given)


class Tensor:
    """As PyTorch's: it gives no array while it needs a gradient or is only marked as conjugated."""

    def __init__(self, values, needs_gradient=True, is_lazy=True):
        self.values, self.needs_gradient, self.is_lazy = np.asarray(values), needs_gradient, is_lazy
        self.ndim, self.shape = self.values.ndim, self.values.shape

    def numpy(self, *_, **__):
        if self.needs_gradient or self.is_lazy:
            raise RuntimeError("Can't call numpy() on this Tensor")
        return self.values

    def detach(self):
        return Tensor(self.values, False, self.is_lazy)

    def resolve_conj(self):
        return Tensor(self.values, self.needs_gradient, False)

    def cpu(self):
        return self

    def is_floating_point(self):
        return self.values.dtype.kind == "f"

    def element_size(self):
        return self.values.itemsize

    def __iter__(self):
        return map(Tensor, self.values)

    __array__ = numpy
    to_dense = resolve_neg = cpu


#: Each passes its arrays through `f`.
ARRAYS = {
    "problem": lambda f: mean(f(MATRIX), f(Y)),
    "complex": lambda f: mean(f(MATRIX * 1j), f(Y * 1j)),
    "list": lambda f: mean(MATRIX, [f(Y[0]), f(Y[1])]),
    "levels": lambda f: mean(likelihood=fg.Gaussian(f(LEVELS.to_numpy()))),
    "covariance": lambda f: mean(likelihood=fg.CorrelatedGaussian(f(COVARIANCE.to_numpy()))),
    "side information": lambda f: Counts(f(Y)).exposure,
    "thresholds": lambda f: fg.Quantised(f([0.0, 1.0])).thresholds,
    "mixture": lambda f: fg.GaussianMixture(weights=f([0.5, 0.5]), variances=f([1.0, 2.0])).variances,
    "llr": lambda f: mean(prior=fg.Binary(f([0.3] * 3), llr=f(SYMBOLS[0]))),
    "points": lambda f: fg.Constellation(f([1, 1j]), f([0.4, 0.6]), labels=f([1, 0])).bits(f([1j, 1])),
    "slab": lambda f: fg.SpikeAndSlab(f([0.1, 0.2]), f([1.0, 2.0])).variance,
    "code": lambda f: fg.ParityChecks(f([[1, 1, 1]]), punctured=f([0]), variables=f([0, 2])).decode(f([1.0, -2.0])),
    "pilots": lambda f: fg.UnknownMatrix(f(np.eye(2)), where=f([1, 0, 1])).pilots,
    "packed": lambda f: fg.PackedMatrix.from_array(f(MATRIX)) @ SYMBOLS[0],
    "new rows": lambda f: fg.infer(MATRIX, Y, likelihood=NOISE).predict(f(MATRIX)),
}


@pytest.mark.parametrize("form", [Tensor, iter])
@pytest.mark.parametrize("name", ARRAYS)
def test_a_tensor_or_an_iterator_stands_for_its_array(name, form):
    np.testing.assert_array_equal(ARRAYS[name](form), ARRAYS[name](np.array))


def test_a_number_in_a_tensor():
    assert fg.Gaussian(Tensor(0.25)) == NOISE
    assert fg.SpikeAndSlab(Tensor(0.1), Tensor(2.0)) == fg.SpikeAndSlab(0.1, 2.0)
    study = fg.simulate(CDMA(users=2, chips=4), over={"snr_db": Tensor([0.0, 3.0])}, trials=1)
    assert [row.point for row in study] == [{"snr_db": 0}, {"snr_db": 3}]
    for make in (fg.Laplace, fg.Flooding, lambda count: CDMA(users=count)):
        with pytest.raises(ValueError, match=r"take the number out with \.item\(\)"):
            make(Tensor(0.5))


class Operator:
    """As PyLops': it has scipy's methods, and not its class."""

    def __init__(self, array):
        self.shape, self.dtype = array.shape, array.dtype
        self.matvec, self.rmatvec = array.dot, array.conj().T.dot


def test_another_librarys_operator():
    rng = np.random.default_rng(0)
    matrix = complex_normal(rng, 6, 3)
    y = matrix @ SYMBOLS[0] + complex_normal(rng, 6)
    expected = enumerated_mean(matrix, y, [1, -1], lambda noise: -(np.abs(noise) ** 2))
    operator = Operator(matrix)
    assert mean(operator, y, fg.Gaussian(1)) == pytest.approx(expected)
    del operator.rmatvec
    with pytest.raises(ValueError, match="give it rmatvec"):
        mean(operator, y)


def test_what_is_no_array_is_called_by_its_name():
    with pytest.raises(ValueError, match="observations must be an array or a list of numbers, not a dict"):
        mean(y=dict(SERIES))


def schedule_of(turns):
    return type("Own", (fg.Schedule,), {"turns": lambda *_: turns()})()


def test_turns_may_be_yielded():
    def turns():
        for variable in range(8):
            yield fg.Turn("factors", variables=iter([variable]))
            yield fg.Turn("variables", variables=np.array([variable]))

    matrix, _, y = problem(60, 8)
    assert np.array_equal(mean(matrix, y, schedule=schedule_of(turns)), mean(matrix, y, schedule=fg.Sequential()))
    for wrong, advice in [
        (None, "must return a list of turns"),
        (["factors"], "must be an instance of Turn"),
        ([fg.Turn("rows")], "sender must be"),
        ([fg.Turn("factors", variables=2)], r"pass \[2\]"),
        ([fg.Turn("factors", variables=np.arange(8) < 3)], "flatnonzero"),
    ]:
        with pytest.raises(ValueError, match=advice):
            mean(matrix, y, schedule=schedule_of(lambda wrong=wrong: wrong))


def test_backends_may_come_from_an_iterator():
    assert fg.infer(MATRIX, Y, backend=iter(["exact", "dense"])).backend == "exact"
