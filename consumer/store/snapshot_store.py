"""The interface of a store, which directory_store.py and topic_store.py implement.

A store keeps the snapshots and time buckets of every shard in a deployment. It also carries
checkpoint requests, by which one worker asks the others to save their shards early.
"""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Protocol, TypeAlias

import msgspec

from sketch_core.worker_api import BucketId, ShardId

# For each shard, an offset that a query is waiting to see in a snapshot.
CheckpointRequests: TypeAlias = Mapping[ShardId, int]


class SnapshotStore(Protocol):
    """A few snapshots of each shard, by revision, and the time buckets that they refer to.

    Any thread may call a store, and two workers may save the same shard at once.
    A failure is a StoreError.
    """

    def save(self, shard: ShardId, revision: int, snapshot: bytes) -> None:
        """Save a snapshot. Return only once it is durable."""

    def prune(self, shard: ShardId, below: int) -> None:
        """Delete the snapshots with a revision less than `below`, which must be an intact one."""

    def refresh(self) -> None:
        """Wait until the listings include everything that other workers have saved.

        Without this call, the listings may lag briefly.
        """

    def shards(self) -> list[ShardId]:
        """List the shards that have a snapshot."""

    def revisions(self, shard: ShardId) -> list[int]:
        """List the revisions of the shard's snapshots, highest first."""

    def load(self, shard: ShardId, revision: int) -> bytes | None:
        """Return a snapshot, or None if it has been pruned since it was listed.

        A damaged snapshot may raise SnapshotError.
        """

    def save_bucket(self, shard: ShardId, bucket_id: BucketId, data: bytes) -> None:
        """Save a time bucket, replacing a damaged copy of it. Return only once it is durable."""

    def buckets(self, shard: ShardId) -> set[BucketId]:
        """List the shard's time buckets, including all that were saved before a listed snapshot."""

    def load_bucket(self, shard: ShardId, bucket_id: BucketId) -> bytes | None:
        """Return a time bucket, or None if it is not stored. Damage may raise SnapshotError."""

    def prune_buckets(self, shard: ShardId, is_outdated: Callable[[int], bool]) -> None:
        """Delete the time buckets for whose revision `is_outdated` returns True."""

    def locate(self, shard: ShardId) -> str:
        """Describe where the shard's snapshots are, for a message."""

    def post_checkpoint_requests(self, requests: CheckpointRequests) -> None:
        """Replace the requests that every worker sees. This does not wait, and they may be lost."""

    def checkpoint_requests(self) -> CheckpointRequests:
        """Return the requests that were posted last, by any worker."""


def encode_checkpoint_requests(requests: CheckpointRequests) -> bytes:
    """Encode the requests as a JSON list of [sketch, topic, partition, offset]."""
    return msgspec.json.encode([[*shard, offset] for shard, offset in requests.items()])


def decode_checkpoint_requests(data: bytes) -> CheckpointRequests:
    """Decode the requests. They only speed up checkpoints, so unreadable data means none."""
    with suppress(ValueError, msgspec.DecodeError):
        rows = msgspec.json.decode(data, type=list[tuple[str, str, int, int]])
        return {ShardId(sketch, topic, number): offset for sketch, topic, number, offset in rows}
    return {}
