"""What every problem provides."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pydantic

from ..errors import StudyError
from ..model import Model
from ..readers import FileOptions, Numbers, Reading, Source, complete_rows
from ..settings import Settings
from ..user_code import UserCode, Workspace, find_function, given_function
from ..values import identity

Arrays = Mapping[str, np.ndarray]
File = str | dict[str, Any]  # a name, or a table of FileOptions


@dataclass
class Sources:
    """Where the files and Python objects that a study names are found, for one launch."""

    folder: Path
    attachments: Mapping[str, Any]
    working_folder: Path = field(default_factory=Path.cwd)  # of the user's code
    workspaces: dict[str, Workspace] = field(default_factory=dict)
    notices: list[str] = field(default_factory=list)  # what loading had to infer

    readings: list[Reading] = field(default_factory=list)  # one for each file that was read

    def function(self, reference: str, key: str) -> UserCode:
        if is_attachment(reference):
            return given_function(reference, self.find(reference), self.working_folder, key)
        return find_function(reference, self.folder, self.working_folder, self.workspaces, key)

    def source(self, given: Any, name: str) -> Source:
        """What a setting names, with how the study says to read it."""
        if isinstance(given, dict):
            options = FileOptions.checked(given)
        else:
            options = FileOptions(
                file=given if isinstance(given, str) and not is_attachment(given) else name
            )
        return Source.of(
            self.find(given["file"] if isinstance(given, dict) else given), name, options
        )

    def complete_rows(self, parts: Sequence[Numbers]) -> np.ndarray:
        """Which rows of these parts to keep. Notes how each file was read."""
        keep = complete_rows(parts)
        self.readings += [p.reading for p in parts if p.source.is_file or p.reading.left_out]
        return keep

    def find(self, given: Any) -> Any:
        """A file's path, an attached object, or values written in the study itself."""
        if not isinstance(given, str):
            return given
        if given in self.attachments:
            return self.attachments[given]
        if is_attachment(given):
            raise StudyError(
                f"{given} was an object in the Python program that launched this study, and is "
                "not stored. From that program, call rerun(store, study=study)."
            )
        return self.folder / Path(given).expanduser()


def attachment_name(key: str) -> str:
    return f"<{key} given directly>"


def is_attachment(text: str) -> bool:
    return text.startswith("<") and text.endswith(" given directly>")


class Inputs(NamedTuple):
    arrays: Arrays
    code: UserCode | None = None


class Fit(NamedTuple):
    observed: np.ndarray
    predicted: np.ndarray
    x: np.ndarray | None = None
    x_label: str = "datum"


class Problem(Settings):
    """The settings of a problem, and the way from them to a model.

    `load` runs once, at launch, and the store keeps its arrays. `build` runs on every worker.
    """

    # The settings that `load` depends on: cells that agree on them share its arrays.
    loaded_from: ClassVar[tuple[str, ...]] = ()
    # More of them, which enter a store's keys only if they are set: earlier stores lack them.
    also_loaded_from: ClassVar[tuple[str, ...]] = ()
    # Settings that came later than a function's right to an argument of the same name.
    also_arguments: ClassVar[tuple[str, ...]] = ()
    # The settings that name a file, or hold an array or a function from Python.
    external: ClassVar[tuple[str, ...]] = ()

    # False if other weights explain the data exactly as well as the true ones.
    truth_is_unique: ClassVar[bool] = True

    @pydantic.model_validator(mode="after")
    def _check_file_tables(self) -> Self:
        for name in self.external:
            if isinstance(given := getattr(self, name), dict):
                try:
                    FileOptions.checked(given)
                except StudyError as error:
                    raise ValueError(f"{name}: {error}") from None
        return self

    def load(self, sources: Sources) -> Arrays:
        return {}

    def code(self, sources: Sources) -> UserCode | None:
        return None

    def build(self, inputs: Inputs) -> Model:
        raise NotImplementedError

    def parameter_labels(self, inputs: Inputs) -> Arrays:
        """Variables along `parameter`, out of PARAMETER_LABELS."""
        return {}

    def fit(self, inputs: Inputs, weights: np.ndarray) -> Fit | None:
        """The data beside what these weights predict. It must not run a user's code."""
        return None

    def axis(self, inputs: Inputs) -> tuple[np.ndarray | None, str]:
        """Where each datum lies, if one column says so, and the name of that axis."""
        return None, "datum"

    def inputs_key(self) -> str:
        others = [name for name in self.also_loaded_from if getattr(self, name) is not None]
        return identity({name: getattr(self, name) for name in (*self.loaded_from, *others)})


PARAMETER_LABELS = {
    "name": "parameter name",
    "x": "position of the box's centre along the stations",
    "depth": "depth of the box's centre",
    "true_weights": "the weights that made the data",
}
