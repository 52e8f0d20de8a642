"""A matrix that varies over a block."""

from types import SimpleNamespace

import attrs
import numpy as np
import pytest
from factorgraph_models import OFDM
from links import QPSK, SIGNS, assert_within_3_db, send, with_interferer
from support import SIGMAS, Doubt, allows, assert_sure_bits_are_right, complex_normal, expects

import factorgraph as fg

SLOT = OFDM(subcarriers=24, modulation="qpsk", noise_variance=0.1)


def slots(count=3, unknown=None, noise=None, **changes):
    model = attrs.evolve(SLOT, **changes)
    rng = np.random.default_rng(0)
    matrices = np.stack([model.matrix(rng) for _ in range(count)])
    return send(unknown or model.unknown_matrix(), matrices, model.prior(), noise or model.true_likelihood(), rng)


def drifting(length, prior):
    """Each entry is a sum of four slow waves. Two frames in twenty are pilots."""
    rng = np.random.default_rng(0)
    frequencies = rng.uniform(-0.004, 0.004, (3, 1, 4, 2, 4))
    waves = complex_normal(rng, *frequencies.shape) * np.exp(
        2j * np.pi * frequencies * np.arange(length)[:, None, None, None]
    )
    matrices = waves.sum(axis=-1) / 4
    where = np.arange(length) % 20 < 2
    unknown = fg.UnknownMatrix(np.resize([[1, 1], [1, -1]], (where.sum(), 2)), where=where, varies=True)
    return send(unknown, matrices if prior.is_complex else np.sqrt(2) * matrices.real, prior, fg.Gaussian(0.1), rng)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"doppler_hz": 0, "delay_spread_ns": 0},
        {"doppler_hz": 700, "delay_spread_ns": 600},
        {"timing_offset_ns": 3000, "frequency_offset_hz": 1000},
        {"power_spread_db": 20, "noise_variance": 0.005},
        {"pilot_symbols": 1},
        {"modulation": "bpsk", "noise_variance": 0.2},
        {"receivers": 1, "transmitters": 1},
        {"subcarriers": 100, "symbols": 6},
    ],
    ids=str,
)
def test_a_slot(changes):
    link = slots(**changes)
    result = link.infer()
    assert result.matrix.shape == link.matrices.shape
    assert_within_3_db(link, result)
    assert_sure_bits_are_right(result.llr, link.prior, link.symbols, 1e-4)


@pytest.mark.parametrize(
    ("length", "prior"), [(202, QPSK), (202, SIGNS), (602, QPSK)], ids=["complex", "real", "tiles"]
)
def test_one_axis(length, prior):
    link = drifting(length, prior)
    result = link.infer()
    assert (result.matrix.shape, result.matrix.dtype) == (link.matrices.shape, link.matrices.dtype)
    assert_within_3_db(link, result)


@allows(Doubt.SLIPPED)
def test_one_axis_with_the_pilots_first():
    link = drifting(20, QPSK)
    assert_within_3_db(link, fg.infer(fg.UnknownMatrix(link.unknown.pilots, varies=True), link.y, prior=QPSK))


def test_a_real_grid():
    unknown = SLOT.unknown_matrix()
    real = fg.UnknownMatrix(np.abs(unknown.pilots), where=unknown.where, varies=True)
    link = send(real, np.sqrt(2) * slots().matrices.real, SIGNS, fg.Gaussian(0.1), np.random.default_rng(1))
    assert_within_3_db(link, link.infer())


def test_users_that_send_their_pilots_together():
    pilots = QPSK.sample(np.random.default_rng(1), (48, 2))
    link = slots(unknown=fg.UnknownMatrix(pilots, where=SLOT.unknown_matrix().where, varies=True), timing_offset_ns=500)
    assert_within_3_db(link, link.infer())


