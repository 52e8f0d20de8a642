"""Coupled replicas. Like `survey`, it uses only what `factorgraph` exports."""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np
from scipy import special

from .. import validators
from ..numerics.arrays import Array, Field
from ..priors import Prior
from .base import Belief
from .replicas import BP

#: By this coupling every belief has frozen, so it rises no further. The run then has some steps to come to rest.
STRONGEST_COUPLING, SETTLING_STEPS = 2.5, 100


@attrs.frozen
class Coupled(BP):
    """Real copies of the symbols, each pulled towards a common centre ever more strongly: focusing BP.

    It finds one solution where the marginals point to none, as in storing random labels, and stops once the estimate
    explains every observation. Its means and LLRs are therefore not posterior marginals. The alphabet must have two
    points.

    Parameters
    ----------
    replicas : int
        n, the number of copies; 1 is `BP`.
    rate : float
        What the coupling γ gains at each step. A slower rise solves harder problems.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> examples, labels = rng.choice([-1, 1], (100, 201)), rng.choice([-1, 1], 100)
    >>> result = fg.infer(examples, labels, likelihood=fg.Probit(), ansatz=Coupled(rate=0.01))
    >>> np.array_equal(np.sign(examples @ result.estimate), labels)
    True
    """

    trusts_likelihood = finds_one_solution = True
    default_damping = 0.5

    replicas: int = attrs.field(default=5, validator=validators.count())
    rate: float = attrs.field(default=0.001, validator=validators.within(0, STRONGEST_COUPLING, "(]"))

    @property
    def default_iterations(self) -> int:  # type: ignore[override]
        """Enough for the coupling to rise all the way."""
        return round(STRONGEST_COUPLING / self.rate) + SETTLING_STEPS

    def controls(self, previous: Mapping[str, Array] | None, stability: Array) -> Mapping[str, Any]:
        """γ, as "coupling"."""
        return {"coupling": 0 if previous is None else np.minimum(previous["coupling"] + self.rate, STRONGEST_COUPLING)}

    def variable_side(
        self,
        prior: Prior,
        field: Field,
        log_weights: Array | None,
        between: Array | None,
        controls: Mapping[str, Array],
    ) -> Belief:
        """m = tanh(h + atanh(t·tanh((n − 1)·atanh(t·tanh h)))), with t = tanh γ."""
        if len(prior.points) != 2:
            raise ValueError(
                f"Coupled needs symbols, or axes of symbols, of two points; these have {len(prior.points)}"
            )
        log_belief, t = prior.log_belief(field, log_weights), np.tanh(controls["coupling"])
        to_centre = np.arctanh(t * np.tanh((log_belief[..., 0] - log_belief[..., 1]) / 2))
        from_centre = np.arctanh(t * np.tanh((self.replicas - 1) * to_centre))
        log_belief = log_belief + np.moveaxis(np.array([from_centre, -from_centre]), 0, -1)
        # The pull of the centre counts as a prior, which one row does not change.
        return Belief(log_belief, response=prior.moments(special.softmax(log_belief, axis=-1)).variance)
