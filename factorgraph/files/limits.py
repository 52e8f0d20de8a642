"""The limit on what a file may make us allocate."""

from .errors import Refusal

MAX_BYTES = 4 * 2**30


def check_size(what: str, size: int, max_bytes: int) -> None:
    if size > max_bytes:
        raise Refusal(f"{what} takes {size:,} bytes, past the limit of {max_bytes:,}; raise --max-bytes")
