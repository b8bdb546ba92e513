"""Fetches the time buckets that a shard's snapshots name."""

from sketch_core import SnapshotError, SnapshotVersionError
from sketch_core.shard import Shard, ShardId
from sketch_core.stored_windows import BucketId, bucket_from_bytes
from sketch_core.windows import Bucket, TumblingWindows

from .store import SnapshotStore


class CorruptBucketError(SnapshotError):
    """A snapshot is intact, and a bucket that it names is not."""


def stored_bucket_ids(windows: TumblingWindows) -> dict[BucketId, Bucket]:
    """Those of its buckets that are stored apart."""
    every = windows.buckets.values()
    return {BucketId(each.revision, each.checksum): each for each in every if each.checksum}


class BucketReader:
    """Fetches each at most once, and none that `known` has."""

    def __init__(self, store: SnapshotStore, shard_id: ShardId, known: Shard | None = None) -> None:
        self._store, self._shard_id = store, shard_id
        self._found = stored_bucket_ids(known.windows) if known and known.windows else {}

    def fetch(self, bucket_id: BucketId) -> Bucket:
        if bucket_id not in self._found:
            try:
                if (data := self._store.load_bucket(self._shard_id, bucket_id)) is None:
                    raise SnapshotError("it is missing")
                self._found[bucket_id] = bucket_from_bytes(bucket_id, data)
            except SnapshotVersionError:
                raise
            except SnapshotError as error:
                raise CorruptBucketError(
                    f"its time bucket {bucket_id.revision}-{bucket_id.checksum}: {error}"
                ) from None
        return self._found[bucket_id]

    def salvage(self, bucket_id: BucketId) -> Bucket | None:
        try:
            return self.fetch(bucket_id)
        except CorruptBucketError:
            return None
