"""A named problem: how to draw it, and what the detector is told."""

import inspect
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import attrs
import numpy as np
import numpy.typing as npt

from ..ansatz import Ansatz
from ..ansatz.named import NAMED_ANSATZE
from ..factors import SymbolFactor
from ..factors.placing import as_factors, draw_with_factors
from ..graph.factor_graph import FactorGraph
from ..likelihoods import AdditiveNoise, Gaussian, Likelihood
from ..matrices.inputs import AnyMatrix
from ..matrices.packed import PackedMatrix, UncompiledMatrix
from ..numerics import checks
from ..numerics.arrays import Array, Seed, in_precision
from ..pilots import UnknownMatrix
from ..priors import ContinuousPrior
from ..priors.binary import FAIR_SIGNS

#: A larger ±1 matrix must stay packed, since this many entries take 8 GiB in double precision.
MOST_UNPACKED_ENTRIES = 2**30
#: Levels in dB are limited to ± this, so that the power ratio fits even single precision.
MOST_DECIBELS = 300
#: Rounding has moved an observation off an atom if its log-probability changes by more than this.
ATOM_TOLERANCE = 1e-3


def parameter(default: Any, help: str, validator: Any = None) -> Any:
    """An attrs field of a `Model`, with the text that describes its command-line flag.

    Parameters
    ----------
    default : object
        The field's default. If it is None, the value None skips the validator.
    help : str
        The flag's description.
    validator : callable, optional
        An attrs validator, such as those of `fg.validators`.

    Returns
    -------
    attrs field
        To assign in the class's body.

    Examples
    --------
    >>> @attrs.frozen
    ... class Settings:
    ...     users: int = parameter(500, "Number of users.")
    >>> Settings().users
    500
    """
    if validator is not None and default is None:
        validator = attrs.validators.optional(validator)
    return attrs.field(default=default, validator=validator, metadata={"help": help})


def _some_factors(factors: Any) -> tuple[SymbolFactor, ...] | None:
    return as_factors(factors) or None


@attrs.frozen(eq=False, repr=False)
class Sample:
    """One draw of a model.

    Attributes
    ----------
    matrix : array, scipy sparse matrix or PackedMatrix
        A, (N, K).
    symbols : array
        The true b, (…, K).
    observations : array
        y, (…, N).

    Examples
    --------
    >>> from factorgraph_models import CDMA
    >>> CDMA(users=3, chips=8).sample(seed=0, frames=2)
    Sample(matrix (8, 3), symbols (2, 3), observations (2, 8))
    """

    matrix: Any
    symbols: Array
    observations: Array

    def __repr__(self) -> str:
        parts = (f"{name} {value.shape}" for name, value in attrs.asdict(self, recurse=False).items())
        return f"Sample({', '.join(parts)})"


