"""The folder in which the user's code runs: that of the store's first launch."""

import os
from pathlib import Path

from ...storage import Location, launch_records


def working_folder(location: Location, study_folder: Path) -> tuple[Path, str]:
    """The folder, and what the user should be told of it, if anything."""
    here = Path.cwd()
    records = [record for record in launch_records(location) if record.get("sources")]
    if not records:
        return here, ""
    last = records[-1]
    if "working_folder" not in last:
        return here, (
            "The store does not say in which folder its model first ran. From now on it runs in "
            f"{here}, where any relative path in it starts."
        )
    recorded = Path(last["working_folder"])
    shifted = (study_folder / os.path.relpath(recorded, last["folder"])).resolve()
    has_moved = last["store"] != location.url or not recorded.is_dir()
    if has_moved and shifted != recorded and shifted.is_dir():
        return shifted, f"The study has moved, so its model runs in {shifted}, not in {recorded}."
    if recorded.is_dir():
        return recorded, "" if recorded == here else f"The model runs in {recorded}, as before."
    return here, (
        f"{recorded}, where the model ran before, is gone. From now on it runs in {here}, "
        "where any relative path in it starts."
    )
