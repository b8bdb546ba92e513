"""`RecordBatch`: one partition's records as columns over a buffer, whichever way they were fetched.

batch_parser.py makes batches of the bytes that a broker sends, and messages.py makes them of
confluent-kafka's messages. The fast path reads the buffer in place. The general path reads the
lists `keys` and `values`, which are made only when they are asked for.
"""

from bisect import bisect_left
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from importlib.util import find_spec
from typing import Any, NoReturn, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from sketch_core.worker_api import KERNEL_IS_COMPILED, Int64s, LastRecord

from ..kafka_types import TopicPartition
from ..record import Header, Record

# Whether this package's extension is in use. Read it from this module at each use, so that a test
# can compare the compiled loops with their Python versions.
COMPILED = KERNEL_IS_COMPILED and find_spec("._native", __package__) is not None
if COMPILED:
    from . import _native

    KERNEL = "compiled"
elif KERNEL_IS_COMPILED:
    KERNEL = "partly compiled"
else:
    KERNEL = "numpy"

# native/record.h has the same layout, and says what each field holds.
RECORD_DTYPE = np.dtype(
    [
        ("offset", "i8"),
        ("timestamp", "i8"),
        ("key_start", "i8"),
        ("value_start", "i8"),
        ("key_length", "i4"),
        ("value_length", "i4"),
        ("headers", "i4"),
        ("leader_epoch", "i4"),
    ]
)
NO_TIMESTAMP = -1

Buffer: TypeAlias = bytes | bytearray | memoryview
Records: TypeAlias = NDArray[np.void]  # contiguous, of RECORD_DTYPE
ReadHeaders: TypeAlias = Callable[[int], tuple[Header, ...]]


class RefetchRequiredError(Exception):
    """ksketch must fetch a host's record itself: to read its headers, or to check its epoch.

    Nothing has been counted.
    """


def require_refetch(_: int) -> NoReturn:
    """Stand in for `read_headers` in a batch of records that the plugin's host has polled."""
    raise RefetchRequiredError


def no_headers(_: int) -> tuple[Header, ...]:
    """Stand in for `read_headers` where the records have none, or nothing reads them."""
    return ()


@dataclass(eq=False)
class RecordBatch:
    """One partition's records at rising offsets. It need not match a batch in Kafka's log.

    Nothing may change a batch, its buffer or its lists.
    """

    partition: TopicPartition
    data: Buffer  # holds the keys and values, among other bytes
    records: Records
    read_headers: ReadHeaders  # is given a record's "headers" field

    @classmethod
    def from_lists(
        cls,
        partition: TopicPartition,
        keys: Sequence[bytes | None],
        values: Sequence[bytes | None],
        read_headers: ReadHeaders = no_headers,
    ) -> Self:
        """Make a batch at offsets from 0, with no timestamps. `read_headers` is given an index."""
        data, records = pack_lists(keys, values)
        batch = cls(partition, data, records, read_headers)
        batch.keys = list(keys)
        batch.values = list(values)
        return batch

    def __len__(self) -> int:
        return len(self.records)

    @property
    def host_owned(self) -> bool:
        """Whether the records came from the plugin's host, and so have no headers here."""
        return self.read_headers is require_refetch

    @property
    def first_offset(self) -> int:
        return int(self.records["offset"][0])

    @property
    def next_offset(self) -> int:
        """The offset after that of the last record."""
        return int(self.records["offset"][-1]) + 1

    @cached_property
    def offsets(self) -> list[int]:
        offsets: list[int] = self.records["offset"].tolist()
        return offsets

    @cached_property
    def keys(self) -> list[object]:
        """Each key's bytes, or None. After `with_keys`, whatever that was given."""
        return self._unpack("key")

    @cached_property
    def values(self) -> list[Any]:
        """Each value's bytes, or None for a tombstone."""
        return self._unpack("value")

    def timestamps(self) -> Int64s:
        """Return a copy of the timestamps, in epoch milliseconds."""
        return np.array(self.records["timestamp"], np.int64)

    def headers_at(self, index: int) -> tuple[Header, ...]:
        """Return one record's headers. A host's batch raises RefetchRequiredError."""
        return self.read_headers(int(self.records["headers"][index]))

    def epoch_at(self, index: int) -> LastRecord | None:
        """Return one record's offset and leader epoch, or None if its broker gives no epochs."""
        offset, *_, epoch = self.records.item(index)
        return None if epoch < 0 else LastRecord(offset, epoch)

    def record_at(self, index: int) -> Record:
        """Build the public Record for one index, with its headers and timestamp."""
        offset, timestamp, *_, headers_field, _ = self.records.item(index)
        key: Any = self.keys[index]
        headers = UnreadableHeaders() if self.host_owned else self.read_headers(headers_field)
        if timestamp == NO_TIMESTAMP:
            timestamp = None
        return Record(*self.partition, offset, key, self.values[index], headers, timestamp)

    def follows(self, earlier: "RecordBatch") -> bool:
        """Return whether this batch is of the same partition, and begins after the other ends."""
        return self.partition == earlier.partition and self.first_offset >= earlier.next_offset

    def slice(self, start: int, stop: int | None = None) -> "RecordBatch":
        """Return the records from index `start` up to, but not including, index `stop`."""
        records = self.records[start:stop]
        if len(records) == len(self.records):
            return self
        return RecordBatch(self.partition, self.data, records, self.read_headers)

    def from_offset(self, offset: int) -> "RecordBatch":
        """Return the records at this offset and above. There may be none."""
        if not self or self.first_offset >= offset:
            return self
        # numpy's own search would first copy the column.
        return self.slice(bisect_left(self.records["offset"], offset))

    def with_keys(self, keys: list[object]) -> "RecordBatch":
        """Return the batch with other objects as its `keys`. A slice of that does not keep them."""
        batch = replace(self)
        batch.keys = keys
        batch.values = self.values
        return batch

    def _unpack(self, part: str) -> list[Any]:
        """Return a list of the "key" or the "value" of each record."""
        if COMPILED:
            return _native.unpack_column(self.data, self.records, part == "value")
        data = self.data
        starts = self.records[f"{part}_start"].tolist()
        lengths = self.records[f"{part}_length"].tolist()
        return [
            None if length < 0 else bytes(data[start : start + length])
            for start, length in zip(starts, lengths, strict=True)
        ]


