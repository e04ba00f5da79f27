"""Where results live: one zarr store a study. This package knows no annealing.

`__all__` is for users. The other names here are what `lehr.pipeline` builds on.
"""

from .block import Block as Block
from .errors import Damaged as Damaged
from .errors import StoreError
from .inputs import StoredInputs as StoredInputs
from .inputs import input_digest as input_digest
from .inputs import read_input as read_input
from .inputs import write_input as write_input
from .journals import Journals as Journals
from .launches import Claim as Claim
from .launches import Record as Record
from .launches import claiming as claiming
from .launches import holder as holder
from .launches import is_live as is_live
from .launches import latest_launch as latest_launch
from .launches import launch_records as launch_records
from .launches import may_be_torn as may_be_torn
from .launches import refuse_if_held as refuse_if_held
from .layout import DONE as DONE
from .layout import FAILED as FAILED
from .layout import PENDING as PENDING
from .layout import Array as Array
from .layout import Index as Index
from .layout import Layout as Layout
from .layout import Schema as Schema
from .layout import Tiled as Tiled
from .location import Location as Location
from .location import StorePath as StorePath
from .location import locate as locate
from .publish import publish as publish
from .receipts import Failure as Failure
from .store import FORMAT_VERSION, Store, open_results
from .store import open_dataset as open_dataset
from .tiles import changed_tiles as changed_tiles
from .tiles import read_tile as read_tile
from .tiles import write_tiles as write_tiles
from .verify import find_damage as find_damage
from .verify import find_metadata_damage as find_metadata_damage
from .writing import Result as Result
from .writing import write_runs as write_runs

__all__ = ["FORMAT_VERSION", "Store", "StoreError", "open_results"]