@attrs.frozen(kw_only=True)
class Model(ABC):
    """A problem to simulate and to predict.

    Its attrs fields become flags and can be swept. A subclass names the two fields that hold N and K in `dimensions`,
    and supplies `matrix`. By default the symbols are ±1, the columns have unit energy, and the noise is Gaussian of a
    level that the detector is not told.

    Parameters
    ----------
    noise_variance : float, optional
        The true noise variance E|n|². Give at most one of this, `snr_db` and `ebn0_db`; with none, it is the class's
        `default_noise_variance`.
    snr_db : float, optional
        Signal over noise power of one observation, in dB.
    ebn0_db : float, optional
        The received energy of one bit over N₀, in dB.
    assumed_variance : float, optional
        The noise variance that the detector is told.
    missing_share : float
        The chance that an observation is missing, and so masked.
    factors : sequence of SymbolFactor, optional
        Factors on the symbols, which are drawn to obey them. The detector is told of them.

    Examples
    --------
    >>> @attrs.frozen
    ... class Sensing(Model):
    ...     dimensions = ("sensors", "sources")
    ...     sensors: int = 40
    ...     sources: int = 10
    ...     def matrix(self, rng):
    ...         return rng.standard_normal(self.shape) / np.sqrt(self.sensors)
    >>> Sensing(snr_db=10).true_likelihood()
    Gaussian(variance=0.025)
    """

    dimensions: ClassVar[tuple[str, str]]
    default_noise_variance: ClassVar[float] = 0.25
    default_iterations: ClassVar[int] = 50
    #: The names of the ansätze to run when none is chosen; with none, `fg.infer`'s own choice.
    default_ansatze: ClassVar[tuple[str, ...]] = ()
    #: False if no symbols made the observations. A sweep then counts those that an estimate does not explain.
    has_true_symbols: ClassVar[bool] = True
    #: True if the question is which symbols of a sparse signal are not zero. A sweep then counts the wrong calls.
    detects_support: ClassVar[bool] = False

    noise_variance: float | None = parameter(None, "True noise variance E|n|².", checks.non_negative)
    snr_db: float | None = parameter(
        None, "Signal over noise power of one observation, in dB.", checks.within(-MOST_DECIBELS, MOST_DECIBELS)
    )
    ebn0_db: float | None = parameter(
        None, "Received energy of one bit over N₀, in dB.", checks.within(-MOST_DECIBELS, MOST_DECIBELS)
    )
    assumed_variance: float | None = parameter(None, "Noise variance that the detector is told.", checks.non_negative)
    missing_share: float = parameter(0.0, "Chance that an observation is missing.", checks.within(0, 1, "[)"))
    # A private field, so that a subclass can still have a member called `factors`.
    _factors: tuple[SymbolFactor, ...] | None = attrs.field(
        default=None,
        alias="factors",
        converter=_some_factors,
        repr=False,
        metadata={"stored_if_given": True},
    )

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        fields = inspect.get_annotations(cls)
        if "factors" in fields and "_factors" not in fields:  # A subclass's own field takes the argument over.
            cls.__annotations__ = {**fields, "_factors": Any}
            cls._factors = attrs.field(default=None, init=False, eq=False, repr=False, alias="_factors")

    def __new__(cls, *args: object, **kwargs: object) -> Self:
        return checks.new_if_decorated(cls, has_arguments=False)

    def __attrs_post_init__(self) -> None:
        given_levels = [level for level in (self.noise_variance, self.snr_db, self.ebn0_db) if level is not None]
        if len(given_levels) > 1:
            raise ValueError("give only one of noise_variance, snr_db and ebn0_db")
        if self.ebn0_db is not None and isinstance(self.prior(), ContinuousPrior):
            raise ValueError("a continuous prior has no bits, and so no ebn0_db; give snr_db")

    @abstractmethod
    def matrix(self, rng: np.random.Generator) -> AnyMatrix:
        """One matrix from the ensemble.

        Parameters
        ----------
        rng : numpy.random.Generator
            The only source of randomness to use.

        Returns
        -------
        array, scipy sparse matrix or PackedMatrix
            A, (N, K).
        """

    def unknown_matrix(self) -> UnknownMatrix | None:
        """The pilots, if the detector is not told the matrix; by default None.

        They must have a mask, `where`, which fixes the size of a block. A sample is then one block, and `matrix` may
        return one for each of its frames, ``(*block, N, K)``.
        """
        return None

    def prior(self) -> Any:
        """The symbols' alphabet and probabilities, or a `ContinuousPrior`; by default ±1, equally likely."""
        return FAIR_SIGNS

    def assumed_prior(self) -> Any:
        """The prior that the detector is given; by default the true one."""
        return self.prior()

    def symbol_factors(self) -> tuple[SymbolFactor, ...]:
        """The factors beside the rows; by default those given as `factors`."""
        return self._factors or ()

    def true_likelihood(self) -> Likelihood:
        """The teacher's noise, which makes the observations."""
        return Gaussian(self.true_noise_variance())

    def assumed_likelihood(self) -> Likelihood:
        """The student's noise, which the detector is given."""
        return Gaussian(self.assumed_variance)

    def trusted_likelihood(self) -> Likelihood:
        """What `BP` and `Survey`, which trust a noise level, are told when the assumed likelihood leaves it open."""
        return Gaussian(self.true_noise_variance())

    def likelihood_for(self, ansatz: Ansatz | None) -> Likelihood:
        """The likelihood that a detector is given.

        Parameters
        ----------
        ansatz : Ansatz or None
            The detector's ansatz.

        Returns
        -------
        Likelihood
            `assumed_likelihood`, or `trusted_likelihood` if that is an unknown Gaussian and the ansatz trusts it.
        """
        assumed = self.assumed_likelihood()
        if ansatz and ansatz.trusts_likelihood and assumed == Gaussian():
            return self.trusted_likelihood()
        return assumed

    def ansatze(self) -> Mapping[str, Ansatz]:
        """The ansätze that can be chosen by name."""
        return dict(NAMED_ANSATZE)

    def row_energy(self, load: float) -> float:
        """The mean of Σ_k |A|², on which the theory, `snr_db` and `ebn0_db` rely.

        Parameters
        ----------
        load : float
            β = K/N, which need not be the model's own.

        Returns
        -------
        float
            By default β, the row energy of columns with unit energy.
        """
        return load

    def singular_values(self) -> Array | None:
        """All min(N, K), if the matrix has these and random singular vectors. The theory is then that of `vamp`."""
        return None

    def theory_obstacle(self) -> str | None:
        """Why density evolution, which assumes independent entries of one variance, does not describe this model."""
        if self.unknown_matrix() is not None:
            return "it needs a matrix that is known, and this one is learned from pilots"
        return None

    @property
    def is_complex(self) -> bool:
        """Whether the observations are complex."""
        return bool(self.prior().is_complex)

    @property
    def shape(self) -> tuple[int, int]:
        """(N, K)."""
        rows = getattr(self, self.dimensions[0])
        columns = getattr(self, self.dimensions[1])
        return rows, columns

    @property
    def load(self) -> float:
        """β = K/N."""
        rows, columns = self.shape
        return columns / rows

    def at_load(self, load: float) -> Self:
        """This model with N changed to come nearest to a load.

        Parameters
        ----------
        load : float
            β = K/N, above 0.
        """
        checks.check_number("load", load, 0, ends="(]")
        rows = max(round(self.shape[1] / load), 1)
        changes: dict[str, Any] = {self.dimensions[0]: rows}
        return attrs.evolve(self, **changes)

    def true_noise_variance(self) -> float:
        """The noise variance, however it was given."""
        load = self.load
        if self.snr_db is not None:
            signal_power = self.row_energy(load) * self.prior().power
            return float(signal_power / _from_decibels(self.snr_db))
        if self.ebn0_db is not None:
            prior = self.prior()
            column_energy = self.row_energy(load) / load
            bit_energy = column_energy * prior.power / np.log2(len(prior.points))
            n0 = float(bit_energy / _from_decibels(self.ebn0_db))
            # A complex observation carries N₀, and a real one N₀/2.
            return n0 if self.is_complex else n0 / 2
        if self.noise_variance is not None:
            return self.noise_variance
        return self.default_noise_variance

    def sample(
        self, seed: Seed, *, frames: int | None = None, dtype: npt.DTypeLike = np.float64, packed: bool = False
    ) -> Sample:
        """Draw a matrix, symbols and observations.

        Parameters
        ----------
        seed : int, SeedSequence or Generator
            The source of all three.
        frames : int, optional
            Draw this many symbol and observation vectors, B, on the one matrix.
        dtype : data-type
            The precision of the matrix and the observations. These stay in double precision if rounding would move
            one off a value that has a probability of its own, such as a clipping level.
        packed : bool
            Whether to leave a ±1 matrix as a `PackedMatrix`, with the same entries.

        Returns
        -------
        Sample
            The matrix (N, K), with symbols (K,) and observations (N,), or with (B, K) and (B, N). A block with
            pilots has its data frames' symbols, (D, K), and the observations of all its frames, ``(*block, N)``.
        """
        if frames is not None:
            checks.check_count("frames", frames)
        rng = np.random.default_rng(seed)
        matrix = self.matrix(rng)
        unknown = self.unknown_matrix()
        due = (*_places(unknown).shape, *self.shape) if unknown is not None and unknown.varies else self.shape
        if matrix.shape != due:
            raise ValueError(f"{type(self).__name__}.matrix returned shape {matrix.shape} where {due} was due")
        if unknown is None:
            symbols = _draw_symbols(self, frames, rng)
            field = _noiseless_field(matrix, symbols, packed)
        else:
            check_has_no_frames(frames)
            symbols, field = _draw_block(self, unknown, matrix, rng)
        matrix = _as_requested(matrix, dtype, packed)
        observations = _draw_observations(self.true_likelihood(), field, self.is_complex, dtype, rng)
        if self.missing_share:
            is_missing = rng.random(observations.shape) < self.missing_share
            observations = np.ma.masked_array(observations, is_missing)
        return Sample(matrix, symbols, observations)

    def graph(self, sample: Sample) -> FactorGraph:
        """The detector's view of a sample.

        Parameters
        ----------
        sample : Sample
            A draw of this model.

        Returns
        -------
        FactorGraph
            Its matrix and observations, with the assumed prior and likelihood. Of a block with pilots, its data
            frames under the true matrix.
        """
        matrix = sample.matrix
        observations = sample.observations
        if (unknown := self.unknown_matrix()) is not None:
            is_data = ~_places(unknown)
            observations = observations[is_data]
            if unknown.varies:
                matrix = matrix[is_data]
        return FactorGraph(
            matrix, observations, self.assumed_prior(), self.assumed_likelihood(), factors=self.symbol_factors()
        )


