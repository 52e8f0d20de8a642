"""Writing the result of an inference."""

import csv
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..numerics.foreign import as_array
from .atomic import atomic_path, check_destination
from .errors import FileError
from .strict_json import to_json
from .variables import NUMERIC_KINDS, Array

PathName = str | os.PathLike[str]


def check_output(path: PathName, inputs: Iterable[PathName]) -> None:
    """Refuse, before any work is done, a path that `write_result` would refuse.

    Parameters
    ----------
    path : str or path
        The file to be written.
    inputs : iterable of str or path
        Files that must not be overwritten.

    Raises
    ------
    FileError
        If the suffix is unknown, the folder is missing or not writable, or the path is one of `inputs`, by any name or
        link.

    Examples
    --------
    >>> check_output("link.npz", inputs=["link.npz"])
    Traceback (most recent call last):
    factorgraph.files.errors.FileError: link.npz: would overwrite the input link.npz; choose another name for --out
    """
    check_destination("--out", Path(path), WRITERS, inputs)


def write_result(path: PathName, fields: Mapping[str, ArrayLike], *, inputs: Iterable[PathName] = ()) -> None:
    """Write named arrays to a file, whole or not at all.

    Parameters
    ----------
    path : str or path
        A .npz, .csv, .json or .mat file.
    fields : mapping of str to array_like
        Numbers or text. CSV has one row per symbol. It needs `estimate` (…, K); the other fields are (…, K),
        (…, K, bits), (…) or scalars.
    inputs : iterable of str or path
        Files that are never overwritten.

    Raises
    ------
    FileError
        If the file cannot be written.

    Examples
    --------
    >>> write_result("result.csv", {"estimate": [1, -1], "noise_variance": 0.25})
    >>> Path("result.csv").read_text().splitlines()
    ['symbol,estimate,noise_variance', '0,1,0.25', '1,-1,0.25']
    """
    check_output(path, inputs)
    with atomic_path(path) as temporary:
        try:
            WRITERS[temporary.suffix.lower()](temporary, {name: _array(name, value) for name, value in fields.items()})
        except ValueError as error:
            raise FileError(f"{path}: {error}") from error


def _array(name: str, value: ArrayLike) -> Array:
    values = as_array(value)
    if values.dtype.kind not in NUMERIC_KINDS + "U":
        raise ValueError(f"{name} holds neither numbers nor text; leave it out")
    return values


def _write_npz(path: Path, fields: Mapping[str, Any]) -> None:
    with path.open("wb") as file:  # Given a name that ends in .NPZ, numpy would add a suffix.
        np.savez(file, **fields)


def _write_mat(path: Path, fields: Mapping[str, Any]) -> None:
    from scipy.io import matlab

    try:
        matlab.savemat(str(path), fields, appendmat=False, oned_as="column")
    except (matlab.MatWriteError, OverflowError) as error:
        raise ValueError("the result is too large for MATLAB's format; write .npz") from error


def _write_json(path: Path, fields: Mapping[str, Array]) -> None:
    path.write_text(to_json(fields) + "\n", encoding="utf-8")


def _write_csv(path: Path, fields: Mapping[str, Array]) -> None:
    if "estimate" not in fields or not fields["estimate"].ndim:
        raise ValueError("CSV has one row per symbol, so it needs an estimate of shape (…, K); write .npz")
    shape = fields["estimate"].shape
    frame_names = ["frame"] if len(shape) == 2 else [f"frame_{axis}" for axis in range(len(shape) - 1)]
    columns: dict[str, Array] = dict(zip([*frame_names, "symbol"], np.indices(shape), strict=True))
    for name, values in fields.items():
        columns.update(_columns(name, values, shape))
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(columns)
        writer.writerows(zip(*(column.ravel().tolist() for column in columns.values()), strict=True))


def _columns(name: str, values: Array, shape: tuple[int, ...]) -> Iterator[tuple[str, Array]]:
    """One field as real columns with a value for every symbol."""
    if values.dtype.kind == "c":
        yield from _columns(f"{name}_real", values.real, shape)
        yield from _columns(f"{name}_imag", values.imag, shape)
    elif values.shape == shape:
        yield name, values
    elif values.shape[:-1] == shape:
        yield from ((f"{name}_{bit}", values[..., bit]) for bit in range(values.shape[-1]))
    elif values.shape in ((), shape[:-1]):
        yield name, np.broadcast_to(values[..., None], shape)
    else:
        raise ValueError(f"{name} has shape {values.shape}, which does not go with an estimate of {shape}; write .npz")


WRITERS: dict[str, Callable[[Path, Mapping[str, Array]], None]] = {
    ".npz": _write_npz,
    ".csv": _write_csv,
    ".json": _write_json,
    ".mat": _write_mat,
}
