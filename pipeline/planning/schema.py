"""From a surveyed study to the store's schema and the shape of its blocks."""

import dataclasses
import json
import math
import unicodedata
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...storage import Array, Schema, Store, Tiled, input_digest
from ...studies import Study, labels
from ...studies.design import member_coordinates
from ...studies.execution import (
    FIT_VARIABLES,
    MARK,
    MOST_FOR_COVARIANCE,
    OUTDATED,
    UNREPEATABLE,
    Survey,
    Tiling,
    earlier_meaning,
)
from ...studies.outputs import Declared
from ...studies.problems import PARAMETER_LABELS
from ..results.outputs import DECLARED, stored_outputs
from ..results.stored_study import Manifest

_BLOCKS = 64  # enough to keep a small cluster busy to the end
_BLOCKS_OF_USER_CODE = 256  # a user's model may be slow
_WIDE_ENOUGH = 128  # cells that fill the SIMD lanes
_RUNS_WORTH_A_BLOCK = 2048
_MOST_RUNS = 4096
_MOST_BYTES = 96e6
_QUICK_SECONDS, _RUN_SECONDS = 2.0, 1e-3
_QUICK_SIBLING_SECONDS = 8.0  # by an estimate that is some twice too high for them
_FEWEST_DATA_SETS = 128  # that a block has room for, so that a store has no files for each
_BLOCKS_OF_SIBLINGS = 4
# Attributes of the dataset that only some stores have, and that a user's must not pass for.
_OWN_ATTRS = {
    "format_version",
    "longest_timeout",
    "move_factors",
    "relative",
    "left_out",
    MARK,
    OUTDATED,
    UNREPEATABLE,
}


def schema_of(study: Study, survey: Survey, manifest: Manifest, old: Store | None = None) -> Schema:
    attrs: dict[str, Any] = {
        "study": study.to_json(),
        "inputs": json.dumps(manifest),
        "answer": survey.answer,
    }
    if survey.move_factors:
        attrs["move_factors"] = json.dumps(survey.move_factors)
    if old is None or not earlier_meaning(old.attrs):
        attrs[MARK] = 1
    timeouts = study.timeout or 0, old.attrs.get("longest_timeout", 0) if old else 0
    used = {dim for variable in survey.variables.values() for dim in variable.dims}
    coordinates = {
        name: Array(dims, {"long_name": PARAMETER_LABELS[name]}, values)
        for name, (dims, values) in survey.parameter_labels.items()
    }
    schema = Schema(
        labels={name: labels(values) for name, values in study.factors.items()}
        | {"replicate": np.arange(study.replicates)},
        sizes={dim: size for dim, size in survey.sizes.items() if dim in used},
        variables={name: Array(v.dims, v.attributes()) for name, v in survey.variables.items()},
        coordinates=coordinates,
        attrs=attrs | ({"longest_timeout": max(timeouts)} if any(timeouts) else {}),
    )
    # A member is a convenience, and gives way to any other name.
    in_use = {folded(name) for name in names_in_use(schema) | stored_outputs(old).names()}
    for name, group, values in member_coordinates(study):
        if folded(name) not in in_use and not _lacks_members(old, study, group):
            in_use.add(folded(name))
            coordinates[name] = Array((group,), {"long_name": f"{name} of each {group}"}, values)
    return schema


def _lacks_members(old: Store | None, study: Study, group: str) -> bool:
    """An earlier release's store keeps the coordinates that its readers know."""
    if old is None or group not in old.layout.dims:
        return False
    return set(study.members(group)).isdisjoint(old.attrs.get("coordinates", "").split())


def names_in_use(schema: Schema) -> set[str]:
    parts = schema.variables, schema.coordinates, schema.sizes, schema.labels
    return {"status", "provenance"}.union(*parts)


def folded(name: str) -> str:
    """As a disk that ignores case sees it."""
    return unicodedata.normalize("NFD", name).casefold()


