"""Reads and writes the segment files of a Kafka partition, to make a long topic from a short one.

A segment is a run of record batches. A batch's CRC covers neither its base offset nor its length,
so a batch can be repeated at another offset as it is.
"""

import mmap
import os
import struct
from contextlib import ExitStack

import numpy as np
from aiokafka.record.util import calc_crc32c

CODECS = "none", "gzip", "snappy", "lz4", "zstd"
_SEGMENT_BYTES = 2**30  # the broker's default
# The base offset, the length of all that follows it, the attributes and the number of records.
_HEADER = struct.Struct(">qi9xh34xi")
_LENGTH_END = 12
_CRC_START = 17
_CRC_END = 21
_BASE_TIMESTAMP_START = 27
_MAX_TIMESTAMP_START = 35


def headers(data):
    """Yield each batch's start and end in `data`, its codec and its number of records."""
    start = 0
    while start < len(data):
        _, length, attributes, records = _HEADER.unpack_from(data, start)
        end = start + _LENGTH_END + length
        yield start, end, CODECS[attributes & 7], records
        start = end


def mapped_segments(partition_folder):
    """Yield the bytes of each of the partition's segments that has any."""
    for path in sorted(partition_folder.glob("*.log")):
        if path.stat().st_size:
            with path.open("rb") as file:
                yield mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)


def write_repeated(source_folder, target_folder, repeats, period_ms):
    """Write the source partition's batches `repeats` times, each time `period_ms` later.

    Do this before the target's topic is created. The broker then finds the segments, checks every
    batch's CRC, and builds their indexes.
    """
    target_folder.mkdir()
    data = bytearray().join(mapped_segments(source_folder))
    if not data:
        return
    starts, ends, _, counts = map(np.array, zip(*headers(data), strict=True))
    records = int(counts.sum())
    repeats_per_segment = max(1, _SEGMENT_BYTES // len(data))
    with ExitStack() as stack:
        for repeat in range(repeats):
            if repeat % repeats_per_segment == 0:
                path = target_folder / f"{repeat * records:020}.log"
                segment = stack.enter_context(path.open("wb"))
                # Otherwise the system would write the pages out during a timed run.
                stack.callback(os.fsync, segment.fileno())
            segment.write(data)
            segment.flush()
            _add_to_fields(data, starts, records)
            if period_ms:
                _add_to_fields(data, starts + _BASE_TIMESTAMP_START, period_ms)
                _add_to_fields(data, starts + _MAX_TIMESTAMP_START, period_ms)
                _update_crcs(data, starts, ends)


def _add_to_fields(data, starts, amount):
    """Add to the 64-bit big-endian integer at each of the starts."""
    field_at_each_byte = np.ndarray(len(data) - 7, ">i8", data, strides=1)
    field_at_each_byte[starts] += amount


def _update_crcs(data, starts, ends):
    view = memoryview(data)
    for start, end in zip(starts.tolist(), ends.tolist(), strict=True):
        struct.pack_into(">I", data, start + _CRC_START, calc_crc32c(view[start + _CRC_END : end]))
