"""From lines of text to rows of cells: the delimiter, quotes and empty margins."""

import csv
import re
from collections import Counter
from collections.abc import Iterator

import attrs

from .errors import Refusal
from .text_cells import is_number

SPACE = " "
LINES_POLLED = 25
DECLARED_DELIMITER = re.compile(r'"?sep=([^"\w])"?[,;\s]*', re.IGNORECASE)
QUOTED = re.compile(r'"[^"]*"')
ENDS_AS_NUMBER = re.compile(r'[\d.][ij]?\)?"?$')
IMAGINARY = r"[\d.,]+(?:[eE][+-]?\d+)?[ij]"
SPACED_COMPLEX = re.compile(rf"(?<=[\d.]) *([+-]) +(?={IMAGINARY})")
DETACHED_IMAGINARY = re.compile(rf"(?<=[\d.]) [+-]{IMAGINARY}")


@attrs.frozen
class Row:
    """The cells of a line up to its last filled one, and how many empty ones follow."""

    line: int
    cells: list[str]
    padding: int = 0


def split_rows(lines: list[str]) -> tuple[list[Row], str, bool]:
    """The rows that are not empty, their delimiter, and whether the file declares it."""
    first = next((index for index, line in enumerate(lines) if line.strip()), 0)
    if declared := DECLARED_DELIMITER.fullmatch(lines[first].lstrip()):
        delimiter, lines = declared[1], [""] * (first + 1) + lines[first + 1 :]
    else:
        delimiter = _poll_delimiter(lines)
    if delimiter == SPACE:
        lines = [_single_spaced(line, number) for number, line in enumerate(lines, 1)]
    rows = list(_rows(lines, delimiter))
    # A sheet's table need not start in its first column.
    margin = min((next((k for k, cell in enumerate(row.cells) if cell), 0) for row in rows), default=0)
    if margin:
        rows = [attrs.evolve(row, cells=row.cells[margin:]) for row in rows]
    return rows, delimiter, declared is not None


def _poll_delimiter(lines: list[str]) -> str:
    """The last lines of numbers vote, since titles and headers hold any punctuation."""
    numeric = [line for line in lines if ENDS_AS_NUMBER.search(line.rstrip(" \t\xa0,;|")[-4:])]
    voters = (numeric or lines)[-LINES_POLLED:]
    votes = Counter(_delimiter_of(QUOTED.sub("0", line).strip()) for line in reversed(voters))
    return next((delimiter for delimiter, _ in votes.most_common() if delimiter), SPACE)


def _delimiter_of(line: str) -> str | None:
    for delimiter in ";|":
        if delimiter in line:
            return delimiter
    if "\t" in line and ",\t" not in line:
        return "\t"
    words = SPACED_COMPLEX.sub(r"\1", line).split()
    has_decimal_commas = len(words) > 1 and all(is_number(word) and word == word.strip(",") for word in words)
    if "," in line and not has_decimal_commas:
        return ","
    return SPACE if len(words) > 1 else None


def _single_spaced(line: str, number: int) -> str:
    line = SPACE.join(filter(None, line.strip().replace("\t", SPACE).split(SPACE)))
    if "i" in line or "j" in line:
        line = SPACED_COMPLEX.sub(r"\1", line)
        if detached := DETACHED_IMAGINARY.search(line):
            raise Refusal(
                f"{detached[0].strip()!r} may or may not belong to the number before it; write 1+2i, or use commas",
                number,
            )
    return line


def _rows(lines: list[str], delimiter: str) -> Iterator[Row]:
    # The line ends go back in, so that a quoted cell over two lines does not become one number.
    reader = csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    number = 1
    try:
        for record in reader:
            cells = [cell.strip() for cell in record]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield Row(number, cells, len(record) - len(cells))
            elif lines[number - 1].strip() == '""':  # pandas writes this for a missing value in a single column.
                raise Refusal("the cell is empty; fill it in, or delete the line", number)
            number = reader.line_num + 1
    except csv.Error as error:
        raise Refusal(f"cannot be split into cells ({error}); check its quotes and delimiters", number) from error