def with_outputs(schema: Schema, declared: Declared) -> Schema:
    """The schema with room for the user's own outputs."""
    if not declared.variables:
        return schema
    attrs = declared.attrs
    dims = declared.variables | {name: (dim,) for dim, name in declared.own_labels.items()}
    attrs = attrs | {name: attrs.get(dim, {}) for dim, name in declared.own_labels.items()}
    variables = {name: Array(dims[name], attrs.get(name, {}), may_grow=True) for name in dims}
    coordinates = {
        dim: Array(
            (dim,), attrs.get(dim, {}), each.astype(object) if each.dtype.kind == "U" else each
        )
        for dim, each in declared.labels.items()
        if dim not in declared.own_labels
    }
    own = {DECLARED: json.dumps(declared.to_json(input_digest))}
    if "cost" not in schema.variables:  # a simulation's answer is its first number
        own["answer"] = next((name for name in dims if not dims[name]), "seconds")
    users = {key: value for key, value in attrs.get("", {}).items() if key not in _OWN_ATTRS}
    return Schema(
        schema.labels,
        {**schema.sizes, **declared.sizes},
        {**schema.variables, **variables},
        {**schema.coordinates, **coordinates},
        {**users, **schema.attrs, **own},
    )


def with_fits(schema: Schema, tiling: Tiling | None) -> Schema:
    """The schema with the fits' variables. Each gives way to any name of the user's."""
    if tiling is None:
        return schema
    in_use, parameters = set(map(folded, names_in_use(schema))), schema.sizes["parameter"]
    tiled = {}
    for name, variable in FIT_VARIABLES.items():
        # Only named parameters have their covariance here: there may be very many of the others.
        has_room = "name" in schema.coordinates and parameters <= MOST_FOR_COVARIANCE
        is_wanted = len(variable.dims) < 2 or (has_room and variable.dims[1] not in in_use)
        if is_wanted and name not in in_use:
            dims, inner = tiling.factors + variable.dims, (parameters,) * len(variable.dims)
            tiled[name] = Tiled(
                dims, variable.attributes(), tiling.shape + inner, tiling.extents + inner
            )
    return dataclasses.replace(schema, tiled=tiled)


def is_quick(runs: int, survey: Survey, *, has_user_code: bool) -> bool:
    """Whether these runs would be done before a cluster had started."""
    if survey.are_all_siblings:
        return not has_user_code and runs * survey.likely_seconds < _QUICK_SIBLING_SECONDS
    return not has_user_code and runs * (survey.likely_seconds + _RUN_SECONDS) < _QUICK_SECONDS


def block_shape(study: Study, survey: Survey, *, has_user_code: bool) -> Mapping[str, int]:
    """Blocks are wide in the cells that can share a kernel, and narrow in everything else."""
    separating = {"solver"}.union(*(kind.separating for kind in study.solver_types))
    sharing = [name for name in study.solver_factors if separating.isdisjoint(study.members(name))]
    sizes = {name: len(study.factors[name]) for name in sharing}
    room = study.runs / (_BLOCKS_OF_USER_CODE if has_user_code else _BLOCKS)
    if study.is_simulation:  # a run may take microseconds, and a block takes 20 ms
        room = max(room, min(study.runs / _BLOCKS, _RUNS_WORTH_A_BLOCK))
    if survey.has_batches:
        room = max(room, min(math.prod(sizes.values()), _WIDE_ENOUGH, study.runs / 4))
    if survey.replicates_together > 1:  # at least a full pack of lanes, and whole packs
        room = max(room, survey.replicates_together)
        sizes = {"replicate": study.replicates} | sizes
    if survey.are_all_siblings:
        room = max(room, min(study.runs / _BLOCKS_OF_SIBLINGS, _RUNS_WORTH_A_BLOCK))
    elif is_quick(study.runs, survey, has_user_code=has_user_code):
        room = study.runs
    most = min(_MOST_RUNS, _MOST_BYTES / survey.run_bytes())
    room = min(room, most)

    sizes["replicate"] = study.replicates
    sizes |= {name: len(values) for name, values in study.factors.items()}
    shape = {}
    for name, size in sizes.items():
        if size <= 1.25 * room:
            shape[name] = size
        else:  # a power of two divides evenly into chunks
            is_large = room > 16 or room == survey.replicates_together
            shape[name] = 2 ** int(np.log2(room)) if is_large else _even_part(size, room)
        room /= shape[name]
    # A block that proves slow is shared among the workers, so this leaves none of them idle.
    for name in study.data_factors[:1]:
        wanted = _FEWEST_DATA_SETS if name in study.columns else len(study.factors[name]) // 8
        affordable = int(most * shape[name] / math.prod(shape.values()))
        shape[name] = max(shape[name], min(wanted, _FEWEST_DATA_SETS, affordable))
    return shape


def _even_part(size: int, room: float) -> int:
    parts = -(-size // max(int(room), 1))
    return -(-size // parts)