def test_several_slots_equal_a_loop():
    link = slots(2, frequency_offset_hz=500)
    together = link.infer()
    for slot, y in enumerate(link.y):
        alone = link._replace(y=y).infer()
        np.testing.assert_allclose(together.matrix[slot], alone.matrix, atol=1e-8)
        np.testing.assert_allclose(together.llr[slot], alone.llr, rtol=1e-6, atol=1e-6)


def test_the_order_of_the_axes_does_not_matter():
    link = slots(1)
    where = link.unknown.where
    sent = np.zeros((*where.shape, 2), complex)
    sent[where] = link.unknown.pilots
    turned = fg.UnknownMatrix(sent.swapaxes(0, 1)[where.T], where=where.T, varies=True)
    matrix = fg.infer(turned, link.y.swapaxes(1, 2), prior=QPSK).matrix.swapaxes(1, 2)
    assert np.linalg.norm(matrix - link.infer().matrix) < np.linalg.norm(matrix - link.matrices) / 2


def test_empty_carriers_as_pilots_of_zero():
    link = slots(guard_carriers=4, subcarriers=32)
    assert_within_3_db(link, link.infer())


@pytest.mark.parametrize(
    ("is_masked", "snr_db", "is_left_out"),
    [(True, 7, True), (False, 13, True), (False, 7, False)],
    ids=["masked", "undeclared", "undeclared, and too noisy to be found"],
)
def test_empty_carriers_among_the_data(is_masked, snr_db, is_left_out):
    link = slots(guard_carriers=4, subcarriers=32, noise_variance=0.5 * 10 ** (-snr_db / 10))
    is_guard = np.broadcast_to(link.unknown.where.all(axis=0), (14, 32))
    where = link.unknown.where & ~is_guard
    unknown = fg.UnknownMatrix(link.unknown.pilots[link.unknown.pilots.any(axis=1)], where=where, varies=True)
    y = link.masked(is_guard[..., None]).y if is_masked else link.y
    llr = fg.infer(unknown, y, prior=QPSK).llr
    if is_left_out:
        np.testing.assert_allclose(llr[:, is_guard[~where]], 0, atol=1e-9)
    assert_within_3_db(link, SimpleNamespace(llr=llr[:, ~is_guard[~where]]))


def test_masked_observations():
    link = slots(2)
    link = link.masked(np.random.default_rng(1).random(link.y.shape) < 0.1)
    assert_within_3_db(link, link.infer())


@pytest.mark.parametrize(
    ("noise", "named"),
    [
        (fg.Gaussian(0.1), fg.Gaussian(0.1)),
        (fg.Gaussian(np.geomspace(0.02, 0.4, 4)),) * 2,
        (fg.Gaussian(np.geomspace(0.02, 0.4, 4)), fg.CorrelatedGaussian(diagonal=True)),
        (with_interferer(0.03, 4),) * 2,
        (with_interferer(0.03, 4), fg.CorrelatedGaussian()),
        (with_interferer(0.03, 4), None),
    ],
    ids=["level", "by row", "rows learned", "covariance", "covariance learned", "covariance unasked"],
)
def test_each_kind_of_gaussian_noise(noise, named):
    link = slots(2, noise=noise)
    assert_within_3_db(link, link.infer(likelihood=named))


def test_pooled_slots_share_their_noise():
    result = slots(noise_variance=0.01).infer(pool=True)
    assert result.likelihood.variance == pytest.approx(0.01, rel=SIGMAS / np.sqrt(3 * 14 * 24 * 4))
    coloured = slots(2, noise=with_interferer(0.03, 4))
    assert_within_3_db(coloured, coloured.infer(pool=True))


@allows(Doubt.UNSETTLED_MATRIX, Doubt.LOCKED)
def test_half_a_cycle_between_pilots_warns():
    link = slots(1, noise_variance=0.01, doppler_hz=0)
    turns = np.exp(2j * np.pi * 0.47 * np.arange(14) / 9)
    with expects(Doubt.ALIASED):
        link._replace(y=link.y * turns[:, None, None]).infer()
