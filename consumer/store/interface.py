"""The interface of a store, which directory_store.py and topic_store.py implement.

A store keeps each sketch's commit log and its blobs, as bytes that it does not look into. It also
carries checkpoint requests, by which one worker asks the others to commit early.
"""

import threading
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple, Protocol, TypeAlias

import msgspec

from sketch_core.worker_api import SketchPartition, TopicPartition

# For each sketch and partition, an offset that a query is waiting to see committed.
CheckpointRequests: TypeAlias = Mapping[SketchPartition, int]


class LogRecords(NamedTuple):
    """The end of a log. A record that is known to have been lost is empty."""

    records: list[tuple[int, bytes]]  # each with its index, in rising order
    last_index: int  # of the whole log; -1 if it is empty


class OldSnapshot(NamedTuple):
    """A stored snapshot of format version 1 or 2: of one partition, or of one of its buckets."""

    partition: TopicPartition
    revision: int  # for a bucket, its stamp
    is_bucket: bool
    location: str  # what the store needs to find it


class Store(Protocol):
    """Any thread may call a store, and several workers may share one. A failure is a StoreError."""

    changed: threading.Event  # set when there is news, by a store that can tell

    def refresh(self) -> None:
        """Wait until reads include all that other workers have written. They may lag briefly."""

    def sketches(self) -> list[str]:
        """List the sketches that have a log or old snapshots."""

    def read_log(self, sketch: str, after: int) -> LogRecords:
        """Return the log's records above this index, up to what was at one moment its end."""

    def append(self, sketch: str, record: bytes) -> None:
        """Append a record, and return once it is durable and `read_log` has it.

        After a failure, the record may still land, even much later.
        """

    def trim(self, sketch: str, through: int) -> None:
        """Delete the log's records up to and including this index."""

    def write_blob(self, sketch: str, name: str, data: bytes) -> None:
        """Store a blob, and return once it is durable. One name always has the same content."""

    def read_blob(self, sketch: str, name: str) -> bytes:
        """Return a blob. Raise SnapshotError if all or part of it is missing."""

    def blobs(self, sketch: str) -> list[str]:
        """List the names of the sketch's blobs, including those that are partly written."""

    def delete_blobs(self, sketch: str, names: Sequence[str]) -> None: ...

    def old_snapshots(self, sketch: str) -> list[OldSnapshot]:
        """List the sketch's complete snapshots of the old formats, in the order of their saving."""

    def read_old_snapshot(self, snapshot: OldSnapshot) -> bytes:
        """Return an old snapshot. Raise SnapshotError if it is damaged or missing."""

    def delete_old_snapshots(self, sketch: str, partitions: Sequence[TopicPartition]) -> None: ...

    def locate(self, sketch: str) -> str:
        """Describe where the sketch's state is, for a message."""

    def post_checkpoint_requests(self, requests: CheckpointRequests) -> None:
        """Replace the requests that every worker sees. This does not wait, and they may be lost."""

    def checkpoint_requests(self) -> CheckpointRequests:
        """Return the requests that were posted last, by any worker."""


def encode_checkpoint_requests(requests: CheckpointRequests) -> bytes:
    """Encode the requests as a JSON list of [sketch, topic, partition, offset]."""
    return msgspec.json.encode([[*target, offset] for target, offset in requests.items()])


def decode_checkpoint_requests(data: bytes) -> CheckpointRequests:
    """Decode the requests. They only speed up checkpoints, so unreadable data means none."""
    with suppress(ValueError, msgspec.DecodeError):
        rows = msgspec.json.decode(data, type=list[tuple[str, str, int, int]])
        return {SketchPartition(sketch, topic, n): offset for sketch, topic, n, offset in rows}
    return {}
