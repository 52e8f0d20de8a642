"""Tells the author of a likelihood what is wrong with it."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import special

from ..numerics import checks
from ..numerics.arrays import Array, centre_and_spread
from ..numerics.atoms import find_atoms, is_discrete
from ..numerics.overrides import behaves_as
from ..numerics.quadrature import smooth
from .base import AdditiveNoise, Likelihood
from .cavity import Cavity
from .correlated import CorrelatedGaussian
from .rows import side_of, with_side

DRAWS = 20_000
#: How often a right sampler is blamed, at each field.
SAMPLER_FALSE_ALARM = 1e-6
FIELDS = (-0.7, 0.0, 1.3)
DERIVATIVES = ("log_value", "first", "second", "third")
#: Side information is checked at this many of its values.
CHECKED_ROWS = 3
#: This share of the draws may be impossible, as on the edge of a support,
MOST_IMPOSSIBLE = 1e-3
#: and the total probability may be this far from 1.
NORMALISATION_SLACK = 2e-3
#: A density is integrated between this many quantiles of the draws.
CUTS = 101
#: The logarithm of the smallest float is −745: a density that ends in this range has underflowed.
UNDERFLOW_RANGE = (-760, -600)
#: A closed form may differ from quadrature by this share of its size.
CLOSED_FORM_TOLERANCE = 1e-4


def check_likelihood(likelihood: Likelihood, *, seed: int = 0) -> None:
    """Check a likelihood's broadcasting, normalisation, sampler, tails and closed forms.

    It returns nothing if all is well.

    Parameters
    ----------
    likelihood : Likelihood
        The one to check. If it has no parameters yet, it first learns them from made-up data.
    seed : int
        The seed of the draws.

    Raises
    ------
    ValueError
        One error that lists every fault found.

    Examples
    --------
    >>> check_likelihood(fg.Laplace(0.5))
    """
    checks.check_instance("likelihood", likelihood, Likelihood, "Laplace(0.5)")
    if behaves_as(likelihood, CorrelatedGaussian):  # It has checked its covariance, and has nothing else to get wrong.
        return
    rng = np.random.default_rng(seed)
    faults = [fault for one in _some_rows(likelihood) for fault in faults_of(one, rng)]
    if not faults and side_of(likelihood) and not likelihood.is_learned:
        faults = list(_side_information(likelihood))
    if faults:
        listed = "".join(f"\n- {fault}" for fault in dict.fromkeys(faults))
        raise ValueError(f"{type(likelihood).__name__} is not a sound likelihood:{listed}")


def _some_rows(likelihood: Likelihood) -> list[Likelihood]:
    """The likelihood of a few single observations, from the least side information to the greatest."""
    side = side_of(likelihood)
    if not side:
        return [likelihood]
    columns = [values.ravel() for values in np.broadcast_arrays(*side.values())]
    rows = np.unique(np.column_stack(columns), axis=0)
    rows = rows[np.isfinite(rows).all(axis=1)]
    places = np.unique(np.linspace(0, len(rows) - 1, CHECKED_ROWS).astype(int))
    likelihoods = []
    for row in rows[places]:
        own_side = {name: np.asarray(value, side[name].dtype) for name, value in zip(side, row, strict=True)}
        likelihoods.append(with_side(likelihood, own_side))
    return likelihoods


def _side_information(likelihood: Likelihood) -> Iterator[str]:
    rows = _some_rows(likelihood)
    side = {name: np.array([getattr(row, name) for row in rows]) for name in side_of(likelihood)}
    together = with_side(likelihood, side)
    field = np.linspace(-0.5, 0.5, 2 * len(rows)).reshape(2, -1)
    try:
        y = together.observe(field, np.random.default_rng(0))
        alone = np.transpose([row.log_probability(y[:, i], field[:, i]) for i, row in enumerate(rows)])
        if not np.allclose(together.log_probability(y, field), alone):
            yield "side information: log_density of several observations differs from that of each; make it elementwise"
    except Exception as error:  # Whatever the user's code raises is one more fault to list.
        yield f"side information: it must broadcast against the observations, but {error}"


def faults_of(likelihood: Likelihood, rng: np.random.Generator) -> list[str]:
    try:
        _raise_unless_usable(likelihood)
    except ValueError:
        if not likelihood.is_learned:
            raise
        # It has no parameters until it has seen data.
        likelihood = likelihood.learn(Cavity(rng.laplace(size=500), np.zeros(500), np.array([0.1])))
        _raise_unless_usable(likelihood)
    faults: list[str] = []
    checks_by_topic = {
        "broadcasting": _broadcasting,
        "distribution": _distribution,
        "tails": _tails,
        "closed form": _closed_form,
    }
    for topic, check in checks_by_topic.items():
        try:
            faults += check(likelihood, rng)
        except Exception as error:  # Whatever the user's code raises is one more fault to list.
            faults.append(f"{topic}: {error}")
    return faults


def _raise_unless_usable(likelihood: Likelihood) -> None:
    try:
        likelihood.observe(np.zeros(5), np.random.default_rng(0))
    except (TypeError, ValueError) as error:
        raise ValueError(f"{type(likelihood).__name__}.sample fails on five draws: {error}") from error


def _broadcasting(likelihood: Likelihood, rng: np.random.Generator) -> Iterator[str]:
    field = rng.standard_normal((3, 4))
    y = likelihood.observe(field, np.random.default_rng(1))
    if not np.array_equal(y, likelihood.observe(field, np.random.default_rng(1))):
        yield "sample gives other draws for the same seed; draw from the rng argument alone"
    together = likelihood.log_probability(y, field)
    alone = [likelihood.log_probability(y[i, j : j + 1], field[i, j : j + 1])[0] for i, j in np.ndindex(3, 4)]
    if not np.allclose(together.ravel(), alone):
        yield "broadcasting: log_density of an array differs from log_density of its entries; make it elementwise"


def _distribution(likelihood: Likelihood, rng: np.random.Generator) -> Iterator[str]:
    fields = (0.0,) if isinstance(likelihood, AdditiveNoise) else FIELDS
    # The Dvoretzky-Kiefer-Wolfowitz bound.
    largest_gap = np.sqrt(np.log(2 / SAMPLER_FALSE_ALARM) / (2 * DRAWS))
    for field in fields:
        draws = np.sort(likelihood.observe(np.full(DRAWS, field), rng)).astype(float)

        def log_density(y: Array, field: float = field) -> Array:
            return likelihood.log_probability(y, np.array(field))

        if np.isneginf(log_density(draws)).mean() > MOST_IMPOSSIBLE:
            yield "sample draws values at which log_density is −inf; a density that underflows needs the log domain"
            return
        cuts, masses = _cells(draws, log_density)
        total = masses.sum()
        is_unnormalised = abs(total - 1) > NORMALISATION_SLACK + _undrawn_mass(draws, cuts, masses)
        if is_unnormalised:
            yield f"normalisation: at field {field:g}, exp(log_density) sums to {total:.4g} over y, not 1"
        stated_below = np.cumsum(masses)[:-1] / total
        drawn_below = np.searchsorted(draws, cuts, "right") / DRAWS
        gap = np.abs(stated_below - drawn_below).max()
        if gap > largest_gap:
            yield f"sample does not follow log_density: at field {field:g} their distributions differ by {gap:.2g}"
        if is_unnormalised:
            return


def _undrawn_mass(draws: Array, cuts: Array, masses: Array) -> float:
    """Discrete values too rare to have been drawn hold a little mass: about that of those drawn once."""
    has_many_atoms = masses[-1] == 0 and cuts.size > CUTS
    if not has_many_atoms:
        return 0.0
    _, counts = np.unique(draws, return_counts=True)
    return float(2 * np.sum(counts == 1) / DRAWS)


def _cells(draws: Array, log_density: Callable[[Array], Array]) -> tuple[Array, Array]:
    """Rising cuts, and the mass up to each from the one before, and beyond the last. Atoms count where they stand."""
    atoms = _atoms(draws, log_density)
    atom_masses = np.exp(log_density(atoms)) if atoms.size else atoms
    others = draws[~np.isin(draws, atoms)]
    if np.unique(others).size < 2:
        return atoms, np.append(atom_masses, 0)
    places = np.linspace(0, others.size - 1, CUTS).astype(int)
    cuts = np.unique(others[places])
    masses = _masses(log_density, cuts)
    cells_of_atoms = np.searchsorted(cuts, atoms)
    return cuts, masses + np.bincount(cells_of_atoms, atom_masses, masses.size)


def _atoms(draws: Array, log_density: Callable[[Array], Array]) -> Array:
    """The values that have a probability of their own."""
    values, counts = np.unique(draws, return_counts=True)
    has_few_values = values.size < DRAWS / 10 and np.sum(counts == 1) < values.size / 2
    if has_few_values or is_discrete(draws, log_density):
        return values
    return find_atoms(draws, log_density)


def _masses(log_density: Callable[[Array], Array], cuts: Array) -> Array:
    """The mass below the first cut, between cuts and above the last; a very wide Gaussian stands in for a constant."""
    reach = 1e3 * (cuts[-1] - cuts[0])
    ends = np.concatenate([[cuts[0] - reach], cuts, [cuts[-1] + reach]])
    lower = ends[:-1]
    upper = ends[1:]

    def inside(cell: Array, y: Array) -> Array:
        clipped = np.clip(y, lower[cell], upper[cell])
        return np.where(clipped == y, log_density(clipped), -np.inf)

    breaks = np.stack([np.nextafter(lower, -np.inf), lower, upper, np.nextafter(upper, np.inf)], axis=1)
    wide_variance = (1e3 * reach) ** 2
    log_masses = smooth(inside, lower, np.full(lower.size, wide_variance), breaks).log_value
    return np.asarray(np.exp(log_masses) * np.sqrt(2 * np.pi * wide_variance))


def _tails(likelihood: Likelihood, rng: np.random.Generator) -> Iterator[str]:
    y = likelihood.observe(np.zeros(1000), rng)
    _, spread = centre_and_spread(y)
    distances = (spread or 1.0) * np.geomspace(1, 1e4, 400)
    for sign in (-1, 1):
        values = likelihood.log_probability(y[:1], sign * distances)
        finite = values[np.isfinite(values)]
        ends_early = 0 < finite.size < values.size
        if ends_early and UNDERFLOW_RANGE[0] < finite[-1] < UNDERFLOW_RANGE[1]:
            yield "tails: log_density underflows to −inf far out; write it in the log domain, not as log(density)"
            return
        bulk = values[:100]
        if isinstance(likelihood, AdditiveNoise) and values[-1] > special.logsumexp(bulk):
            yield "tails: log_density does not fall far from the bulk; check its sign"
            return


def _closed_form(likelihood: Likelihood, rng: np.random.Generator) -> Iterator[str]:
    if type(likelihood).smoothed is Likelihood.smoothed:
        return
    scale = 1.0
    if isinstance(likelihood, AdditiveNoise):
        _, scale = centre_and_spread(likelihood.observe(np.zeros(1000), rng))
    for variance in scale**2 * np.array([0.01, 1, 100]):
        mean = scale * rng.standard_normal(30)
        field = mean + np.sqrt(variance) * rng.standard_normal(30)
        y = likelihood.observe(field, rng)
        closed = likelihood.smoothed(y, mean, variance)
        numeric = Likelihood.smoothed(likelihood, y, mean, variance)
        for order, name in enumerate(DERIVATIVES):
            size = np.abs(numeric[order]).max() + (variance + scale**2) ** (-order / 2)
            errors = np.abs(closed[order] - numeric[order])
            if not np.all(errors <= CLOSED_FORM_TOLERANCE * size):
                yield f"closed form: smoothed(...).{name} differs from quadrature at variance {variance:.3g}"
                return
