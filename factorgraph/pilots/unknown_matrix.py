"""The pilots of a block, and blocks of observations laid out for them."""

import math
from typing import Any, NamedTuple

import attrs
import numpy as np

from ..likelihoods.covariance_fit import FRAMES_A_ROW
from ..matrices import inputs
from ..numerics.arrays import SAME_ARRAY, Array, read_only

#: A matrix varies over at most this many axes.
MOST_VARYING_AXES = 2
#: Each frame is detected with a matrix of its own, and several such arrays are held at once.
MOST_ENTRIES = 2**25
#: Once each user's pilots have unit energy, a singular value below this share of the largest counts as zero.
LEAST_SINGULAR_SHARE = 1e-6


def _as_pilots(values: Any) -> Array:
    pilots = inputs.as_numbers("pilots", values)
    if pilots.ndim < 2 or not pilots.size:
        raise ValueError(f"pilots has shape {pilots.shape}, and must be (P, K); for one user pass pilots[:, None]")
    inputs.check_finite("pilots", pilots, "a user that is silent sends 0")
    return read_only(pilots, np.result_type(pilots, float))


def _as_mask(values: Any) -> Array | None:
    if values is None:
        return None
    mask = inputs.as_numbers("where", values)
    if not mask.ndim or not np.isin(mask, (0, 1)).all():
        raise ValueError("where must be a mask over the block's frames, true at the pilots' places, and not indices")
    return read_only(mask, bool)


@attrs.frozen(repr=False)
class UnknownMatrix:
    """Stands in `infer` for a matrix that is known only through some frames of known symbols, the pilots.

    The matrix and the noise are learned along with the symbols, from all frames of a block. The observations are
    ``(…, *block, N)``, pilot frames included, and their leading axes are separate blocks. The result has the beliefs of
    the data frames, (…, data frames, K), in row-major order, and the learned `Result.matrix`.

    Parameters
    ----------
    pilots : array_like
        The symbols of the pilot frames, (P, K), or (…, P, K) if the blocks differ. Any values will do, zeros too.
    where : array_like of bool, optional
        The pilots' places on the block's axes, such as (symbols, subcarriers), taken in row-major order. By default a
        block has one axis, and the pilots come first.
    varies : bool
        Whether the matrix changes smoothly along the block's one or two axes. How fast it does is learned.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> channel, sent = rng.standard_normal((8, 2)), rng.choice([-1, 1], (50, 2))
    >>> sent[:2] = [[1, 1], [1, -1]]
    >>> y = sent @ channel.T + rng.normal(0, 0.3, (50, 8))
    >>> result = fg.infer(UnknownMatrix(sent[:2]), y)
    >>> np.array_equal(result.estimate, sent[2:]), result.matrix.shape
    (True, (8, 2))
    """

    pilots: Array = attrs.field(converter=_as_pilots, eq=SAME_ARRAY, hash=False)
    where: Array | None = attrs.field(default=None, converter=_as_mask, eq=SAME_ARRAY, hash=False, kw_only=True)
    varies: bool = attrs.field(default=False, kw_only=True)

    def __attrs_post_init__(self) -> None:
        if not isinstance(self.varies, bool | np.bool_):
            raise ValueError(f"varies must be True or False, not {self.varies!r}")
        if self.where is not None:
            _check_mask(self.where, self.pilots, self.varies)
        check_tells_users_apart(self.pilots, "the pilots")

    def __repr__(self) -> str:
        count, users = self.pilots.shape[-2:]
        places = "" if self.where is None else f", where=<{self.where.shape}>"
        varies = ", varies=True" if self.varies else ""
        return f"{type(self).__name__}(<{count} pilot frames of {users} symbols>{places}{varies})"


def _check_mask(where: Array, pilots: Array, varies: bool) -> None:
    count = pilots.shape[-2]
    if where.sum() != count:
        raise ValueError(f"where marks {where.sum()} places, but pilots of shape {pilots.shape} fill {count}")
    if where.all():
        raise ValueError("where marks every frame as a pilot, which leaves no data frame")
    if varies and where.ndim > MOST_VARYING_AXES:
        raise ValueError(
            f"a matrix varies over one or two axes, and where has {where.ndim}; leave the others out of it"
        )


