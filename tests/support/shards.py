"""Small shards with time buckets of 10 ms, and (key, delta, time) updates for them."""

import numpy as np

from sketch_core import RangeSketch, Sketch
from sketch_core.inputs.arrays import to_int64_array
from sketch_core.worker_api import (
    ALL_TIME,
    Bucket,
    Commit,
    PartitionState,
    Shard,
    SketchPair,
    TopicPartition,
    Total,
    UpdateBatch,
    WindowSpec,
    pack_keys,
    sum_by_sign,
)


def points(width=16):
    return Sketch(width=width, depth=3, key_type="int", candidates=2, audit_size=4)


def ranges(width=8):
    return RangeSketch(0, 63, width=width, depth=3)


def total_of(sketch_pair, window=None):
    return Total("s", {}, {ALL_TIME: Bucket(sketch_pair)}, window)


def new_total(keep=3):
    return total_of(SketchPair(points(32), ranges(16)), WindowSpec(10, keep, None, 16, 8))


def add_updates(shard, updates, number=0):
    """Count (key, delta, time) updates as the next records of a partition."""
    partition, key_type = TopicPartition("t", number), shard._total.all_time.points.key_type
    keys = [key for key, *_ in updates]
    deltas, times = np.array([each[1:] for each in updates], np.int64).reshape(-1, 2).T.copy()
    raw_keys = pack_keys(keys if key_type == "text" else [])
    batch = UpdateBatch(to_int64_array(keys, key_type, "keys"), deltas, raw_keys, times)
    before = shard.partitions.get(partition, PartitionState(None, 0))
    state = PartitionState(None, before.offset + len(keys) + 1, updates=before.updates + len(keys))
    shard.add(partition, state, batch, sum_by_sign(deltas))
    return shard


def commit(shard, *others):
    """Add the shard to its total through a commit's bytes, and to the other shards' totals."""
    data = shard.start_commit(0).to_bytes()
    for each in shard, *others:
        decoded = Commit.from_bytes(data)
        assert decoded.continues(each._total)
        decoded.check(each._total)
        each.add_own_commit(decoded) if each is shard else each.add_other_commit(decoded)
    return data


def committed(total, updates):
    commit(add_updates(Shard(total), updates))
    return total


def at(*times):
    return [(1, 1, time) for time in times]
