"""Find corrupt, truncated and missing files, and the runs that they hold."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from . import chunks
from .block import Block
from .errors import Damaged
from .layout import DONE, PENDING, chunk_key
from .store import ROOT, Store, whole_array_keys


class Damage(NamedTuple):
    key: str
    fault: str
    places: np.ndarray  # of the runs to recompute


def find_metadata_damage(store: Store) -> Iterator[tuple[str, str]]:
    """Each damaged file that holds no runs, with its fault. Any launch writes them afresh."""
    if not store.has_sound_root():
        yield ROOT, "missing or corrupt"
        return
    for key in whole_array_keys(store):
        content = store.location.read(key)
        if content is None or not chunks.is_sound(content):
            yield key, "missing" if content is None else "corrupt or cut short"


def find_damage(block: Block) -> Iterator[Damage]:
    is_run = block.store.layout.is_run(block.index)
    try:
        receipt, status = block.stored_receipt(), block.stored_status()
        if status is None and receipt is not None:
            raise block.damage(block.status_key, "missing")
        if status is not None and receipt is None and (status != PENDING).any():
            raise block.damage(block.receipt_key, "missing")
    except Damaged as error:
        yield Damage(error.key, error.fault, np.flatnonzero(is_run))
        return
    if status is None:
        return
    for name, grid in block.store.layout.grids.items():
        promised = receipt.chunks.get(name, set()) if receipt else set()
        for column in block.columns(grid):
            for piece in grid.pieces():
                key = chunk_key(name, column.position + piece)
                try:
                    is_absent = block.read_chunk(key, grid.chunk) is None
                    if is_absent and column.label(piece) in promised:
                        raise block.damage(key, "missing")
                except Damaged as error:
                    places = column.places[is_run[column.places]]
                    done = places[status[places] == DONE]
                    yield Damage(key, error.fault, done if done.size else places)
