"""A table of numbers from delimited text."""

import attrs
import numpy as np

from .errors import FileError, Refusal
from .text_cells import MISSING, is_number, parse_numbers, shortened
from .text_decimal import decimal_mark, rejoin_decimal_commas
from .text_header import split_header, table_width
from .text_index import has_index
from .text_lines import content_lines
from .text_rows import Row, split_rows
from .variables import Array

COMPLEX_PART_NAMES = (["re", "im"], ["real", "imag"], ["real", "imaginary"])


@attrs.frozen
class TextOptions:
    """What the user says about a text file; None leaves it to the file."""

    decimal: str | None = None
    header: bool | None = None
    index_column: bool | None = None

    def __attrs_post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise FileError(f"--decimal is {self.decimal!r}; it must be '.' or ','")
        for name, value in (("header", self.header), ("index_column", self.index_column)):
            # To pandas, header=0 means that there is one.
            if not isinstance(value, bool | np.bool_ | None):
                raise FileError(f"{name} is {value!r}; it must be True, False or None")


def read_text(data: bytes, options: TextOptions) -> Array:
    """The table as (rows, columns)."""
    lines = content_lines(data)
    rows, delimiter, is_declared = split_rows(lines)
    if not rows:
        raise Refusal("holds no numbers; save it again with its values")
    if delimiter == "," and not is_declared:
        rows = rejoin_decimal_commas(rows, lines, options.decimal) or rows
    names, body = split_header(rows, delimiter, options.header)
    if not body:
        raise Refusal("no numbers follow this header; leave out --header if it is data", rows[-1].line)
    width = table_width(body)
    skipped = int(has_index(names, body, width) if options.index_column is None else options.index_column)
    if skipped == width:
        raise Refusal("has no column besides the index; leave out --index-column", body[0].line)
    if skipped:
        body = [attrs.evolve(row, cells=row.cells[1:]) for row in body]
    decimal = options.decimal or decimal_mark(body, delimiter)
    parsed = []
    for row in body:
        values = parse_numbers(row.cells, decimal) if len(row.cells) + skipped == width else None
        if values is None or not np.isfinite(values).all():
            raise Refusal(_fault(row, width, skipped, decimal, row is body[0] and not names), row.line)
        parsed.append(values)
    table = np.array(parsed)
    if table.shape[1] == 2 and [name.lower() for name in names[-2:]] in COMPLEX_PART_NAMES:
        return np.asarray(table[:, :1] + 1j * table[:, 1:])
    return table


def _fault(row: Row, width: int, skipped: int, decimal: str, may_be_header: bool) -> str:
    """Why the row is not `width` finite numbers, and the mend."""
    other_mend = ", or pass --header if this row is one" * may_be_header
    for column, cell in enumerate(row.cells, 1 + skipped):
        value = parse_numbers([cell], decimal)
        if value is not None and np.isfinite(value).all():
            continue
        subject = f"{shortened(cell)} in column {column}"
        if not cell:
            return f"column {column} is empty; fill it in{other_mend}"
        if value is not None or MISSING.fullmatch(cell):
            return f"{subject} is not a finite number; replace it, or delete the row"
        if is_number(cell):
            return f"{subject} does not have the decimal mark {decimal!r}; use one mark throughout, or check --decimal"
        if is_number(cell.replace(",", "")) or is_number(cell.replace(".", "")):
            return f"{subject} is not a number; correct it, and remove any thousands separators{other_mend}"
        index_mend = ", or pass --index-column if it is a label" * (column == 1 and width > 1)
        return f"{subject} is not a number; correct it{other_mend}{index_mend}"
    count = len(row.cells) + skipped
    if count < width and row.padding:
        return f"column {count + 1} is empty; fill it in{other_mend}"
    return f"has {count} cell{'s' * (count != 1)} where other rows have {width}; make them equally long{other_mend}"
