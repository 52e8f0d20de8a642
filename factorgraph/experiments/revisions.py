"""The revisions of the algorithms that a job may run. They are part of its stored configuration, so counts never mix.

Each function names the jobs that one algorithm can affect, so that all other jobs go on resuming.
"""

from collections.abc import Iterator

from ..ansatz import BP, RS, Ansatz, Coupled, OneRSB, Resummed, Survey
from ..ansatz.replicas import has_own_belief
from ..backends.ep.covariance import MOST_AUTOMATIC_COLUMNS
from ..backends.mcmc.choice import MOST_AUTOMATIC_ENTRIES
from ..backends.sparse.faint import has_faint_entries, is_mostly_faint
from ..backends.summary import LEAST_LOADED_SIZE
from ..graph import Flooding
from ..inference.table import rows_of
from ..likelihoods import AdditiveNoise, CorrelatedGaussian, Gaussian, GaussianMixture, Laplace, Likelihood
from ..likelihoods.gaussian import is_plain_gaussian
from ..numerics.overrides import behaves_as
from ..priors import Constellation, Prior, SpikeAndSlab
from ..priors.base import has_own_rule
from ..scheduler.request import is_automatic
from .detector import Detector, has_white_noise, is_default
from .trials import Job

Revisions = Iterator[tuple[str, int]]

#: Of the choice among the backends. Raise it only for a change that affects default runs in general.
POLICY = 2
#: The classes that have closed forms or a default route, which a subclass that overrides nothing shares.
WITH_SHORTCUTS = (Gaussian, Constellation, Flooding, BP, RS, OneRSB, Resummed, Survey)


def revisions(job: Job) -> dict[str, int]:
    """The revision of each part that may run, where that is not its first."""
    found: dict[str, int] = {}
    of_choice = (_of_backends, _of_policy, _of_sparsity, _of_sampler, _of_learned_slab)
    for of_part in (*of_choice, _of_noise, _of_covariance, _of_prior, _of_response, _of_subclasses):
        for name, revision in of_part(job):
            found[name] = max(revision, found.get(name, 1))
    return {name: revision for name, revision in sorted(found.items()) if revision != 1}


def _of_backends(job: Job) -> Revisions:
    for detector in job.detectors:
        for forms, is_named in rows_of(detector.backend):
            if is_named or forms[-1].uses_ansatz or is_default(detector):
                yield from ((form.name, form.revision) for form in forms)


def _of_policy(job: Job) -> Revisions:
    """It decides default runs, and whether an ansatz leaves dense for a structured matrix beyond covariance's reach."""
    columns = job.model.shape[1]
    real_columns = 2 * columns if job.model.prior().is_complex else columns
    is_vast = real_columns > MOST_AUTOMATIC_COLUMNS and job.model.theory_obstacle() is not None
    for detector in job.detectors:
        if is_default(detector) or (is_vast and is_automatic(detector.backend)):
            yield "policy", POLICY


def _of_sparsity(job: Job) -> Revisions:
    """The sums at the factors, and the treatment of faint entries as noise."""
    has_default = any(map(is_default, job.detectors))
    if not has_default and not any(detector.backend == "sparse" for detector in job.detectors):
        return
    matrix = job.first_matrix()
    if not is_mostly_faint(matrix):
        return
    if has_faint_entries(matrix):
        yield "sparsity", 3
    elif has_default:
        yield "sparsity", 2


def _of_sampler(job: Job) -> Revisions:
    """Samplers answer default runs under a continuous prior, or a noise that is stated or found to be not Gaussian."""
    rows, columns = job.model.shape
    prior = job.model.prior()
    if rows * columns > MOST_AUTOMATIC_ENTRIES and not isinstance(prior, SpikeAndSlab):
        return
    stays_dense = _stays_dense(job)
    for detector in filter(is_default, job.detectors):
        may_find_a_shape = detector.learns_shape and not is_plain_gaussian(job.model.true_likelihood())
        is_gaussian = is_plain_gaussian(detector.likelihood) and not may_find_a_shape
        if not is_gaussian or not (isinstance(prior, Prior) or stays_dense):
            yield "sampler", 2


def _of_learned_slab(job: Job) -> Revisions:
    """The collapsed sampler's prior on the density, vamp's hedge, and learning behind a likelihood that hides signs."""
    prior = job.model.assumed_prior()
    if not (isinstance(prior, SpikeAndSlab) and prior.is_learned):
        return
    for detector in job.detectors:
        if is_automatic(detector.backend):
            may_differ = not _stays_dense(job)
        else:
            may_differ = any(forms[-1].name in ("collapsed", "vamp") for forms, _ in rows_of(detector.backend))
        if may_differ or not isinstance(detector.likelihood, AdditiveNoise):
            yield "learned slab", 2


def _stays_dense(job: Job) -> bool:
    is_independent = job.model.theory_obstacle() is None and job.model.singular_values() is None
    return is_independent and min(job.model.shape) >= LEAST_LOADED_SIZE


def _of_noise(job: Job) -> Revisions:
    """Smoothing by quadrature or at a kink, learning a mixture, damping, and passing on frames that are impossible."""
    for detector in job.detectors:
        noise = detector.likelihood
        assert noise is not None
        if _is_numerical(noise):
            yield "noise", 2
        if is_plain_gaussian(noise) or not is_automatic(detector.backend):
            continue
        if job.tolerance > 0:
            yield "noise", 2
        if _may_be_impossible(detector, job):
            yield "noise", 3


def _is_numerical(noise: Likelihood) -> bool:
    learns_mixture = isinstance(noise, GaussianMixture) and noise.is_learned
    return learns_mixture or type(noise).smoothed in (Likelihood.smoothed, Laplace.smoothed)


def _may_be_impossible(detector: Detector, job: Job) -> bool:
    return is_default(detector) and detector.likelihood != job.model.true_likelihood()


def _of_covariance(job: Job) -> Revisions:
    """Learning one, when it is asked for or when pooled residuals are coloured."""
    for detector in job.detectors:
        is_asked = isinstance(detector.likelihood, CorrelatedGaussian) and detector.likelihood.is_learned
        if is_asked or (detector.pool and detector.learns_shape and not has_white_noise(job.model)):
            yield "noise covariance", 2


def _of_prior(job: Job) -> Revisions:
    """Following a prior's own beliefs and labels."""
    prior = job.model.prior()
    if not isinstance(prior, Prior):
        return
    if has_own_rule(prior) or type(prior).labels not in (Prior.labels, Constellation.labels):
        yield "prior", 2


def _of_response(job: Job) -> Revisions:
    """The Onsager term of beliefs that a user's own rule makes."""
    prior = job.model.prior()
    if isinstance(prior, Prior) and has_own_rule(prior):
        yield "response", 2
    built_in = (Ansatz.variable_side, Survey.variable_side, Coupled.variable_side)
    for ansatz in (detector.ansatz for detector in job.detectors):
        if ansatz is not None and (has_own_belief(ansatz) or type(ansatz).variable_side not in built_in):
            yield "response", 2


def _of_subclasses(job: Job) -> Revisions:
    parts: list[object] = [job.model.prior()]
    for detector in job.detectors:
        parts += [detector.likelihood, detector.ansatz, detector.schedule]
    if any(type(part) is not kind and behaves_as(part, kind) for part in parts for kind in WITH_SHORTCUTS):
        yield "subclasses", 2
