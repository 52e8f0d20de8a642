"""The one place that picks a channel. A closed form serves only where no subclass overrides what it stands in for."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import cast

import attrs
import numpy as np

from ..ansatz import BP, RS, Ansatz, Survey
from ..ansatz.replicas import has_own_belief, is_built_in, is_two_sided, wants_paper_estimate
from ..likelihoods import Likelihood
from ..likelihoods.gaussian import is_plain_gaussian
from ..numerics.arrays import Array, Field, Moments
from ..numerics.overrides import behaves_as
from ..priors import Binary, Constellation, ContinuousPrior, Prior, SpikeAndSlab
from ..priors.base import grid_levels, has_own_rule, moments_of
from ..priors.spike_and_slab import differs_by_symbol, stated_slab
from .continuous import ContinuousInput, SlabInput
from .gaussian import GaussianOutput
from .input import GridInput, InputChannel, MomentInput, PlaneInput, SignInput, TwoSidedInput
from .output import OutputChannel
from .records import Observed
from .survey import GaussianSurveyOutput, SignSurveyInput

#: An override is compared with Bayes' rule at these precisions, times the alphabet's power: from vague to certain.
PROBE_PRECISIONS = np.geomspace(1e-2, 1e3, 24)
#: Two beliefs count as the same within this, which allows for a rule that works in single precision.
SAME_BELIEF = 1e-5


def output_channel(observed: Observed, likelihood: Likelihood, ansatz: Ansatz, pool: bool) -> OutputChannel:
    if pool and is_plain_gaussian(likelihood) and observed.side and not ansatz.trusts_likelihood:
        raise ValueError(
            "pool=True finds one noise level for all frames, but variance states one for each; drop either"
        )
    if is_plain_gaussian(likelihood) and is_built_in(ansatz):
        return GaussianOutput(observed=observed, likelihood=likelihood, ansatz=ansatz, pool=pool)
    if is_plain_gaussian(likelihood) and behaves_as(ansatz, Survey):
        return GaussianSurveyOutput(observed=observed, likelihood=likelihood, ansatz=ansatz, pool=pool)
    if wants_paper_estimate(ansatz):
        raise ValueError('noise_estimate="paper" is for plain RS with Gaussian noise; use the default estimate')
    return OutputChannel(observed, likelihood, ansatz, pool)


def continuous_channel(prior: ContinuousPrior, ansatz: Ansatz, powers: Array, symbols: int, pool: bool) -> InputChannel:
    if is_two_sided(ansatz) or has_own_belief(ansatz):
        raise ValueError(f"{type(ansatz).__name__} works on the points of an alphabet, and the prior is continuous")
    kind: Callable[..., InputChannel] = ContinuousInput
    if isinstance(prior, SpikeAndSlab) and (prior.is_learned or differs_by_symbol(prior)):
        if type(prior).posterior is not SpikeAndSlab.posterior:
            finding = f"SpikeAndSlab's learning would ignore {type(prior).__name__}'s overrides"
            raise ValueError(f"{finding}; state its fields, each as one number")
        kind = partial(SlabInput, stated=stated_slab(prior))
    if pool:
        powers = powers.mean(keepdims=True)
    return kind(
        prior=prior,
        ansatz=ansatz,
        alphabet=cast(Prior, prior),  # It has no points, and nothing asks a continuous channel for them.
        log_weights=None,
        nodes=symbols,
        power=float(powers.mean()),
        powers=powers,
        pool=pool,
    )


def input_channel(
    prior: Prior, ansatz: Ansatz, alphabet: Prior, log_weights: Array | None, symbols: int
) -> InputChannel:
    if log_weights is None and type(prior) in (Binary, Constellation) and type(ansatz) in (BP, RS):
        return _shared_channel(Same(prior), ansatz, Same(alphabet), symbols)
    return _new_channel(prior, ansatz, alphabet, log_weights, symbols)


@attrs.frozen
class Same:
    """A key that stands for this very prior, which is far quicker to compare than its arrays."""

    prior: Prior = attrs.field(eq=id)


@lru_cache(maxsize=16)
def _shared_channel(prior: Same, ansatz: Ansatz, alphabet: Same, symbols: int) -> InputChannel:
    """What a channel caches would take a tenth of a small frame's call."""
    return _new_channel(prior.prior, ansatz, alphabet.prior, None, symbols)


def _new_channel(
    prior: Prior, ansatz: Ansatz, alphabet: Prior, log_weights: Array | None, symbols: int
) -> InputChannel:
    nodes = symbols if alphabet is prior else 2 * symbols  # Otherwise each axis of a symbol is a node.
    parts = (prior, ansatz, alphabet, log_weights, nodes, prior.power)
    if is_two_sided(ansatz):
        if has_own_rule(prior):
            raise ValueError(f"{type(ansatz).__name__} cannot follow {type(prior).__name__}'s own rule for its beliefs")
        kind = SignSurveyInput if isinstance(prior, Binary) and behaves_as(ansatz, Survey) else TwoSidedInput
        return kind(*parts, is_bayesian=False)
    if has_own_belief(ansatz) or has_own_rule(prior):
        return _following_overrides(InputChannel(*parts))
    if isinstance(prior, Binary):
        return SignInput(*parts)
    on_grid = not alphabet.is_complex or (log_weights is None and grid_levels(alphabet) is not None)
    return GridInput(*parts) if on_grid else PlaneInput(*parts)


def _following_overrides(general: InputChannel) -> InputChannel:
    """An override may be only a faster way to the same belief, which sums and the theory can then follow."""
    prior = general.alphabet
    kind = InputChannel if type(prior).belief is Prior.belief else MomentInput
    first_frame = general.take(slice(1))
    probe = _probe(general)
    own = _as_kind(kind, first_frame)(probe)
    by_bayes = moments_of(prior, Prior.log_belief(prior, probe, first_frame.log_weights), probe.field.shape)
    by_log_belief = first_frame(probe)

    def agrees_with(other: Moments) -> bool:
        return np.allclose(own, other, rtol=SAME_BELIEF, atol=SAME_BELIEF * general.power)

    follows_log_belief = agrees_with(by_log_belief)
    if not follows_log_belief and (len(prior.points) > 2 or has_own_belief(general.ansatz)):
        raise ValueError(f"estimates and LLRs cannot follow {type(prior).__name__}.belief; override log_belief instead")
    return attrs.evolve(_as_kind(kind, general), is_bayesian=follows_log_belief and agrees_with(by_bayes))


def _as_kind(kind: type[InputChannel], channel: InputChannel) -> InputChannel:
    return kind(*attrs.astuple(channel, recurse=False))


def _probe(channel: InputChannel) -> Field:
    """Cavity fields from vague to certain, about random means."""
    columns = channel.nodes * channel.points.shape[1]
    precision = PROBE_PRECISIONS[:, None] / channel.power * np.ones(columns)
    means = np.random.default_rng(0).normal(0, channel.power**0.5, precision.shape)
    return Field(precision * means, precision)
