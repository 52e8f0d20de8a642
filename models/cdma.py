"""Code-division multiple access: K users send one bit each, spread over N chips."""

from functools import lru_cache
from typing import Any, Literal

import attrs
import numpy as np
from scipy import sparse

import factorgraph as fg
from factorgraph import Array, validators

#: For each register length, the feedback taps of one maximal-length sequence.
TAPS = {3: [2], 5: [3], 6: [5], 7: [6], 9: [5], 10: [7], 11: [9]}
#: Low-density codes with more entries than this, zeros included, are a scipy sparse matrix.
LARGEST_PLAIN = 2**16


@lru_cache(maxsize=2)
def gold_codes(chips: int) -> Array:
    """All N + 2 Gold codes of length N.

    Parameters
    ----------
    chips : int
        N: 7, 31, 63, 127, 511, 1023 or 2047.

    Returns
    -------
    array
        (N, N + 2), read-only, with the ±1 codes as its columns.

    Examples
    --------
    >>> codes = gold_codes(31)
    >>> np.unique(np.triu(codes.T @ codes, 1))
    array([-9., -1.,  0.,  7.])
    """
    from scipy.signal import max_len_seq

    degree = int(chips).bit_length()
    if degree not in TAPS or chips != 2**degree - 1:
        raise ValueError(f"chips must be one of {[2**degree - 1 for degree in TAPS]} for Gold codes, not {chips}")
    first = 1.0 - 2 * max_len_seq(degree, taps=TAPS[degree])[0]
    # Taking every third or fifth chip gives a preferred pair, whose cross-correlation has three small values.
    second = first[np.arange(chips) * (3 if degree % 2 else 5) % chips]
    return validators.read_only(
        np.column_stack([first * np.roll(second, shift) for shift in range(chips)] + [first, second])
    )


def _occupied_chips(chips: int, users: int, each: int, rng: np.random.Generator) -> Array:
    """Different chips for each user, (users, each), dealt from shuffled decks so that all chips are equally busy."""
    dealt = np.empty(-(-users * each // chips) * chips, int)
    for first in range(0, dealt.size, chips):
        deck, held = rng.permutation(chips), dealt[first - first % each : first]
        # A user whose hand runs over from the last deck must not get one of its chips again.
        rest = np.flatnonzero(~np.isin(deck, held))[: each - held.size]
        dealt[first : first + chips] = np.concatenate([deck[rest], rng.permutation(np.delete(deck, rest))])
    return dealt[: users * each].reshape(users, each)


@attrs.frozen(kw_only=True)
class CDMA(fg.Model):
    """y = A·b + noise, with each column of A a code of ±1/√N times its user's amplitude. Defaults are the paper's.

    Parameters
    ----------
    users : int
        K.
    chips : int
        N, the length of a code.
    codes : {"random", "gold"}
        Random signs, or a random choice of `gold_codes`.
    power_spread_db : float
        The strongest over the weakest user's power. The powers are evenly spaced in dB, with mean 1.
    powers : sequence of float, optional
        Each user's power, (K,), in place of `power_spread_db`.
    chips_per_user : int, optional
        Low-density spreading: each code is ±1/√d on d random chips and zero on the others, and the chips carry equal
        numbers of users, to within one. Above 65,536 entries the matrix is a scipy sparse array. By default a code
        fills all chips.
    noise_variance, snr_db, ebn0_db, assumed_variance : float, optional
        As for `Model`.

    Examples
    --------
    >>> model = CDMA(users=20, chips=127, codes="gold", power_spread_db=10, noise_variance=0.01)
    >>> sample = model.sample(seed=0)
    >>> np.array_equal(fg.infer(sample.matrix, sample.observations).estimate, sample.symbols)
    True
    """

    dimensions = ("chips", "users")
    default_iterations = 10

    users: int = fg.parameter(500, "Number of users, K.", validators.count())
    chips: int = fg.parameter(2000, "Length of a code, N.", validators.count())
    codes: Literal["random", "gold"] = fg.parameter(
        "random", "Random signs, or a random choice of Gold codes.", validators.one_of("random", "gold")
    )
    power_spread_db: float = fg.parameter(
        0.0, "Strongest over weakest user; powers are even in dB, with mean 1.", validators.within(0, 200)
    )
    powers: tuple[float, ...] | None = attrs.field(default=None, converter=attrs.converters.optional(tuple))
    chips_per_user: int | None = fg.parameter(
        None, "Chips that a user spreads over, for low-density spreading; by default all.", validators.count()
    )

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        if self.codes == "gold" and self.users > gold_codes(self.chips).shape[1]:
            raise ValueError(f"users must be at most {self.chips + 2}, the number of Gold codes of this length")
        if self.chips_per_user is not None and self.codes == "gold":
            raise ValueError("chips_per_user needs random codes, since Gold codes fill all chips")
        if self.chips_per_user is not None and self.chips_per_user > self.chips:
            raise ValueError(f"chips_per_user must be at most the {self.chips} chips, not {self.chips_per_user}")
        if self.powers is not None:
            if len(self.powers) != self.users or self.power_spread_db:
                raise ValueError(f"powers must hold one number for each of {self.users} users, with no power_spread_db")
            for power in self.powers:
                validators.check_number("powers", power, 0)

    def matrix(self, rng: np.random.Generator) -> Any:
        """The users' codes times their amplitudes, (N, K): packed if random and of unit power, sparse if mostly 0."""
        if self.chips_per_user is not None:
            return self._low_density(self.chips_per_user, rng)
        if self.codes == "gold":
            codes = rng.choice(gold_codes(self.chips), self.users, replace=False, axis=1) / np.sqrt(self.chips)
        else:
            packed = fg.PackedMatrix.random(*self.shape, rng, scale=self.chips**-0.5)
            if self._has_unit_powers:
                return packed
            codes = packed.toarray()
        return np.ascontiguousarray(codes * self._amplitudes)

    def trusted_likelihood(self) -> fg.Likelihood:
        """The paper's mistaken guess."""
        return fg.Gaussian(0.01)

    def row_energy(self, load: float) -> float:
        """The load times the users' mean power."""
        return load * (1.0 if self.powers is None else float(np.mean(self.powers)))

    def theory_obstacle(self) -> str | None:
        """None for random codes on all chips with no powers or spread given, and otherwise the reason."""
        if self.chips_per_user not in (None, self.chips):
            return "density evolution does not apply to low-density spreading, where few users meet on a chip"
        return None if self.codes == "random" and self._has_unit_powers else "it needs random codes of equal power"

    def _low_density(self, each: int, rng: np.random.Generator) -> Any:
        chips = _occupied_chips(self.chips, self.users, each, rng)
        values = rng.choice([-1.0, 1.0], chips.shape) * self._amplitudes[:, None] / np.sqrt(each)
        codes = sparse.csr_array((values.ravel(), (chips.ravel(), np.arange(self.users).repeat(each))), self.shape)
        return codes if self.chips * self.users > LARGEST_PLAIN else codes.toarray()

    @property
    def _amplitudes(self) -> Array:
        powers = 10 ** (np.linspace(0, self.power_spread_db, self.users) / 10)
        return np.asarray(np.sqrt(powers / powers.mean() if self.powers is None else self.powers))

    @property
    def _has_unit_powers(self) -> bool:
        return self.powers is None and not self.power_spread_db
