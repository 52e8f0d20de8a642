"""Printing to a terminal or a pipe whose encoding lacks the field's symbols."""

import codecs
import io
import sys
import unicodedata

PLAIN = {"×": "x", "·": "*", "−": "-", "–": "-", "±": "+/-", "²": "^2", "→": "->", "√": "sqrt", "≤": "<=", "≥": ">="}


def spell_out_what_cannot_be_encoded() -> None:
    codecs.register_error("spell-out", _spelled_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="spell-out")


def _spelled_out(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    return "".join(map(_in_ascii, error.object[error.start : error.end])), error.end


def _in_ascii(sign: str) -> str:
    if (name := unicodedata.name(sign, "")).startswith("GREEK"):
        return name.split()[-1].lower().replace("lamda", "lambda")
    return PLAIN.get(sign) or unicodedata.normalize("NFKD", sign).encode("ascii", "ignore").decode() or "?"
