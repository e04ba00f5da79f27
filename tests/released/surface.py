"""Describe the public surface of the lehr that is installed, as one flat table.

`python surface.py > surface-VERSION.json`, in an environment that holds a release, locks that
release. 0.1.0 is commit 88188e3, and 0.2.0 is 3a0903b.
"""

import dataclasses
import enum
import importlib
import inspect
import json

import typer

import lehr
from lehr.pipeline.cli import app
from lehr.studies.problems import PROBLEMS, Parameter
from lehr.studies.readers import FileOptions
from lehr.studies.solvers import SOLVERS

PACKAGES = ("pipeline", "storage", "studies", "studies.analysis", "studies.analysis.plots")
# What the docs import to add a problem or a solver, with the members that such a class uses.
EXTENSION_POINTS = {
    "studies.model.Model": ("cost", "point", "require_bounds"),
    "studies.model.box": (),
    "studies.model.broadcast_bounds": (),
    "studies.problems.Problem": ("load", "build", "parameter_labels", "fit", "unused"),
    "studies.problems.PROBLEMS": (),
    "studies.settings.Number": (),
    "studies.settings.setting": (),
    "studies.solvers.Solver": ("filled", "sizes", "variables", "solve", "replay", "unused"),
    "studies.solvers.SOLVERS": (),
    "studies.solvers.budget.BudgetedSolver": (),
    "studies.solvers.outcome.Outcome": (),
    "studies.solvers.outcome.Stop": (),
    "studies.streams.Stream": ("key", "generator"),
}
RETURNED_BY = ("status", "dry_run", "best_fit")
REQUIRED = "<required>"


def arguments(path, function):
    for position, given in enumerate(inspect.signature(function).parameters.values()):
        is_open = given.kind in (given.VAR_KEYWORD, given.VAR_POSITIONAL)
        default = REQUIRED if given.default is given.empty else repr(given.default)
        yield f"{path}({given.name})", "<any>" if is_open else default
        if given.kind == given.POSITIONAL_OR_KEYWORD:
            yield f"{path}({given.name}) position", position


def described(path, value, members=None):
    yield path, "exists"
    if isinstance(value, enum.EnumType):
        yield from ((f"{path}.{member.name}", member.value) for member in value)
    elif inspect.isclass(value) and issubclass(value, Exception):
        yield f"{path} is a", next(b.__name__ for b in value.__mro__ if b.__module__ == "builtins")
    elif inspect.isclass(value):
        if not hasattr(value, "model_fields"):
            yield from arguments(path, value)
        own = [name for name in vars(value) if not name.startswith("_")]
        for name in own if members is None else members:
            yield from described(f"{path}.{name}", getattr(value, name))
    elif inspect.isroutine(value):
        yield from arguments(path, value)


def names():
    for name in getattr(lehr, "__all__", ()):  # since 0.3.0
        yield name, "exists"
    for package in PACKAGES:
        module = importlib.import_module(f"lehr.{package}")
        for name in module.__all__:
            yield from described(f"{package}.{name}", getattr(module, name))
    for path, members in EXTENSION_POINTS.items():
        module, _, name = path.rpartition(".")
        value = getattr(importlib.import_module(f"lehr.{module}"), name)
        yield from described(path, value, members)
    for name in RETURNED_BY:
        returned = getattr(importlib.import_module("lehr.pipeline"), name).__annotations__["return"]
        record = getattr(returned, "__args__", [returned])[0]
        is_tuple = issubclass(record, tuple)
        fields = record._fields if is_tuple else [f.name for f in dataclasses.fields(record)]
        for position, field in enumerate(fields):
            yield f"pipeline.{name}().{field}", position if is_tuple else "exists"


def commands():
    group = typer.main.get_command(app)
    for name, command in {"": group, **group.commands}.items():
        yield f"lehr {name}", "exists"
        for option in command.params:
            for flag in option.opts:
                yield f"lehr {name}({flag})", REQUIRED if option.required else repr(option.default)


def study_keys():
    from lehr.studies import Study, catalog

    yield from ((f"catalog {name}", Study.from_catalog(name).to_json()) for name in catalog.names())
    for name in ("seed", "replicates", "record", "timeout", "problem", "solver", "factors"):
        yield f"key {name}", repr(getattr(Study(), name))
    tables = {"a parameter": Parameter, "a file": FileOptions}
    for kind, settings in (PROBLEMS | SOLVERS | tables).items():
        yield f"key {kind}", "exists"
        schema = settings.model_json_schema()["properties"]
        for name, field in settings.model_fields.items():
            yield f"key {kind}({name})", REQUIRED if field.is_required() else repr(field.default)
            for option in schema[name].get("anyOf", [schema[name]]):
                for allowed in option.get("enum", [option.get("type")]):
                    yield f"key {kind}({name}) takes {allowed}", "exists"


def surface():
    return dict(sorted([*names(), *commands(), *study_keys()]))


def breaks(released, present):
    """What a program written for the release could no longer do."""
    for entry, was in released.items():
        now = present.get(entry, "missing")
        if now != was and not (was == REQUIRED and entry in present):
            yield f"{entry}: was {was}, is {now}"
    for entry, now in present.items():
        if now == REQUIRED and entry not in released and entry.partition("(")[0] in released:
            yield f"{entry}: is new, and has no default"


if __name__ == "__main__":
    print(json.dumps(surface(), indent=0))
