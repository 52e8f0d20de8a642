"""One unknown matrix for a block of frames."""

import attrs
import numpy as np
import pytest
from links import QAM16, QPSK, SIGNS, assert_within_3_db, blocks, with_interferer
from support import (
    SIGMAS,
    Doubt,
    UserLaplace,
    allows,
    assert_mean_near,
    assert_no_worse,
    assert_sure_bits_are_right,
    complex_normal,
    expects,
)

import factorgraph as fg
from factorgraph.inference import unknown_matrix
from factorgraph.likelihoods.by_group import ByGroup

RNG = np.random.default_rng(5)
KINDS = {
    "complex": {},
    "real": {"prior": SIGNS, "is_real": True},
    "real pam": {"prior": fg.Constellation.pam(4), "is_real": True, "noise": fg.Gaussian(0.02)},
    "real symbols": {"prior": SIGNS, "noise": fg.Gaussian(0.2)},
    "psk": {"prior": fg.Constellation.psk(8), "noise": fg.Gaussian(0.04)},
    "one user": {"pilots": np.ones((1, 1)), "noise": fg.Gaussian(0.15)},
    "one antenna": {"pilots": np.ones((2, 1)), "rows": 1, "noise": fg.Gaussian(0.05)},
    "random pilots": {"pilots": complex_normal(RNG, 6, 3)},
    "users take turns": {"pilots": np.vstack([np.sqrt(3) * np.eye(3), np.zeros(3)])},
    "pilots for each block": {"pilots": QPSK.sample(RNG, (6, 8, 3))},
    "scattered pilots": {"where": np.arange(60) % 20 == 7},
    "two axes": {"where": np.arange(60).reshape(5, 12) % 20 == 7},
}


def least_squares(link):
    where = link.unknown.where
    matrices = (np.linalg.pinv(link.unknown.pilots) @ link.y[:, where]).mT
    # With K orthogonal pilots the matrix's error doubles the noise.
    noise = fg.Gaussian(2 * link.noise.variance)
    return fg.infer(matrices[:, None], link.y[:, ~where], prior=link.prior, likelihood=noise)


@pytest.mark.parametrize("kind", KINDS)
def test_any_alphabet_and_any_pilots(kind):
    link = blocks(**KINDS[kind])
    result = link.infer()
    assert result.mean.shape == link.symbols.shape
    assert result.matrix.shape == (6, *link.matrices.shape[-2:])
    assert result.matrix.dtype == link.y.dtype
    assert result.converged.all()
    assert_within_3_db(link, result)


def test_most_of_the_gap_is_closed_and_the_llrs_are_honest():
    link = blocks(QAM16, fg.Gaussian(0.04), count=20, rows=8, length=100, pilots=np.fft.fft(np.eye(4)))
    result = link.infer()
    assert_no_worse(link.loss(result), 0.8 * link.loss(link.known()) + 0.2 * link.loss(least_squares(link)))
    assert_sure_bits_are_right(result.llr, QAM16, link.symbols, 1e-4)


@pytest.mark.parametrize("snr_db", [0, 10, 40])
def test_it_is_never_behind_least_squares(snr_db):
    link = blocks(QAM16, fg.Gaussian(0.5 * 10 ** (-snr_db / 10)))
    assert_no_worse(link.loss(link.infer()), link.loss(least_squares(link)) + 1e-9)


@pytest.mark.parametrize("kind", ["complex", "real"])
def test_once_all_symbols_are_sure_the_matrix_is_that_of_all_frames(kind):
    link = blocks(**KINDS[kind] | {"noise": fg.Gaussian(1e-4), "count": 30})
    sent = np.concatenate([np.broadcast_to(link.unknown.pilots, (30, 3, 3)), link.symbols], axis=1)
    result = link.infer()
    # The fit's own error is 0.01/√60.
    np.testing.assert_allclose(result.matrix, (np.linalg.pinv(sent) @ link.y).mT, atol=3e-4)
    assert_mean_near(result.noise_variance[:, 0], 1e-4)


