"""What a format finds in a run of records. What that is worth is decided in decode.py."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

from sketch_core.worker_api import Int64s, PackedKeys

from ..errors import BadRecordError
from .record_batch import RecordBatch

MAX_VALUE_BYTES = 16 * 1024 * 1024


class SkipReason(NamedTuple):
    """Why a record gives no update."""

    reason: str  # from the fixed set in docs/formats.md; it becomes a metric label
    message: str


TOMBSTONE = SkipReason("tombstone", "")
FILTERED = SkipReason("filtered", "")
TIMELESS = object()  # in place of a time, for an update that counts only in the all-time totals

# Key, delta, minus, time, and whether it is undone.
Update: TypeAlias = tuple[object, object, object, object, bool]


class ExtractedFields(NamedTuple):
    """Columns with one entry for each update, as the records have them."""

    keys: list[object] | Int64s
    deltas: list[object] | Int64s  # an array is in the sketch's smallest unit already
    skipped: dict[int, SkipReason]  # by place in the run, the records that give no update
    record_index: Sequence[int] | Int64s | None = None  # each update's record; None if one to one
    minus: list[object] | None = None  # read only under --minus-field
    retractions: Sequence[int] = ()  # the updates whose sign is to be turned
    times: Sequence[object] = ()  # read only under --time-field
    raw_keys: PackedKeys | None = None  # where `keys` has the codes of text keys


Format: TypeAlias = Callable[[RecordBatch], ExtractedFields]


def extract_each_record(
    batch: RecordBatch, read: Callable[[int], Sequence[Update] | SkipReason]
) -> ExtractedFields:
    """`read` takes a place in the run. It sees no tombstone, and may raise BadRecordError."""
    updates: list[Update] = []
    owners: list[int] = []
    outcomes: dict[int, SkipReason] = {}
    for index, value in enumerate(batch.values):
        try:
            found = fault_of(value) or read(index)
        except BadRecordError as error:
            found = SkipReason(error.reason, str(error))
        if isinstance(found, SkipReason):
            outcomes[index] = found
        elif found:
            updates += found
            owners += [index] * len(found)
        else:
            outcomes[index] = FILTERED
    return ExtractedFields(
        [update[0] for update in updates],
        [update[1] for update in updates],
        outcomes,
        owners,
        [update[2] for update in updates],
        [place for place, update in enumerate(updates) if update[4]],
        [update[3] for update in updates],
    )


def fault_of(value: bytes | None) -> SkipReason | None:
    """What can be told without parsing it."""
    if value is None:
        return TOMBSTONE
    if len(value) > MAX_VALUE_BYTES:
        problem = f"the value has {len(value)} bytes, and the limit is {MAX_VALUE_BYTES}"
        return SkipReason("oversized", f"{problem}; have its producer send smaller records")
    return None
