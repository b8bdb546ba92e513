"""A checkpoint of one shard, encoded and not yet durable."""

from dataclasses import dataclass

from sketch_core.shard import Shard
from sketch_core.snapshot import snapshot_checksum
from sketch_core.stored_windows import BucketId, ReferencedBuckets, bucket_to_bytes
from sketch_core.windows import TumblingWindows


@dataclass
class PendingCheckpoint:
    revision: int
    referenced_buckets: ReferencedBuckets
    buckets: dict[BucketId, bytes]  # those still to be saved, which go before the snapshot
    snapshot: bytes


def encode_checkpoint(shard: Shard, stored: set[BucketId]) -> PendingCheckpoint:
    """`shard` is a copy. Its snapshot only names the buckets, of which the store has `stored`."""
    assert shard.revision is not None
    buckets = encode_buckets(shard.windows, stored) if shard.windows else {}
    return PendingCheckpoint(
        shard.revision, shard.referenced_buckets, buckets, shard.to_bytes(apart=True)
    )


def encode_buckets(windows: TumblingWindows, stored: set[BucketId]) -> dict[BucketId, bytes]:
    """Those that have changed, and any that the store has lost."""
    encoded = {}
    for bucket in windows.buckets.values():
        if bucket.checksum is None or BucketId(bucket.revision, bucket.checksum) not in stored:
            data = bucket_to_bytes(bucket)
            bucket.checksum = snapshot_checksum(data)
            encoded[BucketId(bucket.revision, bucket.checksum)] = data
    return encoded
