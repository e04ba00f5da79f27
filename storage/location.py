"""Where a store is: a folder, or a prefix in an S3 bucket."""

import os

from .bucket import Bucket
from .errors import StoreError
from .folder import Folder

Location = Folder | Bucket
StorePath = str | os.PathLike[str]


def locate(store: StorePath) -> Location:
    text = os.fspath(store).removeprefix("file://")
    if text.startswith("s3://"):
        return Bucket(text)
    if "://" in text or not text:
        raise StoreError(f"{text!r} cannot be a store. Name a folder or an s3:// URL.")
    return Folder(text)
