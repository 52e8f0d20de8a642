"""Compressed sensing: a sparse signal, seen through fewer measurements than it has entries."""

import attrs
import numpy as np
from scipy import fft

import factorgraph as fg
from factorgraph import Array, validators


@attrs.frozen(kw_only=True)
class Sensing(fg.Model):
    """y = A·x + noise, for a sparse x. The columns of A have unit energy on average. The detector is told nothing.

    Parameters
    ----------
    unknowns : int
        K, the length of the signal.
    measurements : int
        N.
    density : float
        The share of the signal's entries that are not zero. Those are standard normal.
    complex_signal : bool
        Whether the signal and the matrix are complex.
    condition_number : float, optional
        If given, A is rows of a cosine or Fourier transform with random signs, scaled so that its singular values
        fall geometrically by this factor. Otherwise its entries are independent and Gaussian.
    noise_variance, snr_db, assumed_variance, missing_share : float, optional
        As for `Model`.

    Examples
    --------
    >>> round(fg.DensityEvolution.of(Sensing()).run().mse, 6)
    0.00287
    """

    dimensions = ("measurements", "unknowns")
    default_noise_variance = 0.01
    default_iterations = 30

    unknowns: int = fg.parameter(1000, "Length of the signal, K.", validators.count())
    measurements: int = fg.parameter(500, "Number of measurements, N.", validators.count())
    density: float = fg.parameter(0.1, "Share of the entries that are not zero.", validators.within(0, 1, "(]"))
    complex_signal: bool = fg.parameter(False, "Whether the signal and the matrix are complex.")
    condition_number: float | None = fg.parameter(
        None, "Use a transform whose singular values span this factor.", validators.within(1, 1e8)
    )

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        if self.condition_number is not None and self.measurements > self.unknowns:
            raise ValueError("with a condition_number, measurements must be at most unknowns")

    def prior(self) -> fg.SpikeAndSlab:
        """The true density, and a variance of 1."""
        return fg.SpikeAndSlab(self.density, 1.0, is_complex=self.complex_signal)

    def assumed_prior(self) -> fg.SpikeAndSlab:
        """A sparse signal whose density and variance are to be learned."""
        return fg.SpikeAndSlab(is_complex=self.complex_signal)

    def matrix(self, rng: np.random.Generator) -> Array:
        """One A, (N, K)."""
        rows, columns = self.shape
        if (gains := self.singular_values()) is None:
            parts = rng.normal(
                0, (rows * (1 + self.complex_signal)) ** -0.5, (rows, columns * (1 + self.complex_signal))
            )
            return parts.view(complex) if self.complex_signal else parts
        chosen = np.asarray(rng.choice(columns, (rows, 1), replace=False) == np.arange(columns), float)
        transform = fft.fft(chosen, norm="ortho") if self.complex_signal else fft.idct(chosen, norm="ortho")
        return np.asarray(gains[:, None] * transform * rng.choice([-1, 1], columns))

    def singular_values(self) -> Array | None:
        """Those that `condition_number` sets."""
        if self.condition_number is None:
            return None
        values = np.geomspace(self.condition_number, 1, self.measurements)
        return np.asarray(values * np.sqrt(self.unknowns / np.sum(values**2)))
