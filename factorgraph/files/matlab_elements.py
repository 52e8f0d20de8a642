"""What scipy.io leaves out for MATLAB versions 5 to 7.

It does not say whether a variable is complex, which doubles its size, before loading it. And it uses the type code
of each data element unchecked, so that one damaged byte can crash the interpreter.
"""

import io
import struct
import zlib
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from .limits import check_size

FILE_HEADER_BYTES = 128
TAG_BYTES = 8
CHUNK_BYTES = 2**16
COMPRESSED = 15
NUMBER_TYPES = frozenset({1, 2, 3, 4, 5, 6, 7, 9, 12, 13})
SPARSE_CLASS = 5
COMPLEX_FLAG = 0x800


class _Contents:
    """The bytes of one variable, inflated as far as they are asked for."""

    def __init__(self, file: io.BufferedReader, order: str, compressed: bool) -> None:
        self.file, self.order = file, order
        self.inflater = zlib.decompressobj() if compressed else None
        if compressed:
            self.take(TAG_BYTES)

    def take(self, count: int) -> bytes:
        taken = b""
        while len(taken) < count:
            missing = count - len(taken)
            if self.inflater is None:
                source = piece = self.file.read(missing)
            else:
                source = b"" if self.inflater.eof else self.inflater.unconsumed_tail or self.file.read(CHUNK_BYTES)
                piece = self.inflater.decompress(source, missing)
            if not source and not piece:
                raise EOFError("a variable ends early")
            taken += piece
        return taken

    def flags(self) -> int:
        return int(struct.unpack(f"{self.order}4I", self.take(2 * TAG_BYTES))[2])

    def skip_element(self, max_bytes: int) -> int:
        """Pass one element, and return its type code."""
        code, size = struct.unpack(f"{self.order}2I", self.take(TAG_BYTES))
        if code >> 16:  # Up to four bytes of data share the tag.
            return int(code & 0xFFFF)
        check_size("a part of the array", size, max_bytes)
        padded = size + -size % TAG_BYTES
        for start in range(0, padded, CHUNK_BYTES):
            self.take(min(CHUNK_BYTES, padded - start))
        return int(code)


def complex_flags(path: Path) -> list[bool]:
    """Whether each variable is complex, in the file's order."""
    with path.open("rb") as file:
        return [bool(contents.flags() & COMPLEX_FLAG) for contents in _variables(file)]


def check_elements(path: Path, position: int, max_bytes: int) -> None:
    """Check that the numeric variable at `position` is whole, and made of numbers."""
    with path.open("rb") as file:
        contents = next(islice(_variables(file), position, None))
        flags = contents.flags()
        for _ in ("dimensions", "name"):
            contents.skip_element(CHUNK_BYTES)
        parts = (3 if flags & 0xFF == SPARSE_CLASS else 1) + bool(flags & COMPLEX_FLAG)
        if any(contents.skip_element(max_bytes) not in NUMBER_TYPES for _ in range(parts)):
            raise ValueError("unknown type of number")


def _variables(file: io.BufferedReader) -> Iterator[_Contents]:
    order = "<" if file.read(FILE_HEADER_BYTES).endswith(b"IM") else ">"
    while tag := file.read(TAG_BYTES):
        code, size = struct.unpack(f"{order}2I", tag)
        end = file.tell() + size
        yield _Contents(file, order, code == COMPRESSED)
        file.seek(end)
