"""Turns the bytes that a broker sends for one partition into RecordBatches.

It needs the C extension, and returns what a `read_committed` consumer would. No Python runs for a
single record or a single Kafka batch. The unit of work is a span of consecutive batches:

1. `scan_span` finds the span's end, and checks each batch's header and CRC.
2. If any batch is compressed, compression.py decompresses the whole span into one buffer.
3. `read_span` checks every record, and writes a row for each that is to be counted.

If step 2 or 3 fails, half as many batches are tried, until the bad batch is alone. So an error
names the right batch, and all batches before it are returned. Nothing of a batch is returned until
all of it has been checked. A batch that is not counted, such as an aborted one, is checked too.
"""

import zlib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from enum import IntEnum, auto
from functools import partial
from math import ceil
from typing import NamedTuple

import numpy as np

from sketch_core.worker_api import Int64s

from ..errors import ClusterError
from ..kafka_types import TopicPartition
from .buffer_pool import allocate
from .compression import MARKER, DecompressionError, OutputTooLargeError, decompress_span
from .record_batch import COMPILED, RECORD_DTYPE, Buffer, RecordBatch

if COMPILED:
    from . import _native

# A Kafka batch that exceeds one of these is refused. Its rows would take 48 bytes for each record.
MAX_BATCH_BYTES = 256 * 2**20  # after decompression
MAX_BATCH_RECORDS = 5_000_000

# The size that a RecordBatch should have.
TARGET_BYTES = 2 * 2**20
TARGET_RECORDS = 32_768

_FIRST_EXPANSION = 4  # the compression ratio that is assumed until a span has been decompressed
_MAX_SPAN_BYTES = 4 * TARGET_BYTES  # after decompression, unless the span is a single batch
_MIN_RECORD_BYTES = 7
_NO_MARKER_YET = 2**63 - 1


class CorruptBatchError(ClusterError):
    """A batch is damaged or too large. The message has its partition, its offset and the remedy."""


class UnsupportedBatchError(Exception):
    """A batch has an old message format or an unknown codec. librdkafka may be able to read it."""


class _Status(IntEnum):
    """BatchStatus of native/batch_format.h."""

    OK = 0
    INCOMPLETE = auto()
    OLD_FORMAT = auto()
    UNKNOWN_CODEC = auto()
    TOO_LARGE = auto()
    TOO_MANY_RECORDS = auto()
    BAD_LENGTH = auto()
    BAD_MAGIC = auto()
    BAD_CRC = auto()
    BAD_OFFSETS = auto()
    BAD_COUNT = auto()
    BAD_RECORD = auto()
    BAD_CONTROL_RECORD = auto()


_DAMAGE = {
    _Status.BAD_LENGTH: "its length is too small for a batch",
    _Status.BAD_MAGIC: "its format version is not valid",
    _Status.BAD_CRC: "its CRC does not match its content",
    _Status.BAD_OFFSETS: "its offsets do not rise, or are out of range",
    _Status.BAD_COUNT: "its record count does not match its content",
    _Status.BAD_RECORD: "a record's lengths do not match its content",
    _Status.BAD_CONTROL_RECORD: "its control record has no valid key",
}


class _Span(NamedTuple):
    """Span of native/batch_format.h."""

    size: int
    batches: int
    records: int
    last_offset: int
    codecs: int

    @property
    def is_compressed(self) -> bool:
        return self.codecs > 1


def next_fetch_offset(data: Buffer, fetch_offset: int) -> int:
    """Return the offset after the last whole batch, or `fetch_offset` if there is none.

    Only the batches' headers are read. The result holds once `parse_batches` has accepted the data.
    """
    return _native.next_fetch_offset(data, fetch_offset)


def parse_batches(
    partition: TopicPartition,
    data: Buffer,
    fetch_offset: int,
    aborted: Sequence[tuple[int, int]],
) -> Iterator[RecordBatch]:
    """Yield the committed records from `fetch_offset` on. No RecordBatch is empty.

    `data` is one partition's records in a Fetch response. It may end in part of a batch, and must
    not be changed afterwards. `aborted` has the producer id and first offset of each of the
    response's aborted transactions.

    Raises CorruptBatchError or UnsupportedBatchError, after the records before that batch.
    """
    parser = _Parser(partition, memoryview(data), fetch_offset, _transaction_table(aborted))
    while (batch := parser.read_next_span()) is not None:
        yield from _split(batch)


def _transaction_table(aborted: Sequence[tuple[int, int]]) -> Int64s:
    """Return the array of AbortedTransaction that native/batch_format.h describes."""
    rows = [(producer, first, _NO_MARKER_YET) for producer, first in sorted(aborted)]
    return np.array(rows, np.int64)


def _split(batch: RecordBatch) -> Iterator[RecordBatch]:
    """Yield the records in equal parts of about the target size. One Kafka batch can exceed it."""
    count = len(batch)
    parts = max(ceil(count / TARGET_RECORDS), round(len(batch.data) / TARGET_BYTES))
    if count == 0:
        return
    if parts == 1:
        yield batch
        return
    step = ceil(count / parts)
    for start in range(0, count, step):
        yield batch.slice(start, min(start + step, count))


