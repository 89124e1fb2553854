"""Read the arrays that an XDMF file holds or points to."""

import math
import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from xml.etree.ElementTree import Element
from xml.sax.saxutils import escape

from mpi4py import MPI

import numpy as np
from dolfinx.io import XDMFFile

from .errors import SetupError
from .numbering import Array


def read_item(item: Element, path: Path, role: str, kind: str = "", order: list[int] | None = None) -> Array:
    """Read a DataItem of the file `path`.

    The role is "points" for coordinates, "list" for a flat array of integers, or "table" for elements of
    the XDMF type `kind`, whose columns are returned in the given `order`.
    """
    text, storage = (item.text or "").strip(), item.get("Format", "XML")
    if storage not in ("XML", "HDF"):
        raise SetupError(f"{path.name} stores its data as '{storage}'. Export it with HDF5 or XML data.")
    try:
        shape = [int(size) for size in item.get("Dimensions", "").split()]
        width = {"points": shape[-1], "list": 1, "table": len(order or [])}[role]
        if role == "points" and width not in (2, 3):
            raise ValueError("points need 2 or 3 coordinates")
        if storage == "HDF":
            name, _, dataset = text.rpartition(":")
            return _read_hdf5(path.parent / name, dataset, role, kind, math.prod(shape) // width, width)
        values = np.array(text.split(), dtype=float).reshape(shape).reshape(-1, width)
    except (ValueError, IndexError, RuntimeError, MemoryError) as error:
        raise SetupError(f"the data of {path.name} are damaged ({error}). Export it again.") from None
    if role == "points":
        return values
    integers = np.nan_to_num(values, nan=-1).clip(-(2.0**62), 2.0**62).astype(np.int64)
    return integers[:, order] if role == "table" else integers.ravel()


def _read_hdf5(file: Path, dataset: str, role: str, kind: str, rows: int, width: int) -> Array:
    """Have DOLFINx read one dataset, posing as a grid: h5py's own HDF5 library clashes with DOLFINx's."""
    file.open("rb").close()
    item = f'<DataItem Dimensions="{rows} {width}" Format="HDF">data.h5:{escape(dataset)}</DataItem>'
    if role == "points":
        content = f'<Geometry GeometryType="{"XYZ"[:width]}">{item}</Geometry>'
    else:
        content = f'<Topology TopologyType="{kind or "polyvertex"}">{item}</Topology>'
    with tempfile.TemporaryDirectory() as folder, _silence():
        (Path(folder) / "data.h5").symlink_to(file.resolve())
        wrapper = Path(folder) / "grid.xdmf"
        wrapper.write_text(f'<Xdmf Version="3.0"><Domain><Grid Name="mesh">{content}</Grid></Domain></Xdmf>')
        with XDMFFile(MPI.COMM_SELF, wrapper, "r", XDMFFile.Encoding.ASCII) as reader:
            read = reader.read_geometry_data if role == "points" else reader.read_topology_data
            values = np.array(read("mesh", "/Xdmf/Domain"))
    return values.ravel() if role == "list" else values


@contextmanager
def _silence() -> Iterator[None]:
    """Hide the stack of errors that HDF5 prints before it fails."""
    sys.stderr.flush()
    kept = os.dup(2)
    try:
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), 2)
        yield
    finally:
        os.dup2(kept, 2)
        os.close(kept)
