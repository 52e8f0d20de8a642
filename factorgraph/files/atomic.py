"""Writing a file whole or not at all."""

import os
import secrets
import shutil
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from .errors import FileError


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Write a file whole or not at all, by way of a temporary one.

    If the block succeeds, the temporary file is moved to `path`. If it fails, the temporary file is removed and `path`
    stays as it was.

    Parameters
    ----------
    path : str or path
        The file to write. A symbolic link is written through.

    Yields
    ------
    Path
        A temporary path with the folder and suffix of `path`.

    Raises
    ------
    FileError
        If the file cannot be written.

    Examples
    --------
    >>> with atomic_path("note.txt") as temporary:
    ...     _ = temporary.write_text("whole")
    >>> Path("note.txt").read_text()
    'whole'
    """
    target = _writable_target(Path(path))
    temporary = target.with_name(f".partial-{secrets.token_hex(8)}{Path(path).suffix}")
    try:
        temporary.touch(exist_ok=False)  # tempfile would make it private to its owner.
        try:
            if target.exists():
                shutil.copymode(target, temporary)
            yield temporary
            with temporary.open("r+b") as file:
                os.fsync(file.fileno())
            os.replace(temporary, target)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        raise FileError(f"{path}: cannot be written ({error.strerror or error}); choose another place") from error


def check_destination(
    option: str, path: Path | None, suffixes: Collection[str], inputs: Iterable[str | os.PathLike[str] | None] = ()
) -> None:
    """Refuse before a long run what would fail, or do harm, after it. A path that is None was not asked for."""
    if path is None:
        return
    target = _writable_target(path)
    for source in (name for name in inputs if name is not None):
        linked = os.path.exists(target) and os.path.exists(source) and target.samefile(source)
        if linked or target == Path(os.path.realpath(source)):
            raise FileError(f"{path}: would overwrite the input {source}; choose another name for {option}")
    if path.suffix.lower() not in suffixes:
        raise FileError(f"{path}: has no known suffix; end {option} with one of {', '.join(suffixes)}")


def _writable_target(path: Path) -> Path:
    """The file that writing to `path` would create or replace, if that can be done."""
    if "\0" in str(path):
        raise FileError(f"{path}: is not a valid file name; choose another")
    target = Path(os.path.realpath(path))
    if not os.path.isdir(target.parent):
        raise FileError(f"{path}: the folder {target.parent} does not exist; create it first")
    exists = os.path.lexists(target)
    if exists and not os.path.isfile(target):
        raise FileError(f"{path}: is a folder or a special file; name an ordinary file")
    if not os.access(target.parent, os.W_OK) or (exists and not os.access(target, os.W_OK)):
        raise FileError(f"{path}: permission denied; choose a place that you may write to")
    return target
