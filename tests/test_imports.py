"""Data flows one way, so imports do too."""

import ast
import importlib.util
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
FORBIDDEN = {
    "studies": ("lehr.storage", "lehr.pipeline", "dask", "distributed", "zarr"),
    "storage": ("lehr.studies", "lehr.pipeline", "dask", "distributed", "numba"),
}


def imports_of(source, package):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("part", FORBIDDEN)
def test_imports_point_one_way(part):
    paths = list((ROOT / part).rglob("*.py"))
    assert paths
    for path in paths:
        package = ".".join(["lehr", *path.relative_to(ROOT).parent.parts])
        imports = imports_of(path.read_text(), package)
        assert [name for name in imports if name.startswith(FORBIDDEN[part])] == [], path


def test_a_relative_import_is_seen():
    assert list(imports_of("from .. import storage", "lehr.studies")) == ["lehr.storage"]
