"""The limit on what a file may make us allocate."""

from io import BytesIO
from typing import IO

from .errors import Refusal

MAX_BYTES = 4 * 2**30
CHUNK_BYTES = 2**20


def check_size(what: str, size: int, max_bytes: int) -> None:
    if size > max_bytes:
        raise Refusal(f"{what} takes {size:,} bytes, past the limit of {max_bytes:,}; raise --max-bytes")


def read_within(stream: IO[bytes], what: str, max_bytes: int) -> bytes:
    """All of a stream whose size is not known beforehand."""
    content = BytesIO()
    while chunk := stream.read(CHUNK_BYTES):
        content.write(chunk)
        check_size(f"{what} so far", content.tell(), max_bytes)
    return content.getvalue()
