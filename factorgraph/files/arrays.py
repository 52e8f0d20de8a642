"""Reading one array from a file of any supported format."""

from os import PathLike
from pathlib import Path

from .errors import reading
from .formats import open_contents
from .limits import MAX_BYTES
from .options import ReadOptions, TableOptions
from .variables import ArrayOrSparse, Wanted


def read_array(
    path: str | PathLike[str],
    *,
    variable: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    index_column: bool | None = None,
    complex_columns: bool | None = None,
    sample_type: str | None = None,
    keep_sparse: bool = False,
    max_bytes: int = MAX_BYTES,
) -> ArrayOrSparse:
    """Read one numeric array from a NumPy, MATLAB, HDF5, Excel, Matrix Market, SigMF, raw or text file.

    Parameters
    ----------
    path : str or path
        The file.
    variable : str, optional
        The array's name in a file that holds several: "y", "rx.y" in a struct, "rx/y" in a group, or a sheet's.
    decimal : {".", ","}, optional
        The decimal mark of text.
    header : bool, optional
        Whether text has a row of column names.
    index_column : bool, optional
        Whether the first column of text labels the rows.
    complex_columns : bool, optional
        Whether the columns of text are real and imaginary parts in pairs. By default their names decide.
    sample_type : str, optional
        Read the file as raw samples of this type, as SigMF names it: "cf32", "ci16", "cu8", "rf64_be", …
    keep_sparse : bool
        Give a sparse matrix as a `scipy.sparse.csr_array`, and not as a dense array.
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
    table = TableOptions(decimal, header, index_column, complex_columns)
    options = ReadOptions(table=table, max_bytes=max_bytes, sample_type=sample_type, keep_sparse=keep_sparse)
    with reading(Path(path)):
        return read_wanted(Path(path), Wanted(variable, "variable="), options)[1]


def read_wanted(path: Path, wanted: Wanted, options: ReadOptions) -> tuple[str, ArrayOrSparse]:
    """The name and the values of the wanted array."""
    with open_contents(path, options) as contents:
        name, variable = wanted.choose(contents)
        return name, variable.read(options)
