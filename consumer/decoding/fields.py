"""The interface between the formats and the decoder.

A format extracts fields from a batch of records, and returns them as the records have them.
decoder.py then parses the fields and decides which records are valid.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

from sketch_core.worker_api import Int64s, PackedKeys

from ..errors import BadRecordError
from .record_batch import RecordBatch

MAX_VALUE_BYTES = 16 * 1024 * 1024

# The roles that a field can have in an update. Each role is spelled as the flag that names its
# field: that is its key in `settings.fields`, and what a message tells the user to check.
KEY_FIELD = "--key-field"
DELTA_FIELD = "--delta-field"
MINUS_FIELD = "--minus-field"
TIME_FIELD = "--time-field"

TIMELESS = object()  # the time of an update that counts only in the all-time totals

# (key, delta, minus, time, is_retraction). A retraction is counted with the opposite sign.
# It is a plain tuple, always unpacked by name, because one is built for every update and a
# NamedTuple takes several times as long to build.
Update: TypeAlias = tuple[object, object, object, object, bool]


class MissingTimeFieldError(BadRecordError):
    """A record has no field at the path that --time-field names."""

    def __init__(self, message: str) -> None:
        super().__init__("missing_field", message)


class SkipReason(NamedTuple):
    """Why a record gives no update: it is a tombstone, it is filtered out, or it is bad."""

    reason: str  # from the fixed set in docs/formats.md; it becomes a metric label
    message: str
    time_field_missing: bool = False  # True if a `missing_field` is about the time field

    @classmethod
    def from_error(cls, error: BadRecordError) -> "SkipReason":
        return cls(error.reason, str(error), isinstance(error, MissingTimeFieldError))

    @property
    def is_about_time(self) -> bool:
        """True if the record was rejected because its time is missing or invalid."""
        return self.reason == "bad_time" or self.time_field_missing


TOMBSTONE = SkipReason("tombstone", "")
FILTERED = SkipReason("filtered", "")


class ExtractedFields(NamedTuple):
    """A format's result for one batch: columns of unparsed fields, with one entry per update.

    A format that has rejected a key or a delta may put a SkipReason in that entry.
    """

    keys: list[object] | Int64s  # an array holds key hashes
    deltas: list[object] | Int64s  # an array is already in the sketch's smallest unit
    skipped: dict[int, SkipReason]  # the records that give no update, by index in the batch
    record_index: Sequence[int] | Int64s | None = None  # each update's record; None if one to one
    minus: list[object] | None = None  # read only under --minus-field
    retractions: Sequence[int] = ()  # the indexes of the updates whose sign is to be reversed
    times: Sequence[object] = ()  # read only under --time-field
    raw_keys: PackedKeys | None = None  # given when `keys` holds the hashes of text keys


Format: TypeAlias = Callable[[RecordBatch], ExtractedFields]


def extract_each_record(
    batch: RecordBatch, read_record: Callable[[int], Sequence[Update] | SkipReason]
) -> ExtractedFields:
    """Call `read_record` with each record's index, and collect the updates into columns.

    `read_record` is not called for a tombstone or an oversized value, and may raise
    BadRecordError. A record for which it returns no updates counts as filtered.
    """
    keys: list[object] = []
    deltas: list[object] = []
    minuses: list[object] = []
    times: list[object] = []
    retractions: list[int] = []
    record_index: list[int] = []
    skipped: dict[int, SkipReason] = {}
    for index, value in enumerate(batch.values):
        try:
            result = skip_before_parsing(value) or read_record(index)
        except BadRecordError as error:
            result = SkipReason.from_error(error)
        if isinstance(result, SkipReason):
            skipped[index] = result
        elif not result:
            skipped[index] = FILTERED
        else:
            for key, delta, minus, time, is_retraction in result:
                if is_retraction:
                    retractions.append(len(keys))
                keys.append(key)
                deltas.append(delta)
                minuses.append(minus)
                times.append(time)
                record_index.append(index)
    return ExtractedFields(keys, deltas, skipped, record_index, minuses, retractions, times)


def skip_before_parsing(value: bytes | None) -> SkipReason | None:
    """Return the reason to skip a tombstone or an oversized value, and None for any other."""
    if value is None:
        return TOMBSTONE
    if len(value) > MAX_VALUE_BYTES:
        problem = f"the value has {len(value)} bytes, and the limit is {MAX_VALUE_BYTES}"
        return SkipReason("oversized", f"{problem}; have its producer send smaller records")
    return None
