"""The theory of noise with atoms, side information, missing rows and converters, against simulation."""

import attrs
import numpy as np
import pytest
from factorgraph_models import CDMA, MIMO
from support import AnyNoise, Clipped, Counts, Erased, assert_study_near

import factorgraph as fg
from factorgraph.numerics import progress

LEVELS = np.repeat([0.1, 1.0], 400)


@pytest.mark.parametrize("marker", [99.0, 0.0, -0.25])
def test_a_marker_value_is_a_missing_observation(marker):
    assert fg.DensityEvolution(Erased(marker), 0.25).run().ber == pytest.approx(0.019669, rel=2e-3)


def test_missing_observations():
    model = CDMA(noise_variance=0.15, missing_share=0.3)
    assert fg.DensityEvolution.of(model).run().ber == pytest.approx(0.019669, abs=1e-6)


@pytest.mark.parametrize(
    ("noise", "detector"),
    [
        (Clipped(), "told"),
        (Counts(np.e), "told"),
        (Counts(np.repeat([1.0, 6.0], 400)), "told"),
        (fg.Gaussian(LEVELS), "told"),
        (fg.Gaussian(LEVELS), "gaussian"),
        (fg.CorrelatedGaussian(0.5 * 0.7 ** abs(np.subtract.outer(np.arange(800), np.arange(800)))), "told"),
        (fg.Quantised([-0.5, 0, 0.5], 0.2), "told"),
        (fg.Quantised([-0.5, 0, 0.5], 0.2), "gaussian"),
    ],
    ids=lambda item: item if isinstance(item, str) else type(item).__name__,
)
def test_the_theory_meets_simulation(noise, detector):
    model = AnyNoise(users=200, chips=800, noise=noise)
    (row,) = fg.simulate(model, detector, trials=40, iterations=8).results
    theory = fg.DensityEvolution(noise, 0.25, assumed=None if detector == "told" else fg.Gaussian())
    assert_study_near(row, theory.run(8).ber)


@pytest.mark.parametrize("fields", [{"converter_bits": 1}, {"converter_bits": 3}, {"missing_share": 0.3}], ids=str)
def test_complex_observations(fields):
    model = MIMO(receivers=400, transmitters=100, modulation="qpsk", noise_variance=0.2, **fields)
    model = attrs.evolve(model, assumed_variance=0.2)
    (row,) = fg.simulate(model, trials=40, iterations=8).results
    assert_study_near(row, fg.DensityEvolution.of(model).run(8).ber)


@pytest.mark.parametrize(
    ("true", "options", "words"),
    [
        (fg.Gaussian(np.ones((3, 1)) * [[1], [2], [3]]), {}, "from frame to frame"),
        (Counts(np.linspace(1, 2, 100)), {}, "at most 32 different rows"),
        (fg.Gaussian([1, 2]), {"assumed": fg.Gaussian([2, 1]), "ansatz": fg.RS()}, "told the truth, or trusts"),
        (fg.Gaussian(1), {"assumed": fg.CorrelatedGaussian(np.eye(2))}, "only if it is the true one"),
        (Counts(1), {"is_complex": True}, "applies_to_each_part"),
    ],
)
def test_what_it_cannot_describe_is_refused(true, options, words):
    with pytest.raises(ValueError, match=words):
        fg.DensityEvolution(true, 0.25, **options)


def test_long_work_reports_its_progress(monkeypatch, capsys):
    monkeypatch.setattr(progress, "FIRST_BEAT", 0)
    fg.DensityEvolution(fg.Gaussian(0.25), 0.25).thresholds()
    assert "tracing fixed points" in capsys.readouterr().err


def test_counts_have_fixed_points_but_no_curve_of_thresholds():
    theory = fg.DensityEvolution(Counts(np.e), 0.25)
    with pytest.warns(fg.InferenceWarning, match="more load can help"):
        assert not any(theory.thresholds())
    assert [point.ber for point in theory.fixed_points()] == pytest.approx([theory.run().ber], rel=1e-4)
    # The comparison that the warning advises shows as much: this load has one fixed point.
    assert theory.run(start="solution").ber == pytest.approx(theory.run().ber, rel=1e-3)
