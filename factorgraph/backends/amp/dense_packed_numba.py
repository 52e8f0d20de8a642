"""The compiled dense iteration on packed signs, in single precision."""

import numpy as np

from ...matrices.packed_tiles_numba import Scratch, adjoint_of_one, forward_of_one, new_scratch
from ...numerics.arrays import Array
from ...numerics.compiled import compiled_on_use, inner_loop
from .dense_numba import LastStep, Problem, run_frames


@inner_loop
def _products(matrix: Array, m: Array, y: Array, u: Array, sums: Array, scratch: tuple[Scratch, Array]) -> None:
    tiles, by_row = scratch
    if m[0].any():
        forward_of_one(matrix, m[0], by_row, 0, tiles)
    else:  # As at the first step.
        by_row[:] = 0
    for i in range(y.size):
        u[i] += by_row[i]
        by_row[i] = y[i] - u[i]
    adjoint_of_one(matrix, by_row, sums[0], 0, tiles)


@compiled_on_use("the dense iteration on packed signs")
def iterate(problem: Problem, outcome: LastStep, start: int, stop: int, trace: Array) -> int:
    scratch = (new_scratch(problem.matrices[0]), np.empty(problem.observations.shape[1], np.float32))
    return run_frames(problem, outcome, range(start, stop), trace, _products, scratch)
