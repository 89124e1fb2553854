"""Tables of numbers under a header, as spreadsheets and instruments export them."""

import csv
import math
import re
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from ...common.errors import InputError
from ...common.state import Array
from .text import shown

MAX_BYTES = 50_000_000
_HEADER_LINES = 100
_DELIMITERS = (",", ";", "\t", "|", " ")
_CELL_LINES = 100  # that a quoted cell may span
_NUMBER = re.compile(r"[-+]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eEdD][-+]?[0-9]+)?")
# Such as #DIV/0!, #N/A or #WERT!: in the first column it would pass for a comment, and its row be lost.
_SHEET_ERROR = re.compile(r"#[¡¿]?[A-Z][A-Z/0]*[!?]|#N/?[A-Z]")
_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
Test: TypeAlias = Callable[[str], object]


class Row(NamedTuple):
    line: int
    cells: list[str]
    lines: int


class Sheet:
    """The `header` and the `rows` of `text`. Its errors continue the words "In the table …, ".

    The header is a line with a cell that `is_axis`, and if possible one that `is_value`, as in `example`.
    """

    def __init__(self, text: str, is_axis: Test, is_value: Test, example: str) -> None:
        lines = text.split("\n")
        try:
            start, self.delimiter, self.header = _find_header(lines, is_axis, is_value, example)
            self.rows = list(_rows(lines, start, self.delimiter, self.header))
        except csv.Error as error:
            raise InputError(str(error)) from None

    def numbers(
        self, wanted: Sequence[int], decimal: str | None, setting: str, gap: Test = lambda _: False
    ) -> Array:
        """The `wanted` columns, `(rows, wanted)`, with NaN for a cell that is a `gap`.

        `decimal` is "point" or "comma", as the user's `setting` gives it. None takes it from the table,
        where that leaves no doubt.
        """
        if len(self.rows) < 2:
            raise InputError("there must be at least two rows of numbers below the header.")
        cells = [
            (row.line, self.header[i], row.cells[i].replace("−", "-")) for row in self.rows for i in wanted
        ]
        mark = (
            {"point": ".", "comma": ","}[decimal]
            if decimal
            else _decimal_mark(cells, self.delimiter, setting)
        )
        other = "," if mark == "." else "."
        values = []
        for line, name, cell in cells:
            readable = other not in cell and _NUMBER.fullmatch(cell)
            value = float(cell.replace(",", ".").lower().replace("d", "e")) if readable else math.nan
            if not (math.isfinite(value) or gap(cell)):
                found = f"has {shown(cell)}" if cell else "is empty"
                raise InputError(
                    f"line {line} {found} in the column {name!r}. Write a finite number such as 1234{mark}5, "
                    "without a unit or a thousands separator."
                )
            values.append(value)
        return np.reshape(values, (len(self.rows), len(wanted)))

    def swallowed(self) -> list[str]:
        """A warning if two stray quotation marks, such as ditto marks, may have made rows into one cell."""
        for line, cells, _ in (row for row in self.rows if row.lines > 1):
            for inner in (part.split(self.delimiter) for cell in cells for part in cell.split("\n")):
                if (
                    len(inner) == len(cells)
                    and sum(bool(_NUMBER.fullmatch(part.strip())) for part in inner) > 1
                ):
                    return [
                        f"A quoted cell that begins on line {line} of the table holds lines that look like "
                        "rows, and they are not used. If they are rows, remove the quotation marks."
                    ]
        return []


def _record(first: str, following: list[str], delimiter: str) -> tuple[list[str], int]:
    """The cells that begin on the line `first`, and the number of lines that they take."""
    text = (f"{line.strip() if delimiter == ' ' else line.rstrip(' ')}\n" for line in (first, *following))
    reader = csv.reader(text, delimiter=delimiter, skipinitialspace=True, strict=bool(following))
    try:
        cells = next(reader)
    except csv.Error:
        if not following:
            raise
        return _record(first, [], delimiter)  # a stray quotation mark, which ends with its line
    return [_bare(cell) for cell in cells], reader.line_num


def _bare(cell: str) -> str:
    """Without the apostrophes that quote it. One at its end alone is a prime, as in G'."""
    cell = cell.strip().strip("\u200b")
    return cell[1:].removesuffix("'") if cell.startswith("'") else cell


def _following(lines: list[str], index: int) -> list[str]:
    """The lines onto which a quoted cell of this one may run."""
    return lines[index + 1 : index + _CELL_LINES] if '"' in lines[index] else []


def _find_header(lines: list[str], is_axis: Test, is_value: Test, example: str) -> tuple[int, str, list[str]]:
    """The last line, the delimiter and the cells of the header, which names the axis and a value."""
    found = []
    for delimiter in _DELIMITERS:
        index = 0
        while index < min(len(lines), _HEADER_LINES):
            cells, length = _record(lines[index].lstrip("#% "), _following(lines, index), delimiter)
            index += length
            if any(map(is_axis, cells)) and len(cells) > 1:
                found.append((not any(map(is_value, cells)), index, delimiter, cells))
    found.sort(key=lambda entry: entry[1])
    if not found:
        raise InputError(f"no header names the columns. Begin with a line such as: {example}")
    # A comment may mention the columns too; the header is the mention closest to the numbers.
    first = min(found, key=lambda entry: entry[0])
    for entry in found:
        between = lines[first[1] : entry[1] - 1]
        if entry[0] == first[0] and entry[1] > first[1] and not any(re.match(r"\W*\d", x) for x in between):
            first = entry
    return first[1:]


def _rows(lines: list[str], start: int, delimiter: str, header: list[str]) -> Iterator[Row]:
    """Each row below the header, as wide as the header."""
    width, index = max(index for index, cell in enumerate(header) if cell) + 1, start
    while index < len(lines):
        number, line = index + 1, lines[index]
        comment = line.lstrip().startswith(("#", "%"))
        cells, length = _record(line, [] if comment else _following(lines, index), delimiter)
        index += length
        if not any(cells) or cells == header or (comment and not _SHEET_ERROR.fullmatch(cells[0])):
            continue
        if any(cells[width:]):
            raise InputError(
                f"line {number} has more cells than the header's {width}. With decimal commas, separate "
                "the cells by semicolons."
            )
        yield Row(number, cells + [""] * (width - len(cells)), length)


def _decimal_mark(cells: list[tuple[int, str, str]], delimiter: str, setting: str) -> str:
    doubtful = None
    for line, _, cell in cells:
        for mark in ".,":
            if mark in cell and _NUMBER.fullmatch(cell):
                if not _THOUSANDS.fullmatch(cell):
                    return mark
                if mark == "," or delimiter == ";":
                    doubtful = doubtful or (line, cell)
    if doubtful:
        raise InputError(
            f"line {doubtful[0]} has {doubtful[1]!r}, whose mark may separate decimals or thousands. "
            f'Set {setting} to "point" or "comma".'
        )
    return "."
