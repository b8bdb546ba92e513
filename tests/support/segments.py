"""Reads and changes the record batches in a test broker's segment files."""

import struct
import zlib
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

# Of a batch's header: base offset, length, attributes, last offset delta and record count.
_HEADER = struct.Struct(">qi9xhi30xi")
_LENGTH_ENDS_AT = 12


class StoredBatch(NamedTuple):
    segment: Path
    position: int
    size: int
    offsets: range
    record_count: int
    attributes: int

    @property
    def codec(self):
        return self.attributes & 0b111

    @property
    def is_marker(self):
        return bool(self.attributes & 0b100000)


def stored_batches(folder):
    """Return the batches in a partition's folder, in order."""
    batches = []
    for segment in sorted(folder.glob("*.log")):
        data = segment.read_bytes()
        position = 0
        while position < len(data):
            base, length, attributes, last_delta, count = _HEADER.unpack_from(data, position)
            size = _LENGTH_ENDS_AT + length
            offsets = range(base, base + last_delta + 1)
            batches.append(StoredBatch(segment, position, size, offsets, count, attributes))
            position += size
    return batches


@contextmanager
def replaced(batch, change):
    """Replace a batch's bytes with `change(bytes)`, of the same length, during the block.

    The running broker serves the new bytes, because it checks nothing that it reads for a fetch.
    """
    with batch.segment.open("r+b", buffering=0) as file:
        file.seek(batch.position)
        original = file.read(batch.size)
        changed = change(original)
        assert len(changed) == batch.size
        file.seek(batch.position)
        file.write(changed)
        try:
            yield
        finally:
            file.seek(batch.position)
            file.write(original)


def old_message(offset, record):
    """Return a record in message format 1, which Kafka 4 serves but no longer accepts."""
    body = struct.pack(">bbq", 1, 0, record.timestamp)
    for field in record.key, record.value:
        body += struct.pack(">i", len(field)) + field
    return struct.pack(">qiI", offset, 4 + len(body), zlib.crc32(body)) + body