def check_tells_users_apart(pilots: Array, what: str) -> None:
    count, users = pilots.shape[-2:]
    lengths = np.linalg.norm(pilots, axis=-2, keepdims=True)
    if count < users:
        cause = f"there are {count} frames for {users} users (pilots is frames × users)"
    elif not lengths.all():
        cause = f"user {np.argwhere(lengths == 0)[0, -1]} sends none"
    elif (rank := np.min(np.linalg.matrix_rank(pilots / lengths, rtol=LEAST_SINGULAR_SHARE))) < users:
        cause = f"their rank is {rank}, and there are {users} users"
    else:
        return
    raise ValueError(f"{what} cannot tell the users apart: {cause}")


class Blocks(NamedTuple):
    """B blocks of T frames each, in double precision."""

    #: (B, T, N), and 0 where missing.
    observations: Array
    #: (B, T, N); None if none is missing.
    present: Array | None
    #: (B, P, K).
    pilots: Array
    #: (1, T): which frames are pilots.
    is_pilot: Array
    #: The axes that B and T stand for.
    leading_shape: tuple[int, ...]
    block_shape: tuple[int, ...]

    @classmethod
    def of(cls, unknown: UnknownMatrix, observations: Array, is_complex: bool) -> "Blocks":
        """`is_complex` says whether the symbols are."""
        where = _places(unknown, observations.shape)
        if (is_complex or unknown.pilots.imag.any()) and not np.iscomplexobj(observations):
            raise ValueError("the prior or the pilots are complex, but the observations are real; pass complex ones")
        leading_shape = observations.shape[: -where.ndim - 1]
        dtype = np.result_type(observations, float)
        y = np.ma.filled(observations, 0).reshape(-1, where.size, observations.shape[-1]).astype(dtype)
        present = ~np.ma.getmaskarray(observations).reshape(y.shape) if np.ma.is_masked(observations) else None
        pilots = _for_each_block(unknown.pilots, leading_shape)
        pilots = pilots.astype(dtype) if dtype.kind == "c" else pilots.real
        blocks = cls(y, present, pilots, where.reshape(1, -1), leading_shape, where.shape)
        blocks.check()
        return blocks

    @property
    def pilot_frames(self) -> Array:
        return np.flatnonzero(self.is_pilot)

    @property
    def data_frames(self) -> Array:
        return np.flatnonzero(~self.is_pilot)

    def has_frames_for_colour(self, pool: bool) -> bool:
        """Whether enough are left for a covariance, once each block has spent K on its matrix."""
        blocks, frames, rows = self.observations.shape
        spare = frames - self.pilots.shape[2]
        return bool((blocks * spare if pool else spare) >= FRAMES_A_ROW * rows)

    def check(self) -> None:
        entries = self.observations.size * self.pilots.shape[2]
        if entries > MOST_ENTRIES:
            raise ValueError(
                f"an unknown matrix takes at most {MOST_ENTRIES:,} entries over all frames, and this has {entries:,}; "
                "pass fewer blocks in a call, or shorter ones"
            )
        if self.present is not None:
            is_heard = self.present[:, self.pilot_frames].any(axis=2, keepdims=True)
            check_tells_users_apart(self.pilots * is_heard, "the pilots whose frames are not masked")
            if not self.present[:, self.data_frames].any():
                raise ValueError("every data frame is masked, so there is nothing to infer")
        if not self.observations[:, self.pilot_frames].any(axis=(1, 2)).all():
            raise ValueError("a block's observations are all zero at the pilots, so its matrix cannot be learned")


def _places(unknown: UnknownMatrix, shape: tuple[int, ...]) -> Array:
    """The mask, once it is known to fit observations of this shape."""
    count = unknown.pilots.shape[-2]
    if not math.prod(shape):
        raise ValueError(f"observations has shape {shape}: there are no frames")
    if unknown.where is None:
        if len(shape) < 2 or shape[-2] <= count:
            raise ValueError(
                f"observations of shape {shape} leave no data frame after {count} pilot frames; "
                "they must be (…, frames, N), with the pilot frames first"
            )
        return np.asarray(np.arange(shape[-2]) < count)
    if shape[:-1][-unknown.where.ndim :] != unknown.where.shape:
        due = ", ".join(map(str, unknown.where.shape))
        raise ValueError(
            f"where has shape {unknown.where.shape}, which does not fit observations of shape {shape}; "
            f"they must be (…, {due}, N), with the antennas last"
        )
    return np.asarray(unknown.where)


def _for_each_block(pilots: Array, leading_shape: tuple[int, ...]) -> Array:
    own = pilots.shape[-2:]
    try:
        return np.broadcast_to(pilots, (*leading_shape, *own)).reshape(-1, *own)
    except ValueError:
        raise ValueError(
            f"pilots has shape {pilots.shape}, whose leading axes do not fit the blocks of the observations, "
            f"{leading_shape}"
        ) from None
