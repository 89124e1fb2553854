"""A script that has Gmsh read one file, and saves the nodes and elements as arrays.

Gmsh has one global session, installs signal handlers, and crashes on some damaged files, so it gets a
process of its own. Usage: gmsh_worker.py FILE KIND PARAMETERS FOLDER, with KIND geo, msh2 or msh4.
"""

import json
import sys
from pathlib import Path
from typing import Any

import numpy as np


def load(gmsh: Any, path: str, kind: str, parameters: dict[str, float]) -> None:
    gmsh.initialize([], readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    # MSH 2 tags each element, but Gmsh groups whole entities, and converters put all elements in one.
    gmsh.option.setNumber("Mesh.SwitchElementTags", kind == "msh2")
    for name, value in parameters.items():
        gmsh.parser.setNumber(name, [value])
    gmsh.merge(path)
    if kind != "geo":
        return
    for name, value in parameters.items():
        if list(gmsh.parser.getNumber(name)) != [value]:
            raise ValueError(
                f"it assigns '{name}' itself, which overrides the parameter. "
                f"Declare it as DefineConstant[ {name} = ... ];"
            )
    dim = gmsh.model.getDimension()
    if dim > 0 and not len(gmsh.model.mesh.getElementTypes(dim)):
        gmsh.model.mesh.generate(dim)


def groups(gmsh: Any, dim: int, kind: str) -> list[tuple[int, list[int]]]:
    """The tag and the entities of each group of this dimension."""
    entities = [(tag, [tag]) for _, tag in gmsh.model.getEntities(dim)]
    physical = [
        (tag, list(gmsh.model.getEntitiesForPhysicalGroup(dim, tag)))
        for _, tag in gmsh.model.getPhysicalGroups(dim)
    ]
    return entities if kind == "msh2" or not physical else physical


def extract(gmsh: Any, kind: str) -> tuple[dict[str, Any], dict[str, Any]]:
    model = gmsh.model
    numbers, coordinates, _ = model.mesh.getNodes()
    order = np.argsort(numbers)
    arrays = {"points": coordinates.reshape(-1, 3)[order]}
    dim = max((dim for dim in (1, 2, 3) if len(model.mesh.getElementTypes(dim))), default=0)
    # A script meshes construction surfaces too, which are not fluid if it says what is.
    chosen = kind == "geo" and model.getPhysicalGroups(dim)
    parts: list[tuple[int, int | None, list[int]]] = []
    parts += [(dim, None, entities) for _, entities in groups(gmsh, dim, kind)] if chosen else []
    parts += [] if chosen else [(dim, None, [-1])]
    parts += [(dim - 1, tag, entities) for tag, entities in groups(gmsh, dim - 1, kind)] if dim else []
    blocks: list[dict[str, Any]] = []
    for part_dim, tag, entities in parts:
        for entity in entities:
            for element, _, nodes in zip(*model.mesh.getElements(part_dim, int(entity)), strict=True):
                name, _, _, size, *_ = model.mesh.getElementProperties(element)
                arrays[str(len(blocks))] = np.searchsorted(numbers[order], nodes).reshape(-1, size)
                blocks.append({"shape": name.split()[0].lower(), "tag": None if tag is None else int(tag)})
    names = {int(tag): model.getPhysicalName(dim - 1, tag) for _, tag, _ in parts if tag is not None}
    return arrays, {"blocks": blocks, "names": names, "dim": dim}


def main(path: str, kind: str, parameters: str, folder: str) -> None:
    try:
        import gmsh
    except (ImportError, OSError) as error:
        report: dict[str, Any] = {"missing": str(error), "module": isinstance(error, ImportError)}
    else:
        try:
            load(gmsh, path, kind, json.loads(parameters))
            arrays, report = extract(gmsh, kind)
            np.savez(Path(folder) / "arrays.npz", **arrays)
        except Exception as error:  # Gmsh raises nothing more specific.
            report = {"error": str(error) or "Gmsh gave no reason"}
    (Path(folder) / "report.json").write_text(json.dumps(report))


if __name__ == "__main__":
    main(*sys.argv[1:])
