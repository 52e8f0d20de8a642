"""NumPy's .npy and .npz files."""

import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import IO

from numpy.lib import format as npy

from .errors import Refusal
from .variables import NUMERIC_KINDS, UNNAMED, Array, Variable

Opener = Callable[[], IO[bytes]]


def npy_variables(path: Path) -> dict[str, Variable]:
    variable = _declared(lambda: path.open("rb"))
    if variable.dtype.kind not in NUMERIC_KINDS:
        raise Refusal(f"holds values of type {variable.dtype}, not numbers; save np.asarray(values, float)")
    return {UNNAMED: variable}


def npz_variables(archive: zipfile.ZipFile) -> dict[str, Variable]:
    members = [name for name in archive.namelist() if name.endswith(".npy")]
    if not members:
        raise Refusal("is a workbook or a zip archive with no NumPy array; save the sheet as CSV, or unpack it")
    if {"format.npy", "shape.npy", "data.npy"} <= set(members):
        raise Refusal("holds a SciPy sparse matrix; save matrix.toarray() with np.save, or use scipy.io.savemat")
    declared = {name.removesuffix(".npy"): _declared(partial(archive.open, name)) for name in members}
    return {name: variable for name, variable in declared.items() if variable.dtype.kind in NUMERIC_KINDS}


def _declared(opener: Opener) -> Variable:
    with opener() as stream:
        read_header = npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
        shape, _, dtype = read_header(stream)
    return Variable(shape, dtype, partial(_load, opener))


def _load(opener: Opener) -> Array:
    with opener() as stream:
        values = npy.read_array(stream, allow_pickle=False)
        if stream.read(1):
            raise Refusal("has more data after its array; save each array once, to a file or a name of its own")
    return values
