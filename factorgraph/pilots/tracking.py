"""Following a varying matrix outwards from pilots that cover only part of a block, such as a preamble.

Far from the pilots, data fit as well with the matrix turned. So frames are heard only within a *span* about the pilots,
which grows by as far as the matrix that they gave can be trusted.
"""

import numpy as np

from ..numerics.arrays import Array
from . import spectra
from .tiles import Tiling
from .varying import VaryingMatrix, centroids

#: A span grows on either side by this share of its length, and by at least so many frames,
GROWTH = 0.5
LEAST_GROWTH = 4
#: after this many rounds, in which the matrix catches up with the new frames.
ROUNDS_A_SPAN = 3
#: Until a span is whole, the matrix is allowed a spread of at least this many cycles over it. A wider one would fit
#: wrong decisions at the span's edge.
SPREAD_OVER_SPAN = 0.03
#: A shorter span than this says too little of the centres to move them.
LEAST_CENTRED = 32


def first_spans(pilot_frames: Array, tiling: Tiling, blocks: int) -> Array:
    """The pilots' first and last place on each axis, (B, 2 axes, 2), or the whole axis if it is within reach."""
    places = tiling.places(pilot_frames)
    spans = np.tile(np.column_stack([places.min(axis=0), places.max(axis=0)]), (blocks, 1, 1))
    reached = grown(spans, tiling)
    return np.where(are_partial(reached, tiling)[..., None], spans, reached)


def grown(spans: Array, tiling: Tiling) -> Array:
    """Of spans (B, 2, 2)."""
    growth = np.maximum((GROWTH * _lengths(spans)).astype(int), LEAST_GROWTH)
    first = np.maximum(spans[..., 0] - growth, 0)
    last = np.minimum(spans[..., 1] + growth, np.subtract(tiling.grid, 1))
    return np.stack([first, last], axis=-1)


def are_partial(spans: Array, tiling: Tiling) -> Array:
    """On each axis, (B, 2)."""
    return np.asarray(_lengths(spans) < tiling.grid)


def frames_within(spans: Array, tiling: Tiling) -> Array:
    """A mask, (B, T)."""
    places = tiling.places(np.arange(tiling.grid[0] * tiling.grid[1]))
    return np.asarray(np.all((spans[:, None, :, 0] <= places) & (places <= spans[:, None, :, 1]), axis=2))


def widened(prior: VaryingMatrix, spans: Array) -> VaryingMatrix:
    """So that it allows for what a short span cannot show, the error of its centres among that."""
    allowed = np.floor(spectra.step_of(SPREAD_OVER_SPAN / _lengths(spans))).astype(int)
    steps = np.where(are_partial(spans, prior.tiling)[:, None], np.minimum(prior.steps, allowed[:, None]), prior.steps)
    return prior._replace(steps=steps)


def followed(prior: VaryingMatrix, white_mean: Array, heard: Array, spans: Array) -> VaryingMatrix:
    """The prior for longer `spans`, from matrices (B, T, N, K) that rest on the frames within those `heard`."""
    tiling = prior.tiling
    centres = prior.centres
    if np.iscomplexobj(white_mean):
        found = centroids(white_mean * frames_within(heard, tiling)[..., None, None], tiling)
        centres = np.where(_lengths(heard)[:, None] >= np.minimum(LEAST_CENTRED, tiling.grid), found, centres)
    narrower = np.round(spectra.STEPS_AN_OCTAVE * np.log2(_lengths(spans) / _lengths(heard))).astype(int)
    narrowest = [spectra.narrowest_step(length) for length in tiling.shape]
    return widened(prior._replace(centres=centres, steps=np.minimum(prior.steps + narrower[:, None], narrowest)), spans)


def _lengths(spans: Array) -> Array:
    return np.asarray(spans[..., 1] - spans[..., 0] + 1)
