"""What several test files share."""

import contextlib
import enum
import itertools
from pathlib import Path

import attrs
import numpy as np
import pytest
from factorgraph_models import CDMA
from scipy import special, stats

import factorgraph as fg

ROOT = Path(__file__).parents[1]
ANSATZE = [fg.BP(), fg.RS(), fg.OneRSB(), fg.Resummed()]
BACKENDS = ["nodes", "edges", "dense", "covariance"]
#: Statistical bands are this many standard errors wide.
SIGMAS = 4
#: A detector may be worse than its rival by this many standard errors of their paired difference.
ONE_SIDED_SIGMAS = 2


class Doubt(enum.StrEnum):
    """Kinds of `InferenceWarning`, each by a pattern in its text. A filter cannot hold a colon."""

    SMALL_MATRIX = r"often overconfident on \d+×\d+ matrices"
    STRUCTURED_MATRIX = "the matrix is too structured"
    SHORT_LOOPS = "the matrix has short loops"
    #: Whatever its cause, since rounding can decide whether a run that is still moving is called unstable.
    NO_CONVERGENCE = r"no convergence in \d+ iterations"
    LARGE_RESIDUALS = "far larger than the stated noise"
    SMALL_RESIDUALS = "far smaller than the stated noise"
    OFFSET = "the residuals have an offset"
    OUTLIERS = "far too large for Gaussian noise"
    SIGNAL_LEFT = "the residuals still hold part of the signal"
    FROZEN = "sure of symbols that do not fit the likelihood"
    NOTHING_FITS = "found no symbols that fit the stated noise"
    SYMBOL_SIZE = "symbols of another size than the prior's"
    FEW_SYMBOLS = "too few symbols"
    LITTLE_KEPT = "the search kept under half of the weight"
    FACTOR_LOOPS = "short loops through the factors"
    FACTORS_UNSETTLED = "the factors' messages had not settled"
    ONE_SOLUTION = "seeks one solution"
    COLOURED = "the residuals are coloured"
    UNSETTLED_COVARIANCE = "covariance had not settled"
    OVERFITTED_COVARIANCE = "rests on few frames of unsure symbols"
    UNSETTLED_MATRIX = "the learned matrix had not settled"
    LOCKED = "may have locked on a wrong one"
    SLIPPED = "may have slipped by a turn"
    FITTED_TO_FEW = "the noise was fitted to under"
    NOT_MIXED = "the sampler had not mixed"
    CLIPPED = "as if a converter had clipped them"
    ALIASED = "may have locked on a wrong turn"


def allows(*doubts):
    """A mark for a test that has reason to provoke these warnings, but need not."""
    return pytest.mark.filterwarnings(*(f"ignore:.*{doubt}:factorgraph.InferenceWarning" for doubt in doubts))


@contextlib.contextmanager
def expects(*doubts):
    """Each of these warnings must come: in a `with` block, or in every case of the test that this decorates."""
    with contextlib.ExitStack() as stack:
        for doubt in doubts:
            stack.enter_context(pytest.warns(fg.InferenceWarning, match=doubt))
        yield


@attrs.frozen
class UserLaplace(fg.AdditiveNoise):
    scale: float

    def log_density(self, noise):
        return -abs(noise) / self.scale - np.log(2 * self.scale)

    def sample(self, rng, shape):
        return rng.laplace(0, self.scale, shape)


@attrs.frozen
class Counts(fg.Likelihood):
    """Poisson counts of rate exposure·exp(field)."""

    exposure: np.ndarray = fg.per_row()

    def log_density(self, y, field):
        return y * (field + np.log(self.exposure)) - self.exposure * np.exp(field) - special.gammaln(y + 1)

    def sample(self, field, rng):
        return rng.poisson(self.exposure * np.exp(field)).astype(float)


@attrs.frozen
class Erased(fg.Likelihood):
    """Gaussian noise, but a marker in place of some observations: a law with an atom and a density."""

    marker: float = 99.0

    def log_density(self, y, field):
        return np.where(y == self.marker, np.log(0.3), np.log(0.7) + stats.norm.logpdf(y, field, 0.15**0.5))

    def sample(self, field, rng):
        return np.where(rng.random(field.shape) < 0.3, self.marker, rng.normal(field, 0.15**0.5))


class Clipped(fg.Likelihood):
    """Gaussian noise before an amplifier that saturates at ±0.6."""

    def log_density(self, y, field):
        inside = np.where(abs(y) < 0.6, stats.norm.logpdf(y, field, 0.3), -np.inf)
        return np.where(abs(y) == 0.6, special.log_ndtr((np.sign(y) * field - 0.6) / 0.3), inside)

    def sample(self, field, rng):
        return np.clip(rng.normal(field, 0.3), -0.6, 0.6)


@attrs.frozen(kw_only=True)
class AnyNoise(CDMA):
    """A model that overrides nothing but its true noise."""

    noise: fg.Likelihood

    def true_likelihood(self):
        return self.noise