def test_no_noise_at_all():
    link = blocks(noise=fg.Gaussian(0))
    for likelihood in (None, fg.Gaussian(0)):
        np.testing.assert_allclose(link.infer(likelihood=likelihood).estimate, link.symbols)


@pytest.mark.parametrize("noise", [fg.Gaussian(0.1), with_interferer(0.02)], ids=["white", "coloured"])
def test_several_blocks_equal_a_loop(noise):
    link = blocks(noise=noise, count=4)
    together = fg.infer(link.unknown, link.y.reshape(2, 2, 60, 6), prior=QPSK)
    for place, y in zip(np.ndindex(2, 2), link.y, strict=True):
        alone = fg.infer(fg.UnknownMatrix(link.unknown.pilots), y, prior=QPSK)
        np.testing.assert_allclose(together.matrix[place], alone.matrix, atol=1e-8)
        np.testing.assert_allclose(together.llr[place], alone.llr, rtol=1e-6, atol=1e-6)
        np.testing.assert_allclose(together.log_evidence[place], alone.log_evidence, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_units_do_not_matter_and_inputs_are_kept(scale):
    link = blocks(count=2)
    scaled = link._replace(y=scale * link.y)
    np.testing.assert_allclose(scaled.infer().llr, link.infer().llr, rtol=1e-5, atol=1e-5)
    np.testing.assert_array_equal(scaled.y, scale * link.y)


def test_single_precision_stays_single():
    link = blocks(count=2)
    result = link._replace(y=link.y.astype(np.complex64)).infer()
    assert (result.matrix.dtype, result.llr.dtype) == (np.complex64, np.float32)
    np.testing.assert_allclose(result.mean, link.infer().mean, atol=0.01)


def test_prior_llrs_help_the_matrix_and_stay_out_of_the_extrinsic_ones():
    link = blocks(QAM16, fg.Gaussian(0.1))
    # Those of a Gaussian channel, which are honest.
    llr = 3 * (1 - 2.0 * QAM16.bits(link.symbols)) + np.random.default_rng(2).normal(0, 6**0.5, (6, 57, 3, 4))
    helped = link.infer(prior=QAM16.with_llr(llr))
    np.testing.assert_allclose(helped.llr - helped.extrinsic, llr, atol=1e-6)
    assert_within_3_db(link, helped, prior=QAM16.with_llr(llr))
    errors = [np.linalg.norm(result.matrix - link.matrices[:, 0], axis=(1, 2)) for result in (helped, link.infer())]
    assert np.mean(errors[0]) < np.mean(errors[1])
    np.testing.assert_allclose(link.infer(prior=QAM16.with_llr(np.zeros((3, 4)))).llr, link.infer().llr, atol=1e-6)


def test_a_stated_continuous_prior():
    prior = fg.SpikeAndSlab(0.3, 1.0)
    link = blocks(prior, fg.Gaussian(1e-3), count=3, rows=12, is_real=True)
    errors = [np.mean((result.mean - link.symbols) ** 2, axis=(1, 2)) for result in (link.infer(), link.known())]
    assert_no_worse(errors[0], 4 * errors[1])


@pytest.mark.parametrize("noise", [fg.Gaussian(0.05), with_interferer(0.02)], ids=["white", "coloured"])
def test_masked_observations(noise):
    link = blocks(noise=noise, count=4, length=120, pilots=np.fft.fft(np.eye(8))[:, :3])
    link = link.masked(np.random.default_rng(2).random(link.y.shape) < 0.1)
    assert_within_3_db(link, link.infer())


def test_a_masked_frame_is_not_too_quiet_for_a_stated_noise():
    link = blocks(count=1).masked(np.arange(60)[:, None] == 59)
    assert not link.infer(likelihood=link.noise).warnings


def test_a_masked_frame_gets_the_prior_and_changes_nothing():
    link = blocks(count=2)
    result = link.masked(np.arange(60)[:, None] == 59).infer()
    without = fg.infer(fg.UnknownMatrix(link.unknown.pilots), link.y[:, :59], prior=QPSK)
    np.testing.assert_allclose(result.llr[:, -1], 0, atol=1e-9)
    np.testing.assert_allclose(result.mean[:, :-1], without.mean, atol=0.02)


@pytest.mark.parametrize(
    "likelihood", [None, fg.CorrelatedGaussian(), fg.CorrelatedGaussian(diagonal=True), fg.Gaussian(0.1)], ids=repr
)
def test_a_dead_antenna(likelihood):
    link = blocks(count=4).masked(np.arange(6) == 2)
    assert_within_3_db(link, link.infer(likelihood=likelihood))


def test_a_dead_antenna_beside_an_interferer():
    link = blocks(noise=with_interferer(0.02), count=4, pilots=np.fft.fft(np.eye(6))[:, :3]).masked(np.arange(6) == 2)
    assert_within_3_db(link, link.infer())


LEVELS = np.geomspace(0.01, 0.5, 6)
GAUSSIAN_NOISES = {
    "level learned": (fg.Gaussian(0.1), fg.Gaussian()),
    "level": (fg.Gaussian(0.1),) * 2,
    "by row": (fg.Gaussian(LEVELS),) * 2,
    "by frame": (fg.Gaussian(np.linspace(0.05, 0.2, 60)[:, None]),) * 2,
    "by block": (fg.Gaussian(np.linspace(0.05, 0.2, 6)[:, None, None]),) * 2,
    "rows learned": (fg.Gaussian(LEVELS), fg.CorrelatedGaussian(diagonal=True)),
    "covariance": (with_interferer(0.05),) * 2,
    "covariance learned": (with_interferer(0.02), fg.CorrelatedGaussian()),
    "covariance unasked": (with_interferer(0.02), None),
}


@pytest.mark.parametrize("kind", GAUSSIAN_NOISES)
def test_each_kind_of_gaussian_noise(kind):
    noise, named = GAUSSIAN_NOISES[kind]
    link = blocks(noise=noise, pilots=np.fft.fft(np.eye(6))[:, :3])
    result = link.infer(likelihood=named)
    told = fg.Gaussian(2 * noise.variance[6:]) if kind == "by frame" else None
    assert_within_3_db(link, result, **({"likelihood": told} if told else {}))
    assert isinstance(result.likelihood[0], type(noise))
    assert ("covariance" in result.reason) == (kind in ("rows learned", "covariance learned", "covariance unasked"))


IMPULSES = fg.GaussianMixture(weights=[0.95, 0.05], variances=[0.02, 2.0])
CONVERTER = np.linspace(-1.2, 1.2, 7)
OTHER_NOISES = [
    (fg.Laplace(0.15), fg.Laplace(0.15)),
    (IMPULSES, fg.GaussianMixture(2)),
    (fg.StudentT(3, 0.12), fg.StudentT(3, 0.12)),
    (UserLaplace(0.15), UserLaplace(0.15)),
    (IMPULSES, IMPULSES),
    (fg.Quantised(CONVERTER, 0.05), fg.Quantised(CONVERTER, 0.05)),
    (fg.Quantised(CONVERTER, 0.05), fg.Quantised(CONVERTER)),
]


@allows(Doubt.SMALL_MATRIX, Doubt.NO_CONVERGENCE)  # A noise that is learned cannot be enumerated.
@pytest.mark.parametrize(("noise", "named"), OTHER_NOISES, ids=lambda noise: repr(noise)[:18])
def test_a_named_noise_of_another_kind_does_no_worse_than_a_gaussian(noise, named):
    is_real = not isinstance(noise, fg.Quantised)
    link = blocks(SIGNS, noise, count=3, rows=8, length=30, is_real=is_real)
    result = link.infer(likelihood=named)
    assert isinstance(result.likelihood[0], type(noise))
    errors = [np.mean(each.estimate != link.symbols, axis=(1, 2)) for each in (result, link.infer(ansatz="rs"))]
    assert_no_worse(*errors)


@allows(Doubt.SMALL_MATRIX, Doubt.NO_CONVERGENCE)
def test_impulses_are_found_unasked():
    result = blocks(SIGNS, IMPULSES, count=1, rows=16, is_real=True).infer()
    assert "a mixture was learned" in result.reason
    assert isinstance(result.likelihood[0], fg.GaussianMixture)


def test_an_impulse_in_a_pilot_is_not_taken_for_a_noisy_row():
    link = blocks(QAM16, fg.GaussianMixture(weights=[0.95, 0.05], variances=[0.01, 2.0]), count=2, rows=8)
    link.y[:, 0, 0] += 3
    result = link.infer()
    assert "a mixture was learned" in result.reason and "covariance" not in result.reason
    louder = attrs.evolve(link.noise, variances=[0.02, 4.0])
    y = louder.observe(np.matvec(link.matrices[:, 3:], link.symbols), np.random.default_rng(1))
    within_3_db = fg.infer(link.matrices[:, 3:], y, prior=QAM16, likelihood=louder, backend="mcmc")
    assert_no_worse(link.loss(result), link.loss(within_3_db))


def test_each_group_of_observations_has_its_own_noise():
    noises = (fg.Laplace(0.3), IMPULSES)
    grouped = ByGroup(noises, [[1], [0]])
    values = np.random.default_rng(0).normal(size=(2, 5))
    for row, noise in zip((1, 0), noises, strict=True):
        assert grouped.log_density(values)[row] == pytest.approx(noise.log_density(values[row]))
        assert grouped.smoothed(values, 0.1, 0.2)[1][row] == pytest.approx(noise.smoothed(values[row], 0.1, 0.2)[1])


def test_pooled_blocks_share_one_level():
    result = blocks(noise=fg.Gaussian(0.02), count=20, length=12).infer(pool=True)
    assert np.ptp(result.noise_variance) == 0
    # Each row of a block spends three of its twelve frames on the matrix.
    assert result.likelihood.variance == pytest.approx(0.02, rel=SIGMAS / np.sqrt(20 * 9 * 6))


@pytest.mark.parametrize("likelihood", [None, fg.CorrelatedGaussian()], ids=repr)
def test_pooled_blocks_find_a_covariance_that_each_is_too_short_for(likelihood):
    link = blocks(noise=with_interferer(0.02), count=20, length=14, pilots=np.fft.fft(np.eye(6))[:, :3])
    result = link.infer(pool=True, likelihood=likelihood)
    assert isinstance(result.likelihood, fg.CorrelatedGaussian)
    assert_within_3_db(link, result)


@allows(Doubt.SMALL_MATRIX, Doubt.NO_CONVERGENCE)
@pytest.mark.parametrize(
    "options",
    [
        *({"backend": name} for name in ("exact", "search", "covariance", "dense", "vamp", "lmmse")),
        *({"ansatz": name} for name in ("bp", "rs")),
        {"damping": 0.3},
    ],
    ids=str,
)
def test_a_named_backend_or_ansatz(options):
    link = blocks(count=2, rows=16, length=30, noise=fg.Gaussian(0.03))
    result = link.infer(**options)
    assert result.backend == options.get("backend", result.backend)
    np.testing.assert_allclose(result.estimate, link.symbols)


def test_progress_counts_the_rounds(capsys):
    link = blocks(count=2)
    shown = link.infer(progress=True, history=False)
    captured = capsys.readouterr()
    assert "round" in captured.err and "114/114" in captured.err
    assert not captured.out
    np.testing.assert_array_equal(shown.llr, link.infer().llr)


def test_a_block_that_has_not_settled_warns(monkeypatch):
    monkeypatch.setattr(unknown_matrix, "MOST_ROUNDS", 1)
    with expects(Doubt.UNSETTLED_MATRIX):
        assert not blocks(count=1).infer().converged.any()


@allows(Doubt.UNSETTLED_MATRIX)
def test_a_matrix_that_turns_after_the_pilots_warns():
    link = blocks(noise=fg.Gaussian(0.01), count=2, length=200)
    link.y[0, 3:] *= np.exp(0.5j)
    with pytest.warns(fg.InferenceWarning, match=f"{Doubt.LOCKED} in 1 of 2 blocks.*varies=True"):
        link.infer()


def test_sound_blocks_get_no_warning_and_stay_white():
    result = blocks(count=150, length=30).infer()
    assert not result.warnings
    assert sum(type(noise) is not fg.Gaussian for noise in result.likelihood) <= 1
