"""What scipy.io leaves out for MATLAB versions 5 to 7.

It cannot list a file that holds an object, nor see into a struct or tell a complex array without loading it. And it
uses the type code of each data element unchecked, so that one damaged byte can crash the interpreter. So the headers
are walked here, and scipy.io is handed one checked array.
"""

import io
import math
import struct
import zlib
from collections.abc import Iterator
from itertools import cycle, islice

import attrs

from .limits import check_size

FILE_HEADER_BYTES = 128
TAG_BYTES = 8
CHUNK_BYTES = 2**16
LARGEST_LABEL_BYTES = 2**22
INT8, ARRAY, COMPRESSED = 1, 14, 15
NUMBER_TYPES = frozenset({1, 2, 3, 4, 5, 6, 7, 9, 12, 13})
COMPLEX_FLAG, LOGICAL_FLAG = 0x800, 0x200
CLASSES = {1: "cell", 2: "struct", 3: "object", 4: "char", 5: "sparse", 6: "double", 7: "single", 8: "int8"}
CLASSES |= {9: "uint8", 10: "int16", 11: "uint16", 12: "int32", 13: "uint32", 14: "int64", 15: "uint64"}
CLASSES |= {16: "function_handle", 17: "opaque"}


@attrs.frozen
class Header:
    """The start of an array, which lies `offset` bytes into the variable at byte `start` of the file."""

    start: int
    offset: int
    name: str
    kind: str
    shape: tuple[int, ...]
    is_complex: bool
    is_logical: bool
    entries: int

    @property
    def size(self) -> int:
        return math.prod(self.shape)


class Stream:
    """The bytes of the variable at `start`, inflated as far as they are asked for."""

    def __init__(self, file: io.BufferedReader, start: int) -> None:
        file.seek(FILE_HEADER_BYTES - 2)
        self.file, self.start, self.order = file, start, "<" if file.read(2) == b"IM" else ">"
        file.seek(start)
        code, size = struct.unpack(f"{self.order}2I", file.read(TAG_BYTES))
        self.end, self.offset = file.tell() + size, 0
        self.inflater = zlib.decompressobj() if code == COMPRESSED else None
        if self.inflater is not None:
            code, _ = self.words(2)
        if code != ARRAY:
            raise ValueError("a variable is not an array")

    def chunks(self, count: int) -> Iterator[bytes]:
        while count > 0:
            chunk = self._next_chunk(min(count, CHUNK_BYTES))
            if not chunk:
                raise EOFError("a variable ends early")
            count, self.offset = count - len(chunk), self.offset + len(chunk)
            yield chunk

    def _next_chunk(self, most: int) -> bytes:
        if self.inflater is None:
            return self.file.read(most)
        while not self.inflater.eof:
            source = self.inflater.unconsumed_tail or self.file.read(min(CHUNK_BYTES, self.end - self.file.tell()))
            if (chunk := self.inflater.decompress(source, most)) or not source:
                return chunk
        return b""

    def skip_to(self, offset: int) -> None:
        if offset < self.offset:
            raise ValueError("an array is longer than it declares")
        for _ in self.chunks(offset - self.offset):
            pass

    def finish(self) -> int:
        """Inflate the rest, since zlib compares its checksum only at the end. Returns how many bytes that was."""
        return 0 if self.inflater is None else sum(map(len, iter(lambda: self._next_chunk(CHUNK_BYTES), b"")))

    def words(self, count: int) -> tuple[int, ...]:
        return struct.unpack(f"{self.order}{count}I", b"".join(self.chunks(4 * count)))

    def copy_element(self, target: io.BytesIO, max_bytes: int) -> tuple[int, slice]:
        """Returns the element's type code, and where its data lie in the copy."""
        code, size = self.words(2)
        target.write(struct.pack(f"{self.order}2I", code, size))
        start = target.tell()
        if code >> 16:  # Up to four bytes of data share the tag.
            return code & 0xFFFF, slice(start - 4, start - 4 + (code >> 16))
        check_size("a part of the array", size, max_bytes)
        target.writelines(self.chunks(size + -size % TAG_BYTES))
        return code, slice(start, start + size)

    def label(self) -> bytes:
        """The data of a short element, such as a name or a shape."""
        copy = io.BytesIO()
        _, data = self.copy_element(copy, LARGEST_LABEL_BYTES)
        return copy.getvalue()[data]

    def header(self) -> Header:
        offset = self.offset
        _, _, flags, entries = self.words(4)
        kind = CLASSES.get(flags & 0xFF, "unknown")
        if kind == "opaque":  # In place of a shape, it has the names of a type system and of its class.
            shape, name, _, own_class = (1, 1), self.label(), self.label(), self.label()
            kind = "string" if own_class == b"string" else kind
        else:
            lengths, name = self.label(), self.label()
            shape = struct.unpack(f"{self.order}{len(lengths) // 4}I", lengths)
        is_complex, is_logical = bool(flags & COMPLEX_FLAG), bool(flags & LOGICAL_FLAG)
        return Header(self.start, offset, name.decode("latin-1"), kind, shape, is_complex, is_logical, entries)

    def children(self, parent: Header) -> Iterator[tuple[str, Header]]:
        """The field name and the header of each array in the struct or the cell whose header was just read."""
        fields = [""]
        if parent.kind == "struct":
            (width,), names = struct.unpack(f"{self.order}I", self.label()), self.label()
            fields = [names[k : k + width].partition(b"\0")[0].decode("latin-1") for k in range(0, len(names), width)]
        for field in islice(cycle(fields), parent.size * len(fields)):
            code, size = self.words(2)
            if code != ARRAY:
                raise ValueError("a field is not an array")
            end = self.offset + size
            if size:
                yield field, self.header()
            self.skip_to(end)


def variable_streams(file: io.BufferedReader) -> Iterator[Stream]:
    start, end = FILE_HEADER_BYTES, file.seek(0, io.SEEK_END)
    while start < end:
        stream = Stream(file, start)
        yield stream
        start = stream.end


def extract(file: io.BufferedReader, header: Header, name: bytes, max_bytes: int) -> io.BytesIO:
    """A .mat file of one numeric array, which is whole and made of numbers, under a name of up to eight bytes."""
    file.seek(0)
    copy = io.BytesIO()
    copy.write(file.read(FILE_HEADER_BYTES) + bytes(TAG_BYTES))
    stream = Stream(file, header.start)
    stream.skip_to(header.offset)
    copy.writelines(stream.chunks(2 * TAG_BYTES))  # The flags.
    stream.copy_element(copy, LARGEST_LABEL_BYTES)  # The shape.
    stream.label()
    copy.write(struct.pack(f"{stream.order}2I8s", INT8, len(name), name))
    for _ in range((3 if header.kind == "sparse" else 1) + header.is_complex):
        if stream.copy_element(copy, max_bytes)[0] not in NUMBER_TYPES:
            raise ValueError("unknown type of number")
    is_field = not header.name
    if stream.finish() and not is_field:
        raise ValueError("more data after the array")
    size = copy.tell() - FILE_HEADER_BYTES - TAG_BYTES
    copy.seek(FILE_HEADER_BYTES)
    copy.write(struct.pack(f"{stream.order}2I", ARRAY, size))
    return copy