class _Parser:
    """Reads one partition's data from start to end, a span at a time."""

    def __init__(
        self, partition: TopicPartition, data: memoryview, fetch_offset: int, aborted: Int64s
    ) -> None:
        self._partition = partition
        self._unread = data
        self._fetch_offset = fetch_offset
        self._aborted = aborted
        self._last_offset = -1  # of the batches that have been read
        self._expansion = _FIRST_EXPANSION

    def read_next_span(self) -> RecordBatch | None:
        """Return the next span's records, which may be none, or None if no whole batch is left."""
        max_batches = TARGET_RECORDS
        while (span := self._scan(max_batches)) is not None:
            try:
                batch = self._read(span)
            except CorruptBatchError:
                if span.batches == 1:
                    raise
                max_batches = span.batches // 2
                continue
            if span.is_compressed:
                self._expansion = max(1, ceil(len(batch.data) / span.size))
            self._unread = self._unread[span.size :]
            self._last_offset = span.last_offset
            return batch
        return None

    def _scan(self, max_batches: int) -> _Span | None:
        batch_limits = (MAX_BATCH_BYTES, MAX_BATCH_RECORDS)
        span_limits = (TARGET_BYTES, TARGET_RECORDS, max_batches, self._expansion)
        status, span = _native.scan_span(
            self._unread, self._last_offset, batch_limits + span_limits
        )
        if status == _Status.INCOMPLETE:
            return None
        if status != _Status.OK:
            raise self._error(_Status(status))
        return _Span(*span)

    def _read(self, span: _Span) -> RecordBatch:
        data = self._unread[: span.size]
        buffer = data
        section_sizes = None
        if span.is_compressed:
            buffer, section_sizes = self._decompress(data, span)
        # A count that the bytes cannot hold gets too few rows, and `read_span` refuses it.
        capacity = min(span.records, len(buffer) // _MIN_RECORD_BYTES)
        rows = np.frombuffer(allocate(capacity * RECORD_DTYPE.itemsize), RECORD_DTYPE)
        status, count = _native.read_span(
            data, buffer, section_sizes, MARKER, self._fetch_offset, self._aborted, rows
        )
        if status != _Status.OK:
            raise self._error(_Status(status))
        read_headers = partial(_native.read_headers, buffer)
        return RecordBatch(self._partition, buffer, rows[:count], read_headers)

    def _decompress(self, data: memoryview, span: _Span) -> tuple[memoryview, list[int]]:
        if span.batches == 1:
            with suppress(DecompressionError):  # most need far less than the limit
                return decompress_span(data, span.codecs, _MAX_SPAN_BYTES)
        max_bytes = MAX_BATCH_BYTES if span.batches == 1 else _MAX_SPAN_BYTES
        try:
            return decompress_span(data, span.codecs, max_bytes)
        except OutputTooLargeError:
            raise self._error(_Status.TOO_LARGE) from None
        except DecompressionError as error:
            raise self._corrupt(str(error)) from None

    def _error(self, status: _Status) -> Exception:
        """Return the error for the first unread batch."""
        if status == _Status.OLD_FORMAT and not _old_format_crc_matches(self._unread):
            return self._corrupt(_DAMAGE[_Status.BAD_CRC])
        if status == _Status.OLD_FORMAT:
            return UnsupportedBatchError(f"{self._place()} has a format from before Kafka 0.11")
        if status == _Status.UNKNOWN_CODEC:
            return UnsupportedBatchError(f"{self._place()} has an unknown compression codec")
        if status == _Status.TOO_LARGE:
            return self._too_large(f"expands to over {MAX_BATCH_BYTES // 2**20} MiB")
        if status == _Status.TOO_MANY_RECORDS:
            return self._too_large(f"has over {MAX_BATCH_RECORDS:,} records")
        return self._corrupt(_DAMAGE[status])

    def _too_large(self, excess: str) -> CorruptBatchError:
        return CorruptBatchError(
            f"{self._place()} {excess}, which is the batch fetcher's limit. Read it with "
            "`--fetcher librdkafka`, and have its producer send smaller batches"
        )

    def _corrupt(self, damage: str) -> CorruptBatchError:
        return CorruptBatchError(
            f"{self._place()} is corrupt: {damage}. None of it was counted. Check the leader's "
            "log segment with kafka-dump-log.sh, and if it is damaged, make an intact replica "
            "the leader"
        )

    def _place(self) -> str:
        """Name the first unread batch. Its own base offset is left out: no CRC covers that."""
        offset = max(self._fetch_offset, self._last_offset + 1)
        return f"the record batch at offset {offset} of {self._partition}"


def _old_format_crc_matches(data: memoryview) -> bool:
    """Tell a message of format v0 or v1 from a batch whose version byte is damaged."""
    length = int.from_bytes(data[8:12])
    crc = int.from_bytes(data[12:16])
    return zlib.crc32(data[16 : 12 + length]) == crc
