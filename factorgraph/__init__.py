"""Bayesian inference on dense factor graphs by replicated message passing. Start with `infer`."""

from . import validators
from .ansatz import BP, RS, Ansatz, OneRSB, ReplicatedVariable, Resummed, Smoother
from .backends import Backend, Messages
from .experiments import Detector, Study, compare, load_store, simulate
from .graph import (
    FactorGraph,
    FactorNode,
    Flooding,
    Model,
    RandomOrder,
    Sample,
    Schedule,
    Sequential,
    Turn,
    VariableNode,
    installed_models,
    parameter,
)
from .likelihoods import (
    AdditiveNoise,
    BiGaussian,
    Cavity,
    Gaussian,
    GaussianMixture,
    Laplace,
    Likelihood,
    Probit,
    ScipyNoise,
    StudentT,
    check_likelihood,
    learned,
)
from .numerics.arrays import Array, Field, Moments
from .numerics.checks import InferenceWarning
from .numerics.packed import PackedMatrix
from .numerics.quadrature import Smoothed
from .priors import Binary, Constellation, Prior
from .scheduler import Result, Scheduler, Snapshot, State, infer
from .theory import DensityEvolution

__all__ = [
    "BP",
    "RS",
    "AdditiveNoise",
    "Ansatz",
    "Array",
    "Backend",
    "BiGaussian",
    "Binary",
    "Cavity",
    "Constellation",
    "DensityEvolution",
    "Detector",
    "FactorGraph",
    "FactorNode",
    "Field",
    "Flooding",
    "Gaussian",
    "GaussianMixture",
    "InferenceWarning",
    "Laplace",
    "Likelihood",
    "Messages",
    "Model",
    "Moments",
    "OneRSB",
    "PackedMatrix",
    "Prior",
    "Probit",
    "RandomOrder",
    "ReplicatedVariable",
    "Result",
    "Resummed",
    "Sample",
    "Schedule",
    "Scheduler",
    "ScipyNoise",
    "Sequential",
    "Smoothed",
    "Smoother",
    "Snapshot",
    "State",
    "StudentT",
    "Study",
    "Turn",
    "VariableNode",
    "check_likelihood",
    "compare",
    "infer",
    "installed_models",
    "learned",
    "load_store",
    "parameter",
    "simulate",
    "validators",
]
