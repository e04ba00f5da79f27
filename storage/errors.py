"""What can go wrong with a store. Each message names the cause and the fix."""


class StoreError(ValueError):
    """A store cannot be used as asked.

    Examples
    --------
    >>> open_results("none.zarr")
    Traceback (most recent call last):
    lehr.storage.errors.StoreError: There is no store at none.zarr. ...
    """


class Damaged(StoreError):
    """A file of the store is missing, cut short or corrupt."""

    def __init__(self, message: str, key: str = "", fault: str = "") -> None:
        super().__init__(message)
        self.key, self.fault = key, fault


class Superseded(StoreError):
    """The launch has ended, or a later one holds the store."""
