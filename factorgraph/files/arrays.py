"""Reading one array from a file of any supported format."""

import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path

from .errors import Refusal, decoding, reading
from .limits import MAX_BYTES, check_size
from .matlab import matlab_variables
from .matlab_hdf5 import open_hdf5
from .numpy_files import npy_variables, npz_variables
from .text import TextOptions, read_text
from .variables import UNNAMED, Array, Variable, Wanted

BINARY_SUFFIXES = (".npy", ".npz", ".mat")
SIGNATURE_BYTES = 128
HDF5_SIGNATURE = b"\x89HDF"


def read_array(
    path: str | PathLike[str],
    *,
    variable: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    index_column: bool | None = None,
    max_bytes: int = MAX_BYTES,
) -> Array:
    """Read one numeric array from a .npy, .npz, .mat or text file.

    Parameters
    ----------
    path : str or path
        The file.
    variable : str, optional
        The array's name in a .npz or .mat file that holds several.
    decimal : {".", ","}, optional
        The decimal mark of text.
    header : bool, optional
        Whether text has a row of column names.
    index_column : bool, optional
        Whether the first column of text labels the rows.
    max_bytes : int
        An array declared larger, or a larger text file, is refused before it is loaded.

    Returns
    -------
    array
        Binary files keep their shape and precision. Text gives (rows, columns), in float64 or complex128.

    Raises
    ------
    FileError
        If the file cannot be read, or can be read in two ways and no option says which.

    Examples
    --------
    >>> _ = Path("matrix.csv").write_text("first;second\\n1,5;-2\\n0,25;4\\n")
    >>> read_array("matrix.csv").tolist()
    [[1.5, -2.0], [0.25, 4.0]]
    """
    options = TextOptions(decimal, header, index_column)
    return read_wanted(Path(path), Wanted(variable, "variable="), options, max_bytes)[1]


def read_wanted(path: Path, wanted: Wanted, options: TextOptions, max_bytes: int) -> tuple[str, Array]:
    """The name and the values of the wanted array."""
    with reading(path):
        signature = _signature(path)
        if path.suffix.lower() in BINARY_SUFFIXES or signature.startswith((b"\x93NUMPY", b"PK\3\4", HDF5_SIGNATURE)):
            with _open_binary(path, signature, max_bytes) as variables:
                name = wanted.choose(variables)
                return name, variables[name].read(max_bytes)
        if wanted.name is not None:
            raise Refusal(f"is read as text, which has no variables; leave out {wanted.option}")
        check_size("the text", path.stat().st_size, max_bytes)
        return UNNAMED, read_text(path.read_bytes(), options)


def _signature(path: Path) -> bytes:
    if path.is_dir():
        raise Refusal("is a folder; name a file in it")
    if path.exists() and not path.is_file():
        raise Refusal("is a pipe or a device; save its contents to a file")
    with path.open("rb") as file:
        signature = file.read(SIGNATURE_BYTES)
    if not signature:
        raise Refusal("is empty; save it again")
    return signature


@contextmanager
def _open_binary(path: Path, signature: bytes, max_bytes: int) -> Iterator[dict[str, Variable]]:
    if signature.startswith(b"\x93NUMPY"):
        yield npy_variables(path)
    elif signature.startswith(b"PK"):
        with decoding("a zip archive"):
            archive = zipfile.ZipFile(path)
        with archive:
            yield npz_variables(archive)
    elif signature.startswith((b"MATLAB 7.3", HDF5_SIGNATURE)):
        with open_hdf5(path, signature.startswith(b"MATLAB"), max_bytes) as variables:
            yield variables
    elif path.suffix.lower() != ".mat":
        raise Refusal("is not in NumPy's format; write it with np.save or np.savez, or if it is text name it .csv")
    elif b"\0" not in signature and not signature.startswith(b"MATLAB"):
        raise Refusal("is text, not a MATLAB file; save it with -v7, or name it .txt")
    else:
        yield matlab_variables(path, max_bytes)
