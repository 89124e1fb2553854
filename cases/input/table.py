"""A velocity gradient against time, from a CSV table as spreadsheets and exports write it."""

import bisect
import csv
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...common.errors import InputError
from ...common.state import Array
from .columns import Columns, interpret, is_gradient, is_time, seconds, warnings
from .text import read_text, shown

MAX_BYTES = 50_000_000
_HEADER_LINES = 100
_DELIMITERS = (",", ";", "\t", "|", " ")
_CELL_LINES = 100  # that a quoted cell may span
_NUMBER = re.compile(r"[-+]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eEdD][-+]?[0-9]+)?")
_UNIT = re.compile(r"|-|[(\[].*[)\]]|(1/)?[mµ]?(s|sec|m)(/s|\^?-1|⁻¹)?")
# Such as #DIV/0!, #N/A or #WERT!: in the first column it would pass for a comment, and its row be lost.
_SHEET_ERROR = re.compile(r"#[¡¿]?[A-Z][A-Z/0]*[!?]|#N/?[A-Z]")
_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")


class GradientTable:
    """κ(t), linear between the rows of a table: `times` is `(rows,)` and `values` is `(rows, d, d)`.

    `notes` say how its columns were understood, and `warnings` what may have been meant otherwise.
    """

    def __init__(
        self, times: Array, values: Array, notes: tuple[str, ...] = (), warnings: tuple[str, ...] = ()
    ) -> None:
        self.times, self.values, self.notes, self.warnings = times, values, notes, warnings
        self._times = times.tolist()
        self._slopes = np.diff(values, axis=0) / np.diff(times)[:, None, None]

    def __call__(self, t: float) -> Array:
        row = bisect.bisect_right(self._times, t, 1, len(self._times) - 1) - 1
        return self.values[row] + (t - self._times[row]) * self._slopes[row]


def read_gradient(path: Path, dimension: int, decimal: str | None = None) -> GradientTable:
    """Read the columns `t`, `kappa_xx`, `kappa_xy`, …, or rates. A component without a column is zero.

    `decimal` is "point" or "comma"; None takes it from the table, where the table leaves no doubt.
    """
    lines = read_text(path, "table", MAX_BYTES).split("\n")
    try:
        start, delimiter, header = _find_header(lines)
        rows = list(_rows(lines, start, delimiter, header))
        columns = interpret(header, [row.cells for row in rows], dimension)
        units = rows.pop(0).cells if rows and _holds_units(rows[0].cells, columns) else [""] * len(header)
        numbers = _numbers(rows, header, [columns.time, *columns.gradients], delimiter, decimal)
        times, values = numbers[:, 0], np.zeros((len(rows), 3, 3))
        for (index, share), column in zip(columns.gradients.items(), numbers.T[1:], strict=True):
            if (needed := np.argwhere(share).max() + 1) > dimension and column.any():
                raise InputError(f"the column {header[index]!r} needs polymer.dimension = {needed}.")
            values[:, share != 0] = column[:, None] * share[share != 0]
        for row in np.flatnonzero(np.diff(times) <= 0)[:1]:
            raise InputError(
                f"line {rows[row + 1].line} has the time {times[row + 1]:g}, after {times[row]:g}. Times "
                "must increase from row to row; write a jump as two times that are close."
            )
    except (InputError, csv.Error) as error:
        raise InputError(f"In the table {path}, {error}") from None
    doubts = warnings(header, units, columns) + _swallowed(rows, delimiter)
    return GradientTable(times, values[:, :dimension, :dimension].copy(), tuple(columns.notes), tuple(doubts))


class _Row(NamedTuple):
    line: int
    cells: list[str]
    lines: int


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
    return [cell.strip().strip("'\u200b") for cell in cells], reader.line_num


def _following(lines: list[str], index: int) -> list[str]:
    """The lines onto which a quoted cell of this one may run."""
    return lines[index + 1 : index + _CELL_LINES] if '"' in lines[index] else []


def _find_header(lines: list[str]) -> tuple[int, str, list[str]]:
    """The last line, the delimiter and the cells of the header, which names the time and a component."""
    found = []
    for delimiter in _DELIMITERS:
        index = 0
        while index < min(len(lines), _HEADER_LINES):
            cells, length = _record(lines[index].lstrip("#% "), _following(lines, index), delimiter)
            index += length
            if any(map(is_time, cells)) and len(cells) > 1:
                found.append((not any(map(is_gradient, cells)), index, delimiter, cells))
    found.sort(key=lambda entry: entry[1])
    if not found:
        raise InputError("no header names the columns. Begin with a line such as: t,kappa_xx,kappa_xy")
    # A comment may mention the columns too; the header is the mention closest to the numbers.
    first = min(found, key=lambda entry: entry[0])
    for entry in found:
        between = lines[first[1] : entry[1] - 1]
        if entry[0] == first[0] and entry[1] > first[1] and not any(re.match(r"\W*\d", x) for x in between):
            first = entry
    return first[1:]


def _rows(lines: list[str], start: int, delimiter: str, header: list[str]) -> Iterator[_Row]:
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
        yield _Row(number, cells + [""] * (width - len(cells)), length)


def _holds_units(cells: list[str], columns: Columns) -> bool:
    used = [cells[index] for index in (columns.time, *columns.gradients)]
    return any(used) and all(not cell or _UNIT.fullmatch(cell) or seconds(cell) for cell in used)


def _swallowed(rows: list[_Row], delimiter: str) -> list[str]:
    """A warning if two stray quotation marks, such as ditto marks, may have made rows into one cell."""
    for line, cells, _ in (row for row in rows if row.lines > 1):
        for inner in (part.split(delimiter) for cell in cells for part in cell.split("\n")):
            if len(inner) == len(cells) and sum(bool(_NUMBER.fullmatch(part.strip())) for part in inner) > 1:
                return [
                    f"A quoted cell that begins on line {line} of the table holds lines that look like rows, "
                    "and they are not used. If they are rows, remove the quotation marks."
                ]
    return []


def _numbers(
    rows: list[_Row],
    header: list[str],
    wanted: list[int],
    delimiter: str,
    decimal: str | None,
) -> Array:
    """The wanted columns, `(rows, wanted)`."""
    if len(rows) < 2:
        raise InputError("there must be at least two rows of numbers below the header.")
    cells = [(line, header[i], row[i].replace("−", "-")) for line, row, _ in rows for i in wanted]
    mark = {"point": ".", "comma": ","}[decimal] if decimal else _decimal_mark(cells, delimiter)
    other = "," if mark == "." else "."
    values = []
    for line, name, cell in cells:
        readable = other not in cell and _NUMBER.fullmatch(cell)
        value = float(cell.replace(",", ".").lower().replace("d", "e")) if readable else math.nan
        if not math.isfinite(value):
            found = f"has {shown(cell)}" if cell else "is empty"
            raise InputError(
                f"line {line} {found} in the column {name!r}. Write a finite number such as 1234{mark}5, "
                "without a unit or a thousands separator."
            )
        values.append(value)
    return np.reshape(values, (len(rows), len(wanted)))


def _decimal_mark(cells: list[tuple[int, str, str]], delimiter: str) -> str:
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
            'Set flow.decimal to "point" or "comma".'
        )
    return "."
