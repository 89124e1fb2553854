"""Read Gmsh's meshes (.msh) and scripts (.geo)."""

import difflib
import json
import mmap
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx.io.gmsh import cell_perm_array
from dolfinx.mesh import CellType

from ....common.errors import SetupError
from ....common.state import Array
from ..data import CORNERS, DEGREE, Block, MeshData, tidy, unsupported

LIBRARIES = "libglu1-mesa libgl1 libxcursor1 libxft2 libxinerama1 libxrender1 libgomp1"


def read_geo(path: Path, parameters: Mapping[str, float]) -> MeshData:
    """Have Gmsh execute and mesh a script."""
    script = re.sub(r"//.*|/\*[\s\S]*?\*/", "", path.read_text(errors="replace"))
    words = set(re.findall(r"[A-Za-z_]\w*", script))
    for name in parameters:
        if name not in words and "Include" not in words:
            close = difflib.get_close_matches(name, words, n=1)
            hint = f" Did you mean '{close[0]}'?" if close else ""
            raise SetupError(f"it does not use the parameter '{name}'.{hint}")
    with tempfile.TemporaryDirectory() as folder:
        return _run_gmsh(path.resolve(), "geo", parameters, Path(folder))


def read_msh(path: Path) -> MeshData:
    """Read a mesh in format 2.2 or 4.1, text or binary."""
    kind, has_names = _inspect(path)
    with tempfile.TemporaryDirectory() as folder:
        # Under another name, because Gmsh executes a script NAME.opt that lies beside the file.
        data = _run_gmsh(Path(shutil.copyfile(path, Path(folder) / "mesh.msh")), kind, {}, Path(folder))
    if kind == "msh2" and has_names and list(data.facets) == [0] and not data.names:
        raise SetupError(
            "it names physical groups, but no element is in one: MSH 2.2 loses them when all elements are "
            "saved. Save it as MSH 4.1, or without Mesh.SaveAll."
        )
    return data


def _inspect(path: Path) -> tuple[str, bool]:
    """The kind of a file, and whether it has names. Gmsh would execute one without a header as a script."""
    with path.open("rb") as file:
        header = re.match(rb"\$MeshFormat\s+([24])", file.read(64))
        if not header:
            raise SetupError(
                "it does not start with $MeshFormat 2.2 or 4.1, so it is not a Gmsh mesh that can be read. "
                "(Fluent's meshes also end in .msh.) Export it from Gmsh again."
            )
        with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
            if content.rfind(b"$EndElements") < 0:
                raise SetupError("it ends before its elements do, so it is truncated. Export it again.")
            return f"msh{header[1].decode()}", content.find(b"$PhysicalNames") >= 0


def _run_gmsh(path: Path, kind: str, parameters: Mapping[str, float], folder: Path) -> MeshData:
    worker = Path(__file__).with_name("worker.py")
    command = [sys.executable, "-P", str(worker), str(path), kind, json.dumps(dict(parameters)), str(folder)]
    done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, check=False)
    if not (folder / "report.json").exists():
        cause = "The script must not call Exit." if done.returncode == 0 else "The file may be damaged."
        raise SetupError(f"Gmsh stopped on it with exit code {done.returncode}. {cause}")
    report = json.loads((folder / "report.json").read_text())
    _raise_failure(report)
    with np.load(folder / "arrays.npz") as arrays:
        blocks = [_block(arrays[str(index)], **block) for index, block in enumerate(report["blocks"])]
        names = {int(tag): name for tag, name in report["names"].items() if name}
        return tidy(arrays["points"], blocks, names)


def _raise_failure(report: dict[str, Any]) -> None:
    if "error" in report:
        raise SetupError(report["error"].rstrip(".") + ".")
    if report.get("module"):
        raise SetupError("Gmsh is not installed. Install it with: pip install gmsh")
    if "missing" in report:
        raise SetupError(
            f"Gmsh lacks a system library ({report['missing']}). "
            f"On Debian or Ubuntu, install them with: sudo apt-get install {LIBRARIES}"
        )


def _block(nodes: Array, shape: str, tag: int | None) -> Block:
    shape = "interval" if shape == "line" else shape
    if shape not in CORNERS:
        raise unsupported(f"{shape} cells")
    if tag is not None:
        return Block(shape, nodes, np.full(len(nodes), tag))
    size = nodes.shape[1]
    if (shape, size) in DEGREE:
        # The eight-node quadrilateral is the nine-node one without its last node, the centre.
        full = 9 if (shape, size) == ("quadrilateral", 8) else size
        nodes = nodes[:, cell_perm_array(CellType[shape], full)[:size]]
    return Block(shape, nodes)
