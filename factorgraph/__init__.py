"""Bayesian inference on dense factor graphs by replicated message passing. Start with `infer`."""

from . import validators
from .ansatz import BP, RS, Ansatz, Belief, Coupled, OneRSB, ReplicatedVariable, Resummed, Smoother, Survey
from .backends import Backend, Messages
from .experiments import Detector, Study, compare, load_store, simulate
from .graph import (
    FactorGraph,
    FactorNode,
    Flooding,
    Model,
    RandomOrder,
    Residual,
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
    "Belief",
    "BiGaussian",
    "Binary",
    "Cavity",
    "Constellation",
    "Coupled",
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
    "Residual",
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
    "Survey",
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