def outside_data(name):
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"the outside data {name} is not beside the project")
    return path


def problem(rows, columns, variance=0.25, seed=0, frames=(), shared=True):
    """A ±1/√N matrix, ±1 symbols and observations, made without the package."""
    rng = np.random.default_rng(seed)
    matrix = rng.choice([-1.0, 1.0], (*(() if shared else frames), rows, columns)) / np.sqrt(rows)
    symbols = rng.choice([-1.0, 1.0], (*frames, columns))
    return matrix, symbols, np.matvec(matrix, symbols) + np.sqrt(variance) * rng.standard_normal((*frames, rows))


def complex_normal(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def stacked(model, frames):
    samples = [model.sample(seed) for seed in range(frames)]
    return [np.stack([getattr(sample, name) for sample in samples]) for name in ("matrix", "symbols", "observations")]


def enumerated_mean(matrix, observations, points, log_likelihood):
    vectors = np.array(list(itertools.product(points, repeat=matrix.shape[1])))
    return special.softmax(log_likelihood(observations - vectors @ matrix.T).sum(axis=1)) @ vectors


def wrong(result, symbols):
    """Each frame's share of wrong symbols."""
    return np.mean(np.abs(result.estimate - symbols) > 1e-3, axis=-1)


def standard_error(values):
    return np.std(values, ddof=1, axis=0) / np.sqrt(len(values))


def assert_mean_near(values, expected, uncertainty=0.0):
    """The mean over trials meets a reference that has its own standard error."""
    band = SIGMAS * np.hypot(standard_error(values), uncertainty)
    assert np.all(np.abs(np.mean(values, axis=0) - expected) <= band), (np.mean(values, axis=0), expected, band)


def assert_no_worse(ours, theirs):
    """On paired trials, within a one-sided band from the sampling error of the difference."""
    band = ONE_SIDED_SIGMAS * standard_error(ours - theirs)
    assert np.mean(ours - theirs) <= band, (np.mean(ours), np.mean(theirs), band)


def assert_study_near(row, expected, uncertainty=0.0):
    """A sweep's error rates, over its last iterations, against a reference."""
    expected = np.atleast_1d(expected)
    band = SIGMAS * np.hypot(row.margin_by_iteration[-expected.size :] / 1.96, uncertainty)
    assert np.all(np.abs(row.ber_by_iteration[-expected.size :] - expected) <= band), (row.ber_by_iteration, band)


def channel(rows, columns, prior, variance, frames, correlation=0.0, seed=0):
    """Complex normal matrices with columns of unit energy, symbols and observations."""
    rng = np.random.default_rng(seed)
    mixing = np.linalg.cholesky(correlation ** np.abs(np.subtract.outer(np.arange(rows), np.arange(rows))))
    matrix = mixing @ complex_normal(rng, frames, rows, columns) / np.sqrt(rows)
    symbols = prior.sample(rng, (frames, columns))
    return matrix, symbols, np.matvec(matrix, symbols) + np.sqrt(variance) * complex_normal(rng, frames, rows)


def margins(llr, prior, symbols):
    """Each frame's LLRs, positive where they are right."""
    return llr.reshape(len(llr), -1) * (1 - 2 * prior.bits(symbols).reshape(len(llr), -1))


def information(llr, prior, symbols):
    return 1 - np.logaddexp(0, -margins(llr, prior, symbols)).mean(axis=1) / np.log(2)


def assert_sure_bits_are_right(llr, prior, symbols, rate):
    """Among LLRs beyond ±10, no more are wrong than that rate gives once in forty tries."""
    margin = margins(llr, prior, symbols)
    assert np.sum(margin < -10) <= stats.poisson.ppf(0.975, rate * np.sum(np.abs(margin) > 10))


def enumerated(matrix, y, prior, log_likelihood, bit_llr):
    """One frame's LLRs, extrinsic LLRs and ln P(y), by a plain sum. `bit_llr` is (K, bits)."""
    indices = np.array(list(itertools.product(range(len(prior.points)), repeat=matrix.shape[1])))
    bits = prior.labels[indices]
    by_bit = special.log_expit((1 - 2 * bits) * bit_llr)
    fit = log_likelihood(y, np.asarray(prior.points)[indices] @ matrix.T).sum(axis=1)
    llr, extrinsic = np.empty((2, *bits.shape[1:]))
    for k, j in np.ndindex(llr.shape):
        others = by_bit.copy()
        others[:, k, j] = 0
        for ratios, terms in ((llr, by_bit), (extrinsic, others)):
            joint = fit + terms.sum(axis=(1, 2))
            ratios[k, j] = special.logsumexp(joint[bits[:, k, j] == 0]) - special.logsumexp(joint[bits[:, k, j] == 1])
    return llr.squeeze(), extrinsic.squeeze(), special.logsumexp(fit + by_bit.sum(axis=(1, 2)))
