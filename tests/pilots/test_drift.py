"""A matrix that turns within a block, and pilots that cover only its start."""

import numpy as np
import pytest
from links import QAM16, QPSK, blocks
from support import Doubt, expects

import factorgraph as fg


def after_a_preamble(prior, variance, radians_a_frame, varies, length=100):
    link = blocks(prior, fg.Gaussian(variance), count=3, length=length)
    turns = np.exp(1j * radians_a_frame * np.arange(length))[:, None]
    unknown = fg.UnknownMatrix(link.unknown.pilots, where=link.unknown.where, varies=varies)
    return link._replace(unknown=unknown, y=link.y * turns)


@pytest.mark.parametrize("radians_a_frame", [0, 0.03])
def test_a_varying_matrix_is_followed_from_a_preamble(radians_a_frame):
    link = after_a_preamble(QPSK, 0.01, radians_a_frame, varies=True)
    assert np.allclose(link.infer().estimate, link.symbols)


@pytest.mark.parametrize("prior", [QPSK, QAM16])
def test_a_turn_is_named_and_its_remedy_works(prior):
    link = after_a_preamble(prior, 0.003, 0.015, varies=False, length=150)
    with pytest.warns(fg.InferenceWarning) as caught:
        before = link.infer(likelihood=fg.Gaussian())
    assert any("turns within the block" in str(each.message) and "varies=True" in str(each.message) for each in caught)
    assert not np.allclose(before.estimate, link.symbols)
    after = after_a_preamble(prior, 0.003, 0.015, varies=True, length=150).infer()
    assert np.allclose(after.estimate, link.symbols)


@pytest.mark.parametrize(("prior", "variance"), [(QPSK, 0.3), (QAM16, 0.05), (QAM16, 0.2)])
def test_noise_alone_is_not_taken_for_a_turn(prior, variance):
    result = blocks(prior, fg.Gaussian(variance), count=30, length=51).infer(likelihood=fg.Gaussian(variance))
    assert not result.warnings


@expects(Doubt.SLIPPED)
def test_unsure_symbols_far_from_the_pilots_bring_a_warning_that_spread_pilots_do_not():
    link = after_a_preamble(QPSK, 0.2, 0.04, varies=True)
    slipped = link.infer(likelihood=fg.Gaussian())
    pilots = np.tile(link.unknown.pilots, (5, 1))
    spread = blocks(QPSK, link.noise, count=3, pilots=pilots, where=np.arange(100) % 24 < 3)
    unknown = fg.UnknownMatrix(pilots, where=spread.unknown.where, varies=True)
    followed = spread._replace(unknown=unknown, y=spread.y * np.exp(0.04j * np.arange(100))[:, None]).infer()
    assert not followed.warnings
    assert spread.loss(followed).max() < link.loss(slipped).mean()
