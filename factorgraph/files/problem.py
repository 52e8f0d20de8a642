"""Reading a matrix together with its observations."""

from contextlib import suppress
from os import PathLike
from pathlib import Path

import numpy as np

from .arrays import read_wanted
from .errors import FileError
from .frames import Problem, arrange_frames
from .limits import MAX_BYTES
from .text import TextOptions
from .variables import Array, Wanted

MATRIX_NAMES = ("A", "H", "matrix")
OBSERVATIONS_NAMES = ("y", "Y", "observations")

Source = tuple[Path, Wanted]


def read_problem(
    matrix_path: str | PathLike[str],
    observations_path: str | PathLike[str],
    *,
    matrix_variable: str | None = None,
    observations_variable: str | None = None,
    frame_axis: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    index_column: bool | None = None,
    max_bytes: int = MAX_BYTES,
) -> Problem:
    """Read a matrix and its observations.

    Parameters
    ----------
    matrix_path : str or path
        A file with an N×K matrix, or one a frame: B×N×K or N×K×B.
    observations_path : str or path
        A file, which may be the same one, with N values, or B×N, B×N×1, N×B or N×1×B.
    matrix_variable : str, optional
        The matrix's name in a file of several arrays, unless it is A, H or matrix.
    observations_variable : str, optional
        Likewise, unless it is y, Y or observations.
    frame_axis : {"first", "last"}, optional
        Where the files keep their frames. Needed if the shapes allow both.
    decimal, header, index_column, max_bytes
        As for `read_array`.

    Returns
    -------
    matrix, observations : array
        (…, N, K) and (…, N); leading axes are frames.

    Raises
    ------
    FileError
        If a file cannot be read, a value is not finite, or the shapes fit in no way or in two.

    Examples
    --------
    >>> np.savez("link.npz", H=np.ones((4, 2, 10)), y=np.ones((4, 10)))
    >>> matrix, observations = read_problem("link.npz", "link.npz")
    >>> matrix.shape, observations.shape
    ((10, 4, 2), (10, 4))
    """
    if frame_axis not in (None, "first", "last"):
        raise FileError(f"--frame-axis is {frame_axis!r}; it must be 'first' or 'last'")
    sources = (
        (Path(matrix_path), Wanted(matrix_variable, "--matrix-variable", MATRIX_NAMES)),
        (Path(observations_path), Wanted(observations_variable, "--observations-variable", OBSERVATIONS_NAMES)),
    )
    options = TextOptions(decimal, header, index_column)
    try:
        return _read_pair(sources, (options, options), frame_axis, max_bytes)
    except FileError:
        # Options that settle a doubt about one text file need not suit the other.
        if options != TextOptions():
            needed = [TextOptions() if _needs_no_options(source, max_bytes) else options for source in sources]
            if needed[0] != needed[1]:
                with suppress(FileError):
                    return _read_pair(sources, (needed[0], needed[1]), frame_axis, max_bytes)
        raise


def _read_pair(
    sources: tuple[Source, Source], options: tuple[TextOptions, TextOptions], frame_axis: str | None, max_bytes: int
) -> Problem:
    (matrix_path, _), (observations_path, _) = sources
    matrix_name, matrix = _read_finite(sources[0], options[0], max_bytes)
    observations_name, observations = _read_finite(sources[1], options[1], max_bytes)
    same_file = matrix_path.samefile(observations_path)
    if same_file and matrix_name == observations_name:
        raise FileError(
            f"{matrix_path}: one array cannot be both the matrix and the observations; "
            "give two files, or name two arrays with --matrix-variable and --observations-variable"
        )
    files = str(matrix_path) if same_file else f"{matrix_path} and {observations_path}"
    return arrange_frames(matrix, observations, frame_axis, files)


def _read_finite(source: Source, options: TextOptions, max_bytes: int) -> tuple[str, Array]:
    name, values = read_wanted(*source, options, max_bytes)
    finite = np.isfinite(values)
    if not finite.all():
        place = [int(index) for index in np.unravel_index(finite.argmin(), finite.shape)]
        raise FileError(f"{source[0]}: {name or 'entry '}{place} is {values[tuple(place)]}; replace it with a number")
    return name, values


def _needs_no_options(source: Source, max_bytes: int) -> bool:
    try:
        read_wanted(*source, TextOptions(), max_bytes)
    except FileError:
        return False
    return True
