"""Tell from the launches' records when the user's model has changed."""

from collections.abc import Iterator

from ...storage import Location, Record, launch_records
from ..formatting import count


def changed_models(before: Record, after: Record) -> list[str]:
    """The functions whose source differs. One that was only moved or added has not changed."""
    old, new = before.get("sources") or after["sources"], after["sources"]
    if old.keys() & new.keys():
        return [name for name, source in new.items() if source != old.get(name, source)]
    return [name for name, source in new.items() if source not in old.values()]


def launches_of_earlier_models(location: Location) -> list[int]:
    records = [record for record in launch_records(location) if record.get("sources")]
    return [record["number"] for record in records if changed_models(record, records[-1])]


def caveats(by_earlier_model: int) -> Iterator[str]:
    if by_earlier_model:
        yield (
            f"An earlier version of the model made {count(by_earlier_model, 'finished run')}. "
            "If the change alters its results, run the study into a new store."
        )
