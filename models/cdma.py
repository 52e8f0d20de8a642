"""Code-division multiple access: K users send one bit each, spread over N chips."""

from functools import lru_cache
from typing import Literal

import attrs
import numpy as np

import factorgraph as fg
from factorgraph import Array, validators

#: For each register length, the feedback taps of one maximal-length sequence.
TAPS = {3: [2], 5: [3], 6: [5], 7: [6], 9: [5], 10: [7], 11: [9]}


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

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        if self.codes == "gold" and self.users > gold_codes(self.chips).shape[1]:
            raise ValueError(f"users must be at most {self.chips + 2}, the number of Gold codes of this length")
        if self.powers is not None:
            if len(self.powers) != self.users or self.power_spread_db:
                raise ValueError(f"powers must hold one number for each of {self.users} users, with no power_spread_db")
            for power in self.powers:
                validators.check_number("powers", power, 0)

    def matrix(self, rng: np.random.Generator) -> Array | fg.PackedMatrix:
        """The users' codes times their amplitudes, (N, K); packed if they are random and of unit power."""
        if self.codes == "gold":
            codes = rng.choice(gold_codes(self.chips), self.users, replace=False, axis=1) / np.sqrt(self.chips)
        else:
            packed = fg.PackedMatrix.random(*self.shape, rng, scale=self.chips**-0.5)
            if self._has_unit_powers:
                return packed
            codes = packed.toarray()
        powers = 10 ** (np.linspace(0, self.power_spread_db, self.users) / 10)
        return np.ascontiguousarray(codes * np.sqrt(powers / powers.mean() if self.powers is None else self.powers))

    def trusted_likelihood(self) -> fg.Likelihood:
        """The paper's mistaken guess."""
        return fg.Gaussian(0.01)

    def row_energy(self, load: float) -> float:
        """The load times the users' mean power."""
        return load * (1.0 if self.powers is None else float(np.mean(self.powers)))

    def theory_obstacle(self) -> str | None:
        """None for random codes with no powers or spread given, and otherwise the reason."""
        return None if self.codes == "random" and self._has_unit_powers else "it needs random codes of equal power"

    @property
    def _has_unit_powers(self) -> bool:
        return self.powers is None and not self.power_spread_db
