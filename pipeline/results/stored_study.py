"""The study that a store holds, with its data and the user's function."""

import functools
import json
import os
from collections.abc import Mapping
from pathlib import Path

from ...storage import Store, launch_records, read_input
from ...studies import Study, StudyError
from ...studies.execution import LoadedStudy, distinct_problems, sources_of
from ...studies.problems import Arrays, Problem, UserCode
from ..formatting import say

Manifest = dict[str, dict[str, str]]  # the digest of each array, by the problem's `inputs_key`


def stored_study(store: Store, folder: str | os.PathLike[str] = ".") -> Study:
    try:
        return Study.from_json(store.attrs["study"], folder)
    except (ValueError, KeyError, TypeError) as error:
        raise StudyError(
            f"The study in {store.location.url} cannot be read: {error} "
            "If a later lehr wrote it, upgrade."
        ) from None


def stored_manifest(store: Store) -> Manifest:
    manifest: Manifest = json.loads(store.attrs["inputs"])
    return manifest


def stored_arrays(store: Store, digests: Mapping[str, str]) -> Arrays:
    return {name: read_input(store.location, digest) for name, digest in digests.items()}


def with_stored_data(store: Store, study: Study, code: Mapping[str, UserCode]) -> LoadedStudy:
    manifest = stored_manifest(store)
    arrays = functools.lru_cache(2)(lambda key: stored_arrays(store, manifest[key]))
    return LoadedStudy(study, lambda problem: arrays(problem.inputs_key()), code)


def reopen(store: Store, study: Study | None = None) -> LoadedStudy:
    """The stored study, ready to run. `study` supplies a function that was given as an object."""
    records = [record for record in launch_records(store.location) if "folder" in record]
    last = records[-1] if records else {}
    reopened = stored_study(store, study.folder if study else _study_folder(store, last))
    reopened.timeout = study.timeout if study else last.get("timeout")
    reopened.attachments = study.attachments if study else {}
    code = {
        key: found
        for key, problem in distinct_problems(reopened).items()
        if (found := _code(problem, reopened, last.get("sources", {}))) is not None
    }
    return with_stored_data(store, reopened, code)


def _study_folder(store: Store, record: Mapping[str, str]) -> Path:
    """Where the study file was: in the same place beside the store, if both have moved."""
    recorded = Path(record.get("folder", "."))
    if "://" in store.location.url or record.get("store") == store.location.url:
        return recorded
    beside = Path(store.location.url, os.path.relpath(recorded, record.get("store", ".")))
    places = [place.rpartition(":")[0] for place in record.get("sources", {})]
    has_model = all((beside / place).resolve().exists() for place in places)
    return beside if has_model or not recorded.exists() else recorded


def _code(problem: Problem, study: Study, sources: Mapping[str, str]) -> UserCode | None:
    """The function as its file is now, or else as the last launch recorded it."""
    reference = getattr(problem, "function", "")
    place, _, name = reference.rpartition(":")
    path = study.folder / place
    if place.endswith(".py") and not path.exists() and reference in sources:
        say(f"{path} is gone, so the copy of it in the store is run.")
        source = sources[reference].encode(errors="surrogateescape")
        return UserCode(reference, name, str(path.parent), str(path), source)
    return problem.code(sources_of(study))
