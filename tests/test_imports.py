"""Data flows one way, so imports do too."""

import importlib
import importlib.util
import tomllib
from pathlib import Path

import pytest
from imports import imported_names

ROOT = Path(__file__).parent.parent
FORBIDDEN = {
    "studies": ("lehr.storage", "lehr.pipeline", "dask", "distributed", "zarr"),
    "storage": ("lehr.studies", "lehr.pipeline", "dask", "distributed", "numba"),
}
# Each may import only those before it. docs/architecture.md shows the same order.
LAYERS = {
    "studies": "errors settings values jit streams model readers user_code outputs problems "
    "solvers catalog design execution analysis",
    "pipeline": "errors formatting options processes imports results planning worker cluster "
    "driver presentation api cli",
}


def imports_under(folder):
    paths = [folder.with_suffix(".py")] if not folder.is_dir() else list(folder.rglob("*.py"))
    assert paths
    for path in paths:
        package = ".".join(["lehr", *path.relative_to(ROOT).parent.parts])
        yield from ((path, name) for name in imported_names(path.read_text(), package))


@pytest.mark.parametrize("part", FORBIDDEN)
def test_imports_point_one_way(part):
    found = imports_under(ROOT / part)
    assert [(path, name) for path, name in found if name.startswith(FORBIDDEN[part])] == []


@pytest.mark.parametrize("part", LAYERS)
def test_a_layer_imports_only_those_below_it(part):
    layers = LAYERS[part].split()
    sources = [p for p in (ROOT / part).iterdir() if p.suffix == ".py" or any(p.glob("*.py"))]
    assert {path.stem for path in sources} == {"__init__", *layers}
    assert sum(path.is_file() for path in (ROOT / part).iterdir()) <= 8
    for height, layer in enumerate(layers, 1):
        for path, name in imports_under(ROOT / part / layer):
            if name.startswith(f"lehr.{part}."):
                assert name.split(".")[2] in layers[:height], (path, name)


def test_the_pipeline_uses_only_what_the_other_packages_export():
    for path, name in imports_under(ROOT / "pipeline"):
        if name.startswith(("lehr.studies.", "lehr.storage.")):
            package = importlib.import_module(name.rpartition(".")[0])
            assert hasattr(package, "__path__"), (path, name)


def test_every_package_is_installed():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    found = (path for part in {*LAYERS, *FORBIDDEN} for path in (ROOT / part).rglob("__init__.py"))
    packages = {".".join(["lehr", *path.relative_to(ROOT).parent.parts]) for path in found}
    assert set(listed) == {"lehr", *packages}


def test_a_relative_import_is_seen():
    assert list(imported_names("from .. import storage", "lehr.studies")) == ["lehr.storage"]
