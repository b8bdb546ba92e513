"""A checkpoint of one shard, encoded and not yet durable."""

from dataclasses import dataclass

from sketch_core.shard import Shard
from sketch_core.snapshot import checksum
from sketch_core.stored_windows import Holding, Label, bucket_to_bytes
from sketch_core.windows import Ring


@dataclass
class Draft:
    rank: int
    holding: Holding
    buckets: dict[Label, bytes]  # those still to be saved, which go before the snapshot
    snapshot: bytes


def draft_of(shard: Shard, stored: set[Label]) -> Draft:
    """`shard` is a copy. Its snapshot only names the buckets, of which the store has `stored`."""
    assert shard.rank is not None
    buckets = encode_buckets(shard.ring, stored) if shard.ring else {}
    return Draft(shard.rank, shard.holding, buckets, shard.to_bytes(apart=True))


def encode_buckets(ring: Ring, stored: set[Label]) -> dict[Label, bytes]:
    """Those that have changed, and any that the store has lost."""
    encoded = {}
    for bucket in ring.buckets.values():
        if bucket.checksum is None or Label(bucket.stamp, bucket.checksum) not in stored:
            data = bucket_to_bytes(bucket)
            bucket.checksum = checksum(data)
            encoded[Label(bucket.stamp, bucket.checksum)] = data
    return encoded
