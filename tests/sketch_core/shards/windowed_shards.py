"""Small shards with time buckets of 10 ms, and (key, delta, time) updates for them."""

import numpy as np
from hypothesis import strategies as st

from sketch_core import RangeSketch, Sketch
from sketch_core.shards.shard import Shard, ShardId
from sketch_core.shards.sketch_pair import SketchPair
from sketch_core.shards.windows import TumblingWindows, WindowSpec

UPDATES = st.lists(st.tuples(st.integers(0, 63), st.integers(-9, 9), st.integers(0, 120)))


def points(width=16):
    return Sketch(width=width, depth=3, key_type="int", candidates=2, audit_size=4)


def ranges(width=8):
    return RangeSketch(0, 63, width=width, depth=3)


def new_shard(keep=3):
    windows = TumblingWindows(WindowSpec(10, keep, None, width=16, range_width=8))
    sketch_pair = SketchPair(points(32), ranges(16))
    return Shard(ShardId("s", "t", 0), sketch_pair, {}, offset=0, windows=windows)


def add_updates(shard, updates):
    key_hashes, deltas, times = np.array(updates, np.int64).reshape(-1, 3).T.copy()
    shard.add(key_hashes, deltas, [], times)
    return shard


def at(*times):
    return [(1, 1, time) for time in times]
