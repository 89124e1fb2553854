"""A velocity gradient against time, from a CSV table as spreadsheets and exports write it."""

import bisect
import csv
import math
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ...common.errors import InputError
from ...common.state import Array
from .text import nearest, read_text, shown

MAX_BYTES = 50_000_000
_HEADER_LINES = 100
_DELIMITERS = (",", ";", "\t", "|", " ")
_COMPONENTS = {
    spelling: (i, j)
    for i, (a, velocity) in enumerate(zip("xyz", "uvw", strict=True))
    for j, b in enumerate("xyz")
    for spelling in (
        *(f"{prefix}{a}{b}" for prefix in ("kappa", "κ", "k", "")),
        f"kappa{i + 1}{j + 1}",
        f"d{velocity}d{b}",
        f"du{a}d{b}",
        f"gradient{3 * i + j}",
        f"gradients{3 * i + j}",
    )
}
_NAMES = [f"kappa_{a}{b}" for a in "xyz" for b in "xyz"]
_TIME = ("t", "time")
_NUMBER = re.compile(r"[-+]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eEdD][-+]?[0-9]+)?")
_UNIT = re.compile(r"|-|[(\[].*[)\]]|(1/)?[mµ]?(s|sec|m)(/s|\^?-1|⁻¹)?")
# Such as #DIV/0!, #N/A or #WERT!: in the first column it would pass for a comment, and its row be lost.
_SHEET_ERROR = re.compile(r"#[¡¿]?[A-Z][A-Z/0]*[!?]|#N/?[A-Z]")
_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")


class GradientTable:
    """κ(t), linear between the rows of a table: `times` is `(rows,)` and `values` is `(rows, d, d)`."""

    def __init__(self, times: Array, values: Array) -> None:
        self.times, self.values = times, values
        self._times = times.tolist()
        self._slopes = np.diff(values, axis=0) / np.diff(times)[:, None, None]

    def __call__(self, t: float) -> Array:
        row = bisect.bisect_right(self._times, t, 1, len(self._times) - 1) - 1
        return self.values[row] + (t - self._times[row]) * self._slopes[row]


def read_gradient(path: Path, dimension: int, decimal: str | None = None) -> GradientTable:
    """Read the columns `t`, `kappa_xx`, `kappa_xy`, …. A component without a column is zero.

    `decimal` is "point" or "comma"; None takes it from the table, where the table leaves no doubt.
    """
    lines = read_text(path, "table", MAX_BYTES).split("\n")
    try:
        start, delimiter, header = _find_header(lines)
        columns = _columns(header)
        rows = list(_rows(lines, start, delimiter, header))
        numbers = _numbers(rows, header, list(columns.values()), delimiter, decimal)
        data = dict(zip(columns, numbers.T, strict=True))
        times, values = data.pop(None), np.zeros((len(rows), 3, 3))
        for component, column in data.items():
            if component and max(component) >= dimension and column.any():
                name = header[columns[component]]
                raise InputError(f"the column {name!r} needs polymer.dimension = {max(component) + 1}.")
            values[(slice(None), *(component or ()))] = column
        for row in np.flatnonzero(np.diff(times) <= 0)[:1]:
            raise InputError(
                f"line {rows[row + 1][0]} has the time {times[row + 1]:g}, after {times[row]:g}. Times must "
                "increase from row to row; write a jump as two times that are close."
            )
    except (InputError, csv.Error) as error:
        raise InputError(f"In the table {path}, {error}") from None
    return GradientTable(times, values[:, :dimension, :dimension].copy())


def _split(line: str, delimiter: str) -> list[str]:
    cells = next(
        csv.reader([line.strip() if delimiter == " " else line], delimiter=delimiter, skipinitialspace=True)
    )
    return [cell.strip().strip("'\u200b") for cell in cells]


def _key(cell: str) -> str:
    """A column's name without its unit, letter case and punctuation."""
    return re.sub(r"\(.*\)|\[.*\]|[\W_]", "", cell[:200].lower())


def _find_header(lines: list[str]) -> tuple[int, str, list[str]]:
    """The first line that names the time and a component. What stands above it is a title."""
    found = []
    for number, line in enumerate(lines[:_HEADER_LINES], 1):
        for delimiter in _DELIMITERS:
            cells = _split(line.lstrip("#% "), delimiter)
            keys = [_key(cell) for cell in cells]
            if any(key in _TIME for key in keys) and len(keys) > 1:
                found.append((not any(key in _COMPONENTS for key in keys), number, delimiter, cells))
    if not found:
        raise InputError("no header names the columns. Begin with a line such as: t,kappa_xx,kappa_xy")
    # A comment may mention the columns too; the header is the mention closest to the numbers.
    first = min(found, key=lambda entry: entry[0])
    for entry in found:
        between = lines[first[1] : entry[1] - 1]
        if entry[0] == first[0] and entry[1] > first[1] and not any(re.match(r"\W*\d", x) for x in between):
            first = entry
    return first[1:]


def _columns(header: list[str]) -> dict[tuple[int, int] | None, int]:
    """Where the time (None) and each component stand."""
    columns: dict[tuple[int, int] | None, int] = {}
    for index, cell in enumerate(header):
        key = _key(cell)
        if key in _TIME or key in _COMPONENTS:
            component = _COMPONENTS.get(key)
            if component in columns:
                raise InputError(f"the columns {header[columns[component]]!r} and {cell!r} mean the same.")
            columns[component] = index
        elif close := nearest(cell, _NAMES, cutoff=0.7):
            raise InputError(f"the column {shown(cell)} is unknown. Did you mean {close!r}?")
    if len(columns) < 2:
        raise InputError("no column is a component of the gradient. Name them kappa_xx, kappa_xy and so on.")
    return columns


def _rows(lines: list[str], start: int, delimiter: str, header: list[str]) -> Iterator[tuple[int, list[str]]]:
    """Each row of data after its line number, as wide as the header."""
    width = max(index for index, cell in enumerate(header) if cell) + 1
    for number, line in enumerate(lines[start:], start + 1):
        cells = _split(line, delimiter)
        units = number == start + 1 and all(map(_UNIT.fullmatch, cells))
        comment = line.lstrip().startswith(("#", "%")) and not _SHEET_ERROR.fullmatch(cells[0])
        if not any(cells) or units or comment or cells == header:
            continue
        if any(cells[width:]):
            raise InputError(
                f"line {number} has more cells than the header's {width}. With decimal commas, separate "
                "the cells by semicolons."
            )
        yield number, cells + [""] * (width - len(cells))


def _numbers(
    rows: list[tuple[int, list[str]]],
    header: list[str],
    wanted: list[int],
    delimiter: str,
    decimal: str | None,
) -> Array:
    """The wanted columns, `(rows, wanted)`."""
    if len(rows) < 2:
        raise InputError("there must be at least two rows of numbers below the header.")
    cells = [(line, header[i], row[i].replace("−", "-")) for line, row in rows for i in wanted]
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
