"""CDMA under two-peaked noise, where the paper tells 1RSB from RS."""

from collections.abc import Mapping
from typing import Literal

import attrs
import numpy as np

import factorgraph as fg
from factorgraph import Array, validators

from .cdma import CDMA


@attrs.frozen
class Series(fg.Ansatz):
    """The paper's bi-Gaussian message: a cubic in the residual d, expanded to fourth order in the offset ε.

    Parameters
    ----------
    structure : {"1rsb", "rs"}
        The replica structure whose message is expanded.
    printed : bool
        Whether the coefficients are as the paper prints them, misprints and all, except that B₂ is the mean of d².

    Examples
    --------
    >>> Series("rs", printed=True).name
    'series-rs-printed'
    """

    structure: Literal["1rsb", "rs"] = attrs.field(default="1rsb", validator=validators.one_of("1rsb", "rs"))
    printed: bool = False

    @property
    def name(self) -> str:
        """The structure after "series-", followed by "-printed" for the printed coefficients."""
        return f"series-{self.structure}" + "-printed" * self.printed

    def tune(self, smoother: fg.Smoother) -> Mapping[str, float]:
        """The series has E = F built in, so it needs only the residuals' first two moments."""
        sample, noise = smoother.sample, smoother.likelihood
        if not isinstance(noise, fg.BiGaussian):
            raise ValueError(f"the series is for the BiGaussian likelihood, not {type(noise).__name__}")
        first, second = sample.average(sample.residual), sample.average(sample.residual**2)
        narrow = noise.variance + sample.average(sample.variance)
        return {
            "W": max(second - noise.offset**2 - narrow, 0.0),
            "B1": first,
            "B2": second,
            "offset": noise.offset,
            "narrow": narrow,
        }

    def message(self, smoother: fg.Smoother, cavity: fg.Cavity, parameters: Mapping[str, float]) -> Array:
        """The cubic, at each residual."""
        b1, b2, square = parameters["B1"], parameters["B2"], parameters["offset"] ** 2
        gap = square - b1**2
        constant = -b1 / b2 + (1 if self.printed else -1) * b1 * square / b2**2
        linear = 1 / b2 + b1**2 / b2**2 - square * ((3 if self.printed else 1) * square - 2 * b1**2) / b2**3
        if self.structure == "rs":
            mismatch = (1 - b2 / parameters["narrow"]) * gap / b2**2
            constant += mismatch * b1
            linear += mismatch * 2 * (square - 2 * b1**2) / b2**2 if self.printed else 0.0
        cubic = [gap * (square - 3 * b1**2) / (3 * b2**4), b1 * gap / b2**3, linear, constant]
        return np.asarray(np.polyval(cubic, cavity.residual))


@attrs.frozen(kw_only=True)
class BiGaussianCDMA(CDMA):
    """CDMA whose noise has `noise_variance` about +`offset`, with weight (1 + `bias`)/2, or else about −`offset`.

    The detector is told a wrong variance and offset, and learns the bias. Defaults are the paper's.

    Parameters
    ----------
    users, chips : int
        K and N.
    offset : float
        ε₀, the true distance of each peak from zero.
    bias : float
        r₀, the true weight of the upper peak less that of the lower.
    assumed_variance, assumed_offset : float
        The variance of a peak and the offset ε, as the detector is told them.
    codes, power_spread_db, powers
        As for `CDMA`.
    noise_variance, snr_db, ebn0_db : float, optional
        As for `Model`. The variance is that of one peak, while the two ratios count the offset's power too.

    Examples
    --------
    >>> BiGaussianCDMA().assumed_likelihood()
    BiGaussian(variance=0.01, offset=0.2, bias=None)
    """

    default_ansatze = ("1rsb", "rs")

    users: int = fg.parameter(250, "Number of users, K.", validators.count())
    chips: int = fg.parameter(1000, "Length of a code, N.", validators.count())
    offset: float = fg.parameter(0.06, "True distance of each peak from zero, ε₀.", validators.non_negative)
    bias: float = fg.parameter(
        0.6, "True weight of the upper peak less that of the lower, r₀.", validators.within(-1, 1)
    )
    assumed_variance: float = fg.parameter(
        0.01, "Variance of a peak, as the detector is told.", validators.non_negative
    )
    assumed_offset: float = fg.parameter(0.2, "Offset that the detector is told, ε.", validators.non_negative)

    def true_likelihood(self) -> fg.Likelihood:
        """The two true peaks."""
        variance = self.true_noise_variance()
        if self.snr_db is not None or self.ebn0_db is not None:
            # A signal-to-noise ratio counts all of the noise's power, the offset's too.
            variance -= self.offset**2
            if variance < 0:
                raise ValueError("the offset alone has more power than this signal-to-noise ratio allows")
        return fg.BiGaussian(variance, self.offset, self.bias)

    def assumed_likelihood(self) -> fg.Likelihood:
        """The two peaks that the detector is told, with their bias left to be learned."""
        return fg.BiGaussian(self.assumed_variance, self.assumed_offset)

    def ansatze(self) -> Mapping[str, fg.Ansatz]:
        """The usual ansätze, and the four forms of `Series`."""
        series = (Series("1rsb"), Series("rs"), Series("1rsb", printed=True), Series("rs", printed=True))
        return {**super().ansatze(), **{ansatz.name: ansatz for ansatz in series}}
