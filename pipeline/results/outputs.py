"""The user's own outputs in a store: what it has room for, and whether results fit into that."""

import functools
import json
from collections.abc import Mapping

from ...storage import Failure, Result, Store, read_input
from ...studies.outputs import OUTPUTS, Declared

DECLARED = "outputs"  # the store's attribute


def stored_outputs(store: Store | None) -> Declared:
    if store is None or DECLARED not in store.attrs:
        return Declared()
    read = functools.partial(read_input, store.location)
    return Declared.from_json(json.loads(store.attrs[DECLARED]), read)


def as_variables(results: Mapping[int, Result], declared: Declared) -> dict[int, Result] | None:
    """The results with their outputs as variables, or None if the store has no room for some."""
    flat = dict(results)
    for place, result in results.items():
        if not isinstance(result, Failure) and OUTPUTS in result:
            values = declared.values_of(result[OUTPUTS])
            if values is None:
                return None
            flat[place] = {**result, **values}
    return flat
