"""Tables of the analysis as CSV files."""

import csv
import math
import os
from pathlib import Path
from typing import Any

import pandas as pd

from ...studies import clash_names

_FORMULA_STARTS = ("=", "+", "-", "@")


def write_csv(table: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write a table of the analysis so that a spreadsheet runs none of its text as a formula.

    Parameters
    ----------
    table : pandas.DataFrame
        A table from `lehr.studies.analysis`.
    path : str or path
        The file to write.

    Raises
    ------
    OSError
        If the file cannot be written.

    Examples
    --------
    >>> write_csv(means(xr.open_zarr("steps.zarr")), "cells.csv")
    """
    renamed = clash_names(table.index.names, table.columns)
    table = table.rename_axis(index=[renamed.get(name, name) for name in table.index.names])
    flat = table.reset_index(drop=table.index.names == [None], allow_duplicates=True)
    with Path(path).open("w", newline="", encoding="utf-8") as file:
        columns = [map(_inert, flat.iloc[:, at].tolist()) for at in range(flat.shape[1])]
        csv.writer(file).writerows([map(_inert, flat.columns), *zip(*columns, strict=True)])


def _inert(value: Any) -> Any:
    if isinstance(value, str):
        is_live = value.lstrip().startswith(_FORMULA_STARTS) or value.startswith(("\t", "\r"))
        return f"'{value}" if is_live else value
    return "" if isinstance(value, float) and math.isnan(value) else value
