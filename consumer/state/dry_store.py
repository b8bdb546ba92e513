"""A store that only seems to be written to, so that a start can be tried on real snapshots."""

from collections.abc import Callable

from sketch_core.shard import ShardId
from sketch_core.stored_windows import BucketId

from .store import CheckpointRequests, SnapshotStore


class DryRunStore:
    """Reads `real`. What is saved stays in memory, and nothing is deleted."""

    def __init__(self, real: SnapshotStore | None, place: str) -> None:
        """`real` is None where the store is yet to be made, at `place`."""
        self._real, self._place = real, place
        self._snapshots: dict[ShardId, dict[int, bytes]] = {}
        self._buckets: dict[ShardId, dict[BucketId, bytes]] = {}

    def save(self, shard: ShardId, revision: int, snapshot: bytes) -> None:
        self._snapshots.setdefault(shard, {})[revision] = snapshot

    def prune(self, shard: ShardId, below: int) -> None:
        pass

    def refresh(self) -> None:
        if self._real:
            self._real.refresh()

    def shards(self) -> list[ShardId]:
        stored = self._real.shards() if self._real else []
        return sorted({*stored, *self._snapshots})

    def revisions(self, shard: ShardId) -> list[int]:
        stored = self._real.revisions(shard) if self._real else []
        return sorted({*stored, *self._snapshots.get(shard, ())}, reverse=True)

    def load(self, shard: ShardId, revision: int) -> bytes | None:
        saved = self._snapshots.get(shard, {}).get(revision)
        return self._real.load(shard, revision) if self._real and saved is None else saved

    def save_bucket(self, shard: ShardId, bucket_id: BucketId, data: bytes) -> None:
        self._buckets.setdefault(shard, {})[bucket_id] = data

    def buckets(self, shard: ShardId) -> set[BucketId]:
        stored = self._real.buckets(shard) if self._real else set()
        return {*stored, *self._buckets.get(shard, ())}

    def load_bucket(self, shard: ShardId, bucket_id: BucketId) -> bytes | None:
        saved = self._buckets.get(shard, {}).get(bucket_id)
        return self._real.load_bucket(shard, bucket_id) if self._real and saved is None else saved

    def prune_buckets(self, shard: ShardId, is_outdated: Callable[[int], bool]) -> None:
        pass

    def locate(self, shard: ShardId) -> str:
        return self._real.locate(shard) if self._real else self._place

    def post_checkpoint_requests(self, requests: CheckpointRequests) -> None:
        pass

    def checkpoint_requests(self) -> CheckpointRequests:
        return {}
