"""Tables for people, and as CSV."""

import csv
import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..files import atomic_path


def cell(value: object) -> str:
    """A value as a table shows it."""
    if isinstance(value, tuple):
        return " to ".join(map(cell, value))
    return "-" if value is None else f"{value:.4g}" if isinstance(value, float | complex | np.inexact) else str(value)


def aligned(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def write_rows(path: str | os.PathLike[str], rows: Sequence[dict[str, Any]]) -> None:
    """A CSV file, whole or not at all."""
    with atomic_path(path) as temporary, open(temporary, "w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(dict.fromkeys(name for row in rows for name in row)))
        writer.writeheader()
        writer.writerows({name: _as_text(value) for name, value in row.items()} for row in rows)


def _as_text(value: object) -> object:
    """A spreadsheet takes text that starts like this for a formula, unless an apostrophe comes first."""
    return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")) else value
