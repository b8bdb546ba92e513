"""What the engine needs from a place that keeps snapshots."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Protocol, TypeAlias

import msgspec

from sketch_core.worker_api import BucketId, ShardId

CheckpointRequests: TypeAlias = Mapping[
    ShardId, int
]  # for each shard, an offset that someone waits to see


class SnapshotStore(Protocol):
    """Keeps a few snapshots of each shard, by rank, and the time buckets that they name.

    Any thread may call it. A failure is a StoreError. Two workers may save one shard at once.
    """

    def save(self, shard: ShardId, revision: int, snapshot: bytes) -> None:
        """Return only once the snapshot is durable."""

    def prune(self, shard: ShardId, below: int) -> None:
        """Delete what is older than the intact snapshot of rank `below`."""

    def refresh(self) -> None:
        """Wait until all that other workers have saved is listed. Otherwise it soon will be."""

    def shards(self) -> list[ShardId]:
        """Those that have a snapshot."""

    def revisions(self, shard: ShardId) -> list[int]:
        """Those of its snapshots, highest first."""

    def load(self, shard: ShardId, revision: int) -> bytes | None:
        """None if it has been cleaned up since it was listed. Damage may raise SnapshotError."""

    def save_bucket(self, shard: ShardId, bucket_id: BucketId, data: bytes) -> None:
        """Return only once it is durable. It takes the place of a damaged one of that label."""

    def buckets(self, shard: ShardId) -> set[BucketId]:
        """Whoever lists a snapshot also lists the buckets that were saved before it."""

    def load_bucket(self, shard: ShardId, bucket_id: BucketId) -> bytes | None:
        """As `load`."""

    def prune_buckets(self, shard: ShardId, is_outdated: Callable[[int], bool]) -> None:
        """Delete them by their stamps."""

    def locate(self, shard: ShardId) -> str:
        """Where the shard's snapshots are, for a message."""

    def post_checkpoint_requests(self, requests: CheckpointRequests) -> None:
        """Replace the wishes that every worker sees. It does not wait, and they may get lost."""

    def checkpoint_requests(self) -> CheckpointRequests:
        """The latest that any worker has posted."""


def encode_checkpoint_requests(requests: CheckpointRequests) -> bytes:
    return msgspec.json.encode([[*shard, offset] for shard, offset in requests.items()])


def decode_checkpoint_requests(data: bytes) -> CheckpointRequests:
    """Wishes only speed things up, so unreadable ones count as none."""
    with suppress(ValueError, msgspec.DecodeError):
        rows = msgspec.json.decode(data, type=list[tuple[str, str, int, int]])
        return {ShardId(sketch, topic, number): offset for sketch, topic, number, offset in rows}
    return {}