def check_has_no_frames(frames: int | None) -> None:
    if frames is not None:
        raise ValueError("a model with pilots fixes how many frames share a matrix; leave frames out")


def _places(unknown: UnknownMatrix) -> Array:
    if unknown.where is None:
        raise ValueError("a model's unknown_matrix needs a mask, where, to fix the size of a block")
    return unknown.where


def _draw_block(model: Model, unknown: UnknownMatrix, matrix: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """The data frames' symbols, and every frame's A·b."""
    where = _places(unknown)
    symbols = _draw_symbols(model, int(np.sum(~where)), rng)
    sent = np.empty((*where.shape, matrix.shape[-1]), np.result_type(symbols, unknown.pilots))
    sent[where] = unknown.pilots
    sent[~where] = symbols
    return symbols, np.matvec(matrix, sent)


def _from_decibels(level: float) -> float:
    return 10 ** (level / 10)


def _draw_symbols(model: Model, frames: int | None, rng: np.random.Generator) -> Array:
    prior = model.prior()
    columns = model.shape[1]
    shape = (columns,) if frames is None else (frames, columns)
    if factors := model.symbol_factors():
        return draw_with_factors(factors, prior, shape, rng)
    symbols: Array = prior.draw(rng, shape) if isinstance(prior, ContinuousPrior) else prior.sample(rng, shape)
    return symbols


def _noiseless_field(matrix: AnyMatrix, symbols: Array, stays_packed: bool) -> Array:
    """A·b for each frame."""
    if isinstance(matrix, PackedMatrix):
        frame_shape = symbols.shape[:-1]
        if not stays_packed and math.prod(matrix.shape) <= MOST_UNPACKED_ENTRIES:  # Unpacking will cost more.
            matrix = UncompiledMatrix(matrix.bits, matrix.columns, matrix.scale)
        return np.asarray(matrix.forward(np.atleast_2d(symbols))).reshape(*frame_shape, -1)
    field: Array = symbols @ matrix.T
    return field


def _as_requested(matrix: AnyMatrix, dtype: npt.DTypeLike, packed: bool) -> AnyMatrix:
    """The matrix in this precision, or still packed if it is and may stay so."""
    if not isinstance(matrix, PackedMatrix):
        return _cast(matrix, dtype)
    if packed:
        return matrix
    if math.prod(matrix.shape) > MOST_UNPACKED_ENTRIES:
        raise ValueError(f"a plain matrix holds at most {MOST_UNPACKED_ENTRIES:,} entries; pass packed=True")
    return matrix.toarray(dtype)


def _draw_observations(
    noise: Likelihood, field: Array, is_complex: bool, dtype: npt.DTypeLike, rng: np.random.Generator
) -> Array:
    if is_complex:
        field = field + 0j  # A real field would be given real noise.
    exact = noise.observe(field, rng)
    rounded = _cast(exact, dtype)
    if _rounds_an_atom(noise, exact.real, rounded.real, field.real):
        return exact
    return rounded


def _cast(values: Array, dtype: npt.DTypeLike) -> Array:
    return values.astype(in_precision(dtype, np.iscomplexobj(values)), copy=False)


def _rounds_an_atom(noise: Likelihood, exact: Array, rounded: Array, field: Array) -> bool:
    """Whether rounding moves an observation off an atom: a value that has a probability of its own."""
    if isinstance(noise, AdditiveNoise) or np.array_equal(exact, rounded):
        return False
    # An atom shows as a value that occurs more than once.
    ordered = np.sort(exact, axis=None)
    has_repeats = (ordered[1:] == ordered[:-1]).any()
    if not has_repeats:
        return False
    before = noise.log_probability(exact.astype(float), field)
    after = noise.log_probability(rounded.astype(float), field)
    return not np.allclose(before, after, rtol=ATOM_TOLERANCE, atol=ATOM_TOLERANCE)