def pack_lists(
    keys: Sequence[bytes | None], values: Sequence[bytes | None]
) -> tuple[bytes, Records]:
    """Return a buffer of the keys and values, and records for it with no timestamps or epochs."""
    count = len(keys)
    parts = [*keys, *values]
    lengths = np.array([-1 if part is None else len(part) for part in parts], np.int64)
    sizes = lengths.clip(min=0)
    starts = sizes.cumsum() - sizes
    records = np.empty(count, RECORD_DTYPE)
    records["offset"] = np.arange(count)
    records["timestamp"] = NO_TIMESTAMP
    records["key_start"] = starts[:count]
    records["value_start"] = starts[count:]
    records["key_length"] = lengths[:count]
    records["value_length"] = lengths[count:]
    records["headers"] = np.arange(count)
    records["leader_epoch"] = -1
    return b"".join(filter(None, parts)), records


def join_batches(batches: Sequence[RecordBatch]) -> RecordBatch:
    """Join one or more batches that keep no headers, of one partition and at rising offsets."""
    if len(batches) == 1:
        return batches[0]
    # As bytes, because numpy would compare the fields of each array's type.
    records = np.frombuffer(bytearray().join(batch.records.data for batch in batches), RECORD_DTYPE)
    data_starts = np.cumsum([0] + [len(batch.data) for batch in batches[:-1]])
    shifts = data_starts.repeat([len(batch) for batch in batches])
    records["key_start"] += shifts
    records["value_start"] += shifts
    data = b"".join(batch.data for batch in batches)
    return RecordBatch(batches[0].partition, data, records, batches[0].read_headers)


class UnreadableHeaders(Sequence[Header]):
    """A placeholder for the headers of a host's message. Any use of it sets `used` and raises."""

    used = False

    def __len__(self) -> NoReturn:
        self._require_refetch()

    def __getitem__(self, _: object) -> NoReturn:
        self._require_refetch()

    def __eq__(self, _: object) -> NoReturn:
        self._require_refetch()

    def _require_refetch(self) -> NoReturn:
        self.used = True
        raise RefetchRequiredError(
            "a record's headers can be read only during the call that receives the record"
        )
