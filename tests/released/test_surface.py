"""Programs written for a release keep working."""

import ast
import importlib
import json
import re
from pathlib import Path

import pytest

from lehr import pipeline
from released.surface import REQUIRED, breaks, surface

ROOT = Path(__file__).parents[2]
RELEASED = {
    release: json.loads(Path(__file__).with_name(f"surface-{release}.json").read_text())
    for release in ("0.1.0", "0.2.0", "0.3.0")
}


@pytest.mark.parametrize("release", RELEASED)
def test_every_released_name_argument_flag_key_and_default_stands(release):
    assert list(breaks(RELEASED[release], surface())) == []


@pytest.mark.parametrize(
    "changed",
    [
        lambda store: None,
        lambda store, *, verify=True: None,
        lambda store, depth, *, verify=False: None,
        lambda verbose=False, store=None, *, verify=False: None,
    ],
    ids=["argument removed", "default changed", "argument required", "argument moved"],
)
def test_a_break_is_seen(monkeypatch, changed):
    changed.__annotations__ = pipeline.status.__annotations__
    monkeypatch.setattr(pipeline, "status", changed)
    found = list(breaks(RELEASED["0.1.0"], surface()))
    assert found
    assert all(line.startswith("pipeline.status(") for line in found)


def test_an_addition_is_no_break():
    assert list(breaks({"f": "exists"}, {"f": "exists", "f(new)": "None", "g(x)": REQUIRED})) == []


def test_every_import_that_the_docs_show_works():
    pages = "\n".join(page.read_text() for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")])
    lines = re.findall(r"^from lehr\S* import .*", pages, re.M)
    assert len(lines) > 5
    for line in lines:
        statement = ast.parse(line).body[0]
        for alias in statement.names:
            if not hasattr(importlib.import_module(statement.module), alias.name):
                importlib.import_module(f"{statement.module}.{alias.name}")
