"""Products with a packed matrix in single precision, tile by tile, where the processor has a vector permute."""

from typing import NamedTuple

import numpy as np

from ..numerics.arrays import Array
from ..numerics.compiled import compiled, inner_loop, part_of_kernel
from .packed_numpy import BYTE_BITS, TILE_GROUPS, TILE_ROWS
from .packed_tiles import (
    GROUP_TABLES,
    LANE_BYTES,
    LANES,
    add_tile,
    fill_tables,
    put_in_order,
    transpose_tile,
)

#: In bytes.
CACHE_LINE = 64


class Scratch(NamedTuple):
    #: The vector, filled up with zeros to whole tiles, so that signs beyond the matrix add nothing.
    entries: Array
    tables: Array
    sums: Array
    #: A copy of a tile that the last row cuts short, and a transposed tile.
    last_tile: Array
    transposed: Array


@part_of_kernel
def new_scratch(matrix: Array) -> Scratch:
    groups, rows = matrix.shape
    length = _in_whole_tiles(max(rows, groups * BYTE_BITS))
    tile = (TILE_GROUPS, TILE_ROWS)
    return Scratch(
        entries=_aligned_zeros(length),
        tables=_aligned_zeros(length // BYTE_BITS * GROUP_TABLES),
        sums=_aligned_zeros(length),
        last_tile=np.zeros(tile, np.uint8),
        transposed=_aligned_zeros(TILE_GROUPS * TILE_ROWS // LANE_BYTES).view(np.uint8).reshape(tile),
    )


@part_of_kernel
def _aligned_zeros(size: int) -> Array:
    """Floats that start on a cache line, so that no vector of them takes two."""
    floats = np.zeros(size + CACHE_LINE, np.float32)
    skipped = (CACHE_LINE - np.int64(floats.ctypes.data) % CACHE_LINE) // LANE_BYTES
    return floats[skipped : skipped + size]


@inner_loop
def _in_whole_tiles(length: int) -> int:
    return -(-length // TILE_ROWS) * TILE_ROWS


@inner_loop
def _prepare(vector: Array, outputs: int, scratch: Scratch) -> None:
    """Fills the tables and clears the sums."""
    length = _in_whole_tiles(vector.size)
    for i in range(vector.size):
        scratch.entries[i] = vector[i]
    for i in range(vector.size, length):
        scratch.entries[i] = 0
    for group in range(length // BYTE_BITS):
        fill_tables((scratch.entries, group * BYTE_BITS), (scratch.tables, group * GROUP_TABLES))
    for i in range(_in_whole_tiles(outputs)):
        scratch.sums[i] = 0


@inner_loop
def _tile(matrix: Array, group: int, row: int, scratch: Scratch) -> tuple[tuple[Array, int], int, int]:
    """The tile that starts here, the distance between its groups, and how many groups are left."""
    groups, rows = matrix.shape
    if row + TILE_ROWS <= rows:
        return (matrix, group * rows + row), rows, groups - group
    for j in range(min(TILE_GROUPS, groups - group)):
        for i in range(rows - row):
            scratch.last_tile[j, i] = matrix[group + j, row + i]
    return (scratch.last_tile, 0), TILE_ROWS, TILE_GROUPS


@inner_loop
def _write_sums(scratch: Scratch, out: Array) -> None:
    for place in range(0, out.size, LANE_BYTES * LANES):
        put_in_order((scratch.sums, place))
    for i in range(out.size):
        out[i] = scratch.sums[i]


@inner_loop
def forward_of_one(matrix: Array, vector: Array, out: Array, start: int, scratch: Scratch) -> None:
    """Writes A·x for as many rows as `out` holds, from row `start` on."""
    _prepare(vector, out.size, scratch)
    for group in range(0, len(matrix), TILE_GROUPS):
        for place in range(0, out.size, TILE_ROWS):
            tile, stride, groups = _tile(matrix, group, start + place, scratch)
            add_tile(tile, stride, groups, (scratch.tables, group * GROUP_TABLES), (scratch.sums, place))
    _write_sums(scratch, out)


@inner_loop
def adjoint_of_one(matrix: Array, vector: Array, out: Array, start: int, scratch: Scratch) -> None:
    """Writes Aᵀ·g for as many columns as `out` holds, from group `start` on. No transposed matrix is kept."""
    _prepare(vector, out.size, scratch)
    for place in range(0, out.size, TILE_ROWS):
        for row in range(0, vector.size, TILE_ROWS):
            tile, stride, groups = _tile(matrix, start + place // BYTE_BITS, row, scratch)
            transpose_tile(tile, stride, groups, (scratch.transposed, 0))
            tables = (scratch.tables, row // BYTE_BITS * GROUP_TABLES)
            add_tile((scratch.transposed, 0), TILE_ROWS, TILE_GROUPS, tables, (scratch.sums, place))
    _write_sums(scratch, out)


@compiled
def forward(bits: Array, vectors: Array, result: Array, start: int, stop: int) -> None:
    scratch = new_scratch(bits[0])
    for frame in range(len(vectors)):
        matrix = bits[frame % len(bits)]  # A single matrix serves every frame.
        forward_of_one(matrix, vectors[frame], result[frame, start:stop], start, scratch)


@compiled
def adjoint(bits: Array, vectors: Array, result: Array, start: int, stop: int) -> None:
    scratch = new_scratch(bits[0])
    for frame in range(len(vectors)):
        out = result[frame, BYTE_BITS * start : BYTE_BITS * stop]
        adjoint_of_one(bits[frame % len(bits)], vectors[frame], out, start, scratch)
