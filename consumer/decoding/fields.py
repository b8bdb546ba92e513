"""The interface between the formats and the decoder.

A format extracts fields from a batch of records, and returns them as the records have them.
decoder.py then parses the fields and decides which records are valid, which gives a DecodedBatch.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, TypeAlias

from sketch_core.worker_api import Int64s, PackedKeys, RawKeys

from ..errors import BadRecordError
from .formats.connect import SchemaAndValue
from .record_batch import RecordBatch

MAX_VALUE_BYTES = 16 * 1024 * 1024

TIMELESS = object()  # the time of an update that counts only in the all-time totals


class SkipReason(NamedTuple):
    """Why a record gives no update: it is a tombstone, it is filtered out, or it is bad."""

    reason: str  # from the fixed set in docs/formats.md; it becomes a metric label
    message: str
    time_field_missing: bool = False  # True if a `missing_field` is about the time field

    @classmethod
    def from_error(cls, error: BadRecordError) -> "SkipReason":
        return cls(error.reason, str(error))

    @property
    def is_about_time(self) -> bool:
        """True if the record was rejected because its time is missing or invalid."""
        return self.reason == "bad_time" or self.time_field_missing


TOMBSTONE = SkipReason("tombstone", "")
FILTERED = SkipReason("filtered", "")
NO_RECORD_KEY = SkipReason(
    "null_key",
    "the record has no key; give records a key, or read it from the value with --format json "
    "--key-field PATH",
)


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
    keys_may_be_binary: bool = False  # whether bytes in `keys` may be a binary IP address
    filtered: int = 0  # the records that give no update and are not in `skipped`
    filter_note: str = ""  # why one of those gave none
    warnings: Sequence[str] = ()  # doubts about records that are counted all the same
    rows: Iterable[SchemaAndValue] = ()  # the whole rows, each made only when it is asked for


class DecodedBatch(NamedTuple):
    """The valid updates of a batch as columns, and an account of the records that gave none."""

    key_hashes: Int64s
    deltas: Int64s
    raw_keys: RawKeys  # each update's key; empty unless keys are text
    sums: tuple[int, int]  # of the positive deltas, and of the negative deltas' absolute values
    tombstones: int
    filtered: int
    bad_records: dict[int, SkipReason]  # by index in the batch
    times: Int64s | None = None  # each update's time; None unless the sketch has windows
    warnings: tuple[str, ...] = ()  # doubts about records that were counted; each is given once


Format: TypeAlias = Callable[[RecordBatch], ExtractedFields]


def skip_before_parsing(value: bytes | None) -> SkipReason | None:
    """Return the reason to skip a tombstone or an oversized value, and None for any other."""
    if value is None:
        return TOMBSTONE
    if len(value) > MAX_VALUE_BYTES:
        problem = f"the value has {len(value)} bytes, and the limit is {MAX_VALUE_BYTES}"
        return SkipReason("oversized", f"{problem}; have its producer send smaller records")
    return None
