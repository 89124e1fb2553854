"""Tables of values along lines and walls, one file of each kind for each field time."""

import csv
from pathlib import Path
from typing import TypeAlias

import numpy as np

from ...common.archive import replace_file
from ...common.errors import InputError
from ...common.state import Array
from .history import csv_text
from .vtk import SNAPSHOTS

KINDS = {"lines": "line", "wall_shear": "boundary"}
"""Each kind of file, and the heading of its column of names."""
Profiles: TypeAlias = dict[str, dict[str, Array]]
"""Columns by name, for each line or boundary."""


def write_profiles(folder: Path, kind: str, index: int, time: float, profiles: Profiles) -> None:
    """Write the file of snapshot `index`, and the copy in `folder` that always holds the latest."""
    rows: list[list[object]] = [[KINDS[kind], "t", *next(iter(profiles.values()))]]
    for name, columns in profiles.items():
        rows += [[name, time, *row] for row in np.column_stack(list(columns.values())).tolist()]
    text = csv_text(rows)
    replace_file(folder / SNAPSHOTS / f"{kind}-{index:06d}.csv", text)
    replace_file(folder / f"{kind}.csv", text)


def read_profiles(folder: str | Path, kind: str) -> Profiles:
    """The latest "lines" or "wall_shear" of a finished or running case."""
    path = Path(folder) / f"{kind}.csv"
    if not path.exists():
        return {}
    try:
        with open(path, encoding="utf-8-sig", newline="") as file:
            header, *rows = csv.reader(file)
        groups: dict[str, list[list[str]]] = {}
        for name, *row in rows:
            groups.setdefault(name, []).append(row)
        return {
            name: dict(zip(header[1:], np.array(group, dtype=float).T, strict=True))
            for name, group in groups.items()
        }
    except (OSError, ValueError, csv.Error) as error:
        raise InputError(f"{path} cannot be read: {error}") from None
