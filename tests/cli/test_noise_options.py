"""Each way to describe the noise on the command line gives the library's answer."""

import json

import numpy as np
import pytest
from click.testing import CliRunner
from support import Counts, problem

import factorgraph as fg
from factorgraph.cli import main

MATRIX, SYMBOLS, Y = problem(12, 4, 0.1, frames=(40,))
LEVELS, BY_FRAME = np.linspace(0.05, 0.5, 12), np.linspace(0.1, 0.2, 40)
COVARIANCE, MASK = np.diag(LEVELS) + 0.1, np.random.default_rng(0).random(Y.shape) < 0.2
COUNTS = Counts(20 * LEVELS).observe(SYMBOLS @ MATRIX.T, np.random.default_rng(0))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    arrays = {"A": MATRIX, "y": Y, "levels": LEVELS, "frames": BY_FRAME, "covariance": COVARIANCE, "mask": MASK}
    for name, values in (arrays | {"counts": COUNTS, "exposure": 20 * LEVELS, "negative": -LEVELS}).items():
        np.savetxt(f"{name}.csv", values, delimiter=",")
    np.save("y.npy", Y)
    np.save("counts.npy", COUNTS)


def run(line):
    return CliRunner().invoke(main, line.split(), catch_exceptions=False)


def as_json(line):
    outcome = run(f"{line} --json")
    assert outcome.exit_code == 0, outcome.stderr
    return json.loads(outcome.stdout)


@pytest.mark.parametrize(
    ("flags", "y", "options"),
    [
        ("y.npy --noise gaussian", Y, {"likelihood": fg.Gaussian()}),
        ("y.npy --noise-variances levels.csv", Y, {"likelihood": fg.Gaussian(LEVELS)}),
        ("y.npy --frame-variances frames.csv", Y, {"likelihood": fg.Gaussian(BY_FRAME[:, None])}),
        ("y.npy --noise-covariance covariance.csv", Y, {"likelihood": fg.CorrelatedGaussian(COVARIANCE)}),
        ("y.npy --noise correlated", Y, {"likelihood": fg.CorrelatedGaussian(), "pool": True}),
        ("y.npy --noise row-levels", Y, {"likelihood": fg.CorrelatedGaussian(diagonal=True), "pool": True}),
        (
            "y.npy --thresholds -1:1:0.5 --noise-variance 0.1",
            Y,
            {"likelihood": fg.Quantised(np.arange(-2, 3) / 2, 0.1)},
        ),
        ("y.npy --mask mask.csv", np.ma.masked_array(Y, MASK), {}),
        (
            "counts.npy --noise support:Counts --per-row exposure exposure.csv",
            COUNTS,
            {"likelihood": Counts(20 * LEVELS)},
        ),
    ],
    ids=lambda item: item if isinstance(item, str) else "",
)
def test_infer_equals_the_library(flags, y, options):
    np.testing.assert_allclose(as_json(f"infer A.csv {flags}")["llr"], fg.infer(MATRIX, y, **options).llr, rtol=1e-6)


@pytest.mark.parametrize("name", ["gaps.npy", "gaps.csv"])
def test_missing_observations_need_a_mask(name):
    np.save("gaps.npy", np.where(MASK, np.nan, Y))
    np.savetxt("gaps.csv", np.where(MASK, "", Y.astype(str)), fmt="%s", delimiter=",")
    refusal = run(f"infer A.csv {name}")
    assert refusal.exit_code == 2 and "--mask nan" in refusal.stderr
    expected = fg.infer(MATRIX, np.ma.masked_array(Y, MASK)).llr
    for mask in ("nan", "mask.csv"):
        np.testing.assert_allclose(as_json(f"infer A.csv {name} --mask {mask}")["llr"], expected, rtol=1e-6)


def test_a_nan_outside_the_mask_is_refused():
    frame, row = np.argwhere(~MASK)[7]
    y = Y.copy()
    y[frame, row] = np.nan
    np.save("gap.npy", y)
    outcome = run("infer A.csv gap.npy --mask mask.csv")
    assert outcome.exit_code == 2 and f"[{frame}, {row}] is nan, and mask.csv does not mask it" in outcome.stderr


def test_a_learned_covariance_is_written():
    assert run("infer A.csv y.npy --noise correlated --out out.npz").exit_code == 0
    learned = fg.infer(MATRIX, Y, likelihood=fg.CorrelatedGaussian(), pool=True).likelihood
    np.testing.assert_allclose(np.load("out.npz")["noise_covariance"], learned.covariance)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("y.npy --noise-variances negative.csv", "at least 0"),
        ("y.npy --noise-variances frames.csv", "must hold 12 values"),
        ("y.npy --frame-variances levels.csv", "one per frame"),
        ("y.npy --noise-covariance A.csv", "covariance"),
        ("y.npy --thresholds 1,0", "thresholds"),
        ("y.npy --mask levels.csv", "only 0 and 1"),
        ("y.npy --noise laplace --thresholds 0", "leave out --noise"),
        ("y.npy --noise support:Counts", "exposure"),
        ("y.npy --per-row exposure levels.csv", "MODULE:CLASS"),
    ],
)
def test_bad_input_gets_one_line(flags, words):
    outcome = run(f"infer A.csv {flags}")
    assert outcome.exit_code == 2 and words in outcome.stderr


def test_a_sweep_with_interferers():
    flags = "--receivers 12 --transmitters 3 --interferers 1 --noise-variance 0.05 --frames 100 --trials 3 --workers 1"
    rows = as_json(f"compare mimo {flags} --ansatz gaussian,correlated,told")["results"]
    white, learned, told = (row["ber"] for row in rows)
    assert white > 5 * learned and learned < 1.5 * told


def test_the_theory_of_unequal_antennas():
    line = "theory mimo --noise-spread-db 20 --noise-variance 0.1 --ansatz told,gaussian --no-thresholds"
    told, white = as_json(line)["results"]
    assert white["ber"] == pytest.approx(as_json("theory mimo --noise-variance 0.1 --no-thresholds")["ber"], rel=1e-4)
    assert told["ber"] < white["ber"] / 10
