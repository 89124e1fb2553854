"""The public surface, which later releases must keep, and the imports between the packages."""

import ast
import importlib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
FORBIDDEN = {
    "common": {"micro", "macro", "coupling", "cases", "dolfinx", "mpi4py", "petsc4py"},
    "micro": {"macro", "coupling", "cases", "dolfinx", "mpi4py", "petsc4py"},
    "macro": {"micro", "coupling", "cases"},
    "coupling": {"cases"},
    "cases": set(),
}


@pytest.mark.parametrize("package", ["micro", "macro", "coupling", "cases"])
def test_every_public_name_exists_and_is_in_the_reference(package):
    module, reference = importlib.import_module(f"micromacro.{package}"), (ROOT / "docs/api.md").read_text()
    for name in module.__all__:
        assert getattr(module, name) and f"`{name}" in reference, name


@pytest.mark.parametrize("package", FORBIDDEN)
def test_a_package_imports_only_what_lies_below_it(package):
    for path in (ROOT / package).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                module = getattr(node, "module", None)
                names = [module] if module else [alias.name for alias in node.names]
                assert not {name.split(".")[0] for name in names} & (FORBIDDEN[package] | {"h5py"}), path
