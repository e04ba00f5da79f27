"""Write an example store of each study in `studies/`, with the lehr that is installed.

Run it once for each format version, in an environment that holds that release, and keep what it
adds to `stores/`. Version 1 is from commit 88188e3.
"""

import shutil
import tarfile
import tempfile
from pathlib import Path

from lehr.pipeline import run
from lehr.storage import FORMAT_VERSION

HERE = Path(__file__).resolve().parent


def main():
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(shutil.copytree(HERE / "studies", Path(scratch, "studies")))
        for study in sorted(folder.glob("*.toml")):
            store = study.with_suffix(".zarr")
            run(study, store, workers=1, progress=False)
            archive = HERE / "stores" / f"{study.stem}-v{FORMAT_VERSION}.tar.xz"
            with tarfile.open(archive, "x:xz") as packed:
                packed.add(store, store.name)


if __name__ == "__main__":
    main()
