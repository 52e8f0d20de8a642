"""Noise models: P(y | field) and its Gaussian smoothing."""

from .base import AdditiveNoise, Likelihood
from .cavity import Cavity
from .checker import check_likelihood
from .correlated import CorrelatedGaussian
from .gaussian import Gaussian
from .heavy_tailed import Laplace, StudentT
from .learning import learned
from .mixture import BiGaussian, GaussianMixture
from .probit import Probit
from .quantised import Quantised
from .rows import per_row
from .scipy_noise import ScipyNoise

__all__ = [
    "AdditiveNoise",
    "BiGaussian",
    "Cavity",
    "CorrelatedGaussian",
    "Gaussian",
    "GaussianMixture",
    "Laplace",
    "Likelihood",
    "Probit",
    "Quantised",
    "ScipyNoise",
    "StudentT",
    "check_likelihood",
    "learned",
    "per_row",
]
