"""Read the arrays that an XDMF file holds or points to."""

from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from ....common.errors import SetupError
from ....common.state import Array


def read_points(item: Element, path: Path) -> Array:
    """The coordinates in a DataItem of the file `path`, as `(points, 2 or 3)`."""
    values = _read(item, path)
    if values.ndim != 2 or values.shape[1] not in (2, 3):
        raise SetupError(f"the points of {path.name} have the shape {values.shape}, not (n, 2) or (n, 3).")
    return values.astype(np.float64)


def read_integers(item: Element, path: Path) -> Array:
    """The integers in a DataItem of the file `path`, flattened."""
    values = _read(item, path).astype(np.float64).ravel()
    return np.nan_to_num(values, nan=-1).clip(-(2.0**62), 2.0**62).astype(np.int64)


def _read(item: Element, path: Path) -> Array:
    text, storage = (item.text or "").strip(), item.get("Format", "XML")
    if storage not in ("XML", "HDF"):
        raise SetupError(f"{path.name} stores its data as '{storage}'. Export it with HDF5 or XML data.")
    name, _, dataset = text.rpartition(":")
    values = _read_hdf5(path.parent / name, dataset) if storage == "HDF" else text.split()
    try:
        shape = [int(size) for size in item.get("Dimensions", "").split()]
        return np.asarray(values, dtype=np.float64).reshape(shape)
    except (ValueError, TypeError) as error:
        raise SetupError(f"the data of {path.name} are damaged ({error}). Export it again.") from None


def _read_hdf5(path: Path, dataset: str) -> Array:
    # In pure Python: h5py's HDF5 library clashes with DOLFINx's, which may not read compressed data.
    try:
        import pyfive
    except ImportError:
        raise SetupError("HDF5 data need the package pyfive. Install it with: pip install pyfive") from None
    path.open("rb").close()
    try:
        with pyfive.File(str(path)) as file:
            return np.array(file[dataset][...])
    except Exception as error:  # A damaged file can trip the parser in any way.
        raise SetupError(
            f"{dataset} cannot be read from {path.name} ({type(error).__name__}: {error}). Export it again."
        ) from None
