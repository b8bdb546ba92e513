"""Fetches the time buckets that a shard's snapshots name."""

from sketch_core import SnapshotError, SnapshotVersionError
from sketch_core.shard import Shard, ShardId
from sketch_core.stored_windows import Label, bucket_from_bytes
from sketch_core.windows import Bucket, Ring

from .store import Store


class BucketError(SnapshotError):
    """A snapshot is intact, and a bucket that it names is not."""


def labels_of(ring: Ring) -> dict[Label, Bucket]:
    """Those of its buckets that are stored apart."""
    every = ring.buckets.values()
    return {Label(each.stamp, each.checksum): each for each in every if each.checksum}


class Buckets:
    """Fetches each at most once, and none that `known` has."""

    def __init__(self, store: Store, shard_id: ShardId, known: Shard | None = None) -> None:
        self._store, self._shard_id = store, shard_id
        self._found = labels_of(known.ring) if known and known.ring else {}

    def fetch(self, label: Label) -> Bucket:
        if label not in self._found:
            try:
                if (data := self._store.load_bucket(self._shard_id, label)) is None:
                    raise SnapshotError("it is missing")
                self._found[label] = bucket_from_bytes(label, data)
            except SnapshotVersionError:
                raise
            except SnapshotError as error:
                raise BucketError(
                    f"its time bucket {label.stamp}-{label.checksum}: {error}"
                ) from None
        return self._found[label]

    def salvage(self, label: Label) -> Bucket | None:
        try:
            return self.fetch(label)
        except BucketError:
            return None
